"""What the commands print."""

import os
import shlex
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm import tqdm

from torchl01.files.rows import SPLITS, TAG_SEPARATOR, Rows, sorted_classes
from torchl01.solver.result import Result

MAX_LISTED = 30
"""Of classes, tags, annotators or bad rows: about a screen."""
MAX_EXAMPLES = 5
"""Of confusions or conflicts."""
_WIDTH = 100
_STATUSES = {
    "certified": "checked to be a local optimum of the 0/1 loss",
    "early_stopped": "a normal end, but with no certificate",
    "max_iter": "no certificate was reached",
    "constant": "it predicts one class",
}


def say(line: str) -> None:
    """Print a line, escaping whatever in its file names a terminal would obey or cannot show."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(shown.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def print_read(rows: Rows, path: Path | None, *, labelled: bool) -> None:
    """Say what was read: the rows, the readers' notes, the splits and the classes."""
    usable = rows.usable()
    what = rows.kind if rows.features is None else f"rows of {rows.features.shape[1]:,} features"
    say(f"Read {len(usable):,} {what} from {path}")
    for note in rows.notes:
        say(f"  {note}")
    if not labelled:
        return
    splits = Counter(rows.splits[row] for row in rows.labelled())
    if set(rows.splits) != {"train"}:
        say("  " + ", ".join(f"{splits[name]:,} {name}" for name in SPLITS if name in splits))
    blank = Counter(rows.splits[row] for row in usable if not rows.labels[row])
    for name, count in blank.items():
        where = f" in {name}" if len(set(rows.splits)) > 1 else ""
        say(f"  {count:,}{where} have no label, and are left out")
    if answers := [answer for each in rows.answers().values() for answer in each]:
        classes = set(rows.labels)
        strays = sum(label not in classes for _, label in answers)
        lost = f"; {strays:,} name no class, and are left out" if strays else ""
        say(
            f"  {len(answers):,} answers by {len({name for name, _ in answers}):,} annotators{lost}"
        )
    if rows.records:
        _print_review(rows)
    print_classes(rows.labels, are_tags=rows.has_tags)


def _print_review(rows: Rows) -> None:
    checked = [row for row in rows.records if rows.is_checked(row)]
    changed = sum(rows.label_before_check(row) != rows.labels[row] for row in checked)
    if checked:
        say(f"  {len(checked):,} were checked by a person, who changed or removed {changed:,}")
    if unseen := sum(each.round > 0 and not each.checked_as for each in rows.records.values()):
        say(f"  {unseen:,} were changed in bulk, and not checked")
    next_round = rows.next_round()
    if added := sum(first == next_round for first in rows.first_rounds.values()):
        say(f"  {added:,} were added since the last review")


def count_classes(labels: Iterable[str]) -> Counter[str]:
    """Count the rows of each class or tag."""
    return Counter(tag for label in labels for tag in label.split(TAG_SEPARATOR) if tag)


def print_classes(labels: Iterable[str], *, are_tags: bool) -> None:
    """Print the rows of each class or tag; of many, only the largest and the smallest."""
    counts = count_classes(labels)
    cells = [f"{name} ({counts[name]:,})" for name in sorted_classes(counts)]
    if len(cells) > MAX_LISTED:
        cells = [f"{name} ({count:,})" for name, count in counts.most_common()]
        cells[MAX_LISTED // 3 : -MAX_LISTED // 3] = ["..."]
    line = f"  {len(counts):,} {'tags' if are_tags else 'classes'}:"
    for place, cell in enumerate(cells, 1):
        if len(line) + len(cell) + 2 > _WIDTH:
            say(line)
            line = "   "
        line += f" {cell}," if place < len(cells) else f" {cell}"
    say(line)


def print_status(result: Result | None) -> None:
    if result is not None:
        say(f"Status: {result.status.value} ({_STATUSES[result.status.value]})")


def print_confusions(title: str, pairs: Iterable[tuple[str, str]]) -> None:
    """Print the commonest pairs of classes that differ."""
    counts = Counter(pair for pair in pairs if pair[0] != pair[1])
    if counts:
        say(f"{title}:")
    for (one, other), count in counts.most_common(MAX_EXAMPLES):
        say(f"  {count:>5,}  {one} -> {other}")


def named_pairs(one: Tensor, other: Tensor, classes: Sequence[str]) -> list[tuple[str, str]]:
    """Return each row's two classes by name."""
    return [(classes[a], classes[b]) for a, b in zip(one.tolist(), other.tolist(), strict=True)]


def command_line(*words: object) -> str:
    """Return a torchl01 command, quoted for this system's shell."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    texts = [f"./{w}" if isinstance(w, Path) and str(w)[0] == "-" else str(w) for w in words]
    return join(["torchl01", *texts])


def progress_bar(
    items: Iterable[Any] | None,
    text: str,
    total: int,
    *,
    unit: str = "images",
    delay: float = 0,
    disable: bool = False,
) -> tqdm:
    """Return a bar, which in a log file is redrawn only now and then."""
    sys.stdout.flush()
    return tqdm(
        items,
        desc=text,
        total=total,
        unit=f" {unit}",
        mininterval=0.1 if sys.stderr.isatty() else 30,
        delay=delay,
        disable=disable,
    )
