"""Copies among a command's rows: which are held out together, and what the user is told."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torchl01.cli.outputs import Output
from torchl01.cli.printing import MAX_EXAMPLES, say
from torchl01.data.ranks import Ranks
from torchl01.data.sparse_scaling import scaled_rows
from torchl01.files.rows import TAG_SEPARATOR, Rows
from torchl01.linalg.precision import full_precision
from torchl01.linalg.stored import Matrix
from torchl01.noise.copies import find_copies
from torchl01.noise.features import clip_rows

_MAX_CHANGED_WORDS = 4
"""Between texts that are copies, and no more than a quarter of their words."""
_COMPARED_TEXTS = 50
"""Of those with the same features. It keeps the work in proportion to the rows."""


def _split_by_words(set_of: dict[int, int], texts: Sequence[str]) -> dict[int, int]:
    """Split sets of texts whose words differ, as where a model reads only a common start."""
    sizes, split_up = Counter(set_of.values()), dict(set_of)
    firsts: dict[int, list[tuple[int, Counter[str]]]] = defaultdict(list)
    equal: dict[str, int] = {}
    for row, name in set_of.items():
        if sizes[name] > 1 and texts[row] not in equal:
            words = Counter(re.findall(r"\w+", texts[row].casefold()))
            allowed = min(_MAX_CHANGED_WORDS, words.total() // 4)
            near = (
                first
                for first, theirs in firsts[name][-_COMPARED_TEXTS:]
                if (words - theirs).total() + (theirs - words).total() <= allowed
            )
            if equal.setdefault(texts[row], next(near, row)) == row:
                firsts[name].append((row, words))
        split_up[row] = equal.get(texts[row], row)
    return split_up


def _shown(label: str) -> str:
    """Return a label with bars between its tags. It is empty if there is no tag."""
    return label.strip(TAG_SEPARATOR).replace(TAG_SEPARATOR, "|")


class Copies:
    """The sets of copies among some `chosen` rows. `first` names each row's set by a position."""

    def __init__(self, rows: Rows, chosen: Sequence[int], first: Sequence[int]) -> None:
        self.rows = rows
        self.set_of = {row: chosen[place] for row, place in zip(chosen, first, strict=True)}
        if rows.kind == "texts":
            self.set_of = _split_by_words(self.set_of, rows.texts or [])
        members = defaultdict(list)
        for row, name in self.set_of.items():
            members[name].append(row)
        self.sets = [each for each in members.values() if len(each) > 1]

    @classmethod
    def find(cls, rows: Rows, chosen: Sequence[int], features: Matrix, labels: Tensor) -> "Copies":
        """Search the features of the chosen rows."""
        with full_precision():
            scaled = scaled_rows(features.to("cpu"), Ranks())
            first = find_copies(clip_rows(scaled, labels, int(labels.max()) + 1), labels)
        return cls(rows, chosen, range(len(chosen)) if first is None else first.tolist())

    @classmethod
    def of_audit(cls, rows: Rows, chosen: Sequence[int], copies: Tensor) -> "Copies":
        """Take the sets from `Audit.copies`."""
        first = [place if each < 0 else each for place, each in enumerate(copies.tolist())]
        return cls(rows, chosen, first)

    def groups(self, among: Sequence[int]) -> Tensor:
        """Return a number for each row, which its copies share."""
        return torch.tensor([self.set_of[row] for row in among], dtype=torch.long)

    def unseen(self, among: Sequence[int]) -> list[int]:
        """The rows that copy no training row."""
        trained = {name for row, name in self.set_of.items() if self.rows.splits[row] == "train"}
        return [row for row in among if self.set_of[row] not in trained]

    def report(self) -> None:
        """Print the number of sets, those whose labels conflict, and the leaks between splits."""
        if not self.sets:
            return
        rows = self.rows
        say(
            f"Copies: {sum(map(len, self.sets)):,} rows are equal or nearly equal to others, "
            f"in {len(self.sets):,} sets"
        )
        conflicts = [each for each in self.sets if len({rows.labels[row] for row in each}) > 1]
        if conflicts:
            say(f"  Sets with conflicting labels: {len(conflicts):,}")
        for each in conflicts[:MAX_EXAMPLES]:
            by_label = {rows.labels[row]: rows.names[row] or f"row {row}" for row in each[::-1]}
            cases = (f"{name} is {_shown(label) or 'untagged'}" for label, name in by_label.items())
            say("    " + "; ".join(cases))
        for split in "val", "test":
            held = [row for row in self.set_of if rows.splits[row] == split]
            if leaked := len(held) - len(self.unseen(held)):
                say(f"  {leaked:,} of {len(held):,} {split} rows copy training rows")

    def write(self, output: Output) -> None:
        """Write every row that has a copy, set by set."""
        if not self.sets:
            return
        rows, members = self.rows, [row for each in self.sets for row in each]
        lines = (
            (each[0], row, rows.names[row], _shown(rows.labels[row]), rows.splits[row])
            for each in self.sets
            for row in each
        )
        header = ("set", "index", "file", "given", "split")
        say(f"Wrote the copies to {output.write_table(header, lines, rows, members)}")
