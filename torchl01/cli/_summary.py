"""What the commands print."""

import os
import shlex
import subprocess
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchl01.cli._scoring import Score, near_chance
from torchl01.files.rows import SPLITS, Rows, sorted_classes
from torchl01.heads.audit import Audit
from torchl01.solver.result import Result

_MOST_CLASSES, _MOST_CONFUSIONS, _WIDTH = 30, 5, 100
_STATUSES = {
    "certified": "checked to be a local optimum of the 0/1 loss",
    "early_stopped": "a normal end, but with no certificate",
    "max_iter": "no certificate was reached",
    "constant": "it predicts one class",
}


def say(line: str) -> None:
    """Names come from files, so they may hold what a terminal would obey or cannot show."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(shown.encode(encoding, "backslashreplace").decode(encoding))


def print_read(rows: Rows, path: Path, labelled: bool) -> None:
    usable = [row for row in range(len(rows)) if row not in rows.unusable]
    what = "images" if rows.features is None else f"rows of {rows.features.shape[1]:,} features"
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
    print_classes(rows.labels)


def print_classes(labels: Iterable[str]) -> None:
    """Of many classes, the largest and the smallest."""
    counts = Counter(label for label in labels if label)
    cells = [f"{name} ({counts[name]:,})" for name in sorted_classes(counts)]
    if len(cells) > _MOST_CLASSES:
        cells = [f"{name} ({count:,})" for name, count in counts.most_common()]
        cells[_MOST_CLASSES // 3 : -_MOST_CLASSES // 3] = ["..."]
    line = f"  {len(counts):,} classes:"
    for place, cell in enumerate(cells, 1):
        if len(line) + len(cell) + 2 > _WIDTH:
            say(line)
            line = "   "
        line += f" {cell}{',' * (place < len(cells))}"
    say(line)


def print_score(title: str, score: Score | None) -> None:
    if score is None:
        say(f"{title}: unknown, since no class has two rows that are not copies")
    else:
        print_accuracy(title, score.accuracy, score.chance, len(score.given))


def print_accuracy(title: str, accuracy: float, chance: float, rows: int) -> None:
    say(f"{title}: {accuracy:.1%} of {rows:,} labels as given")
    if near_chance(accuracy, chance, rows):
        message = (
            f"that is near chance ({chance:.1%}), so do not trust the results. Check that "
            "the labels belong to these rows, in this order, and that the features are pretrained"
        )
        warnings.warn(message, stacklevel=2)


def print_status(result: Result | None) -> None:
    if result is not None:
        say(f"Status: {result.status.value} ({_STATUSES[result.status.value]})")


def print_audit(audit: Audit, total: int) -> None:
    """A head's own audit has no probabilities."""
    if audit.error_probability is None:
        say(f"{len(audit):,} of {total:,} labels look wrong ({len(audit) / total:.1%})")
        return
    wrong = float(audit.error_probability.nansum())
    say(
        f"Labels that look wrong: {wrong / total:.1%}, or about {wrong:,.0f} of {total:,}; "
        f"{len(audit):,} are suspects"
    )


def print_confusions(counts: Counter[tuple[int, int]], classes: Sequence[str], other: str) -> None:
    if counts:
        say(f"Commonest confusions (given -> {other}):")
    for (given, better), count in counts.most_common(_MOST_CONFUSIONS):
        say(f"  {count:>5,}  {classes[given]} -> {classes[better]}")


def command_line(*words: object) -> str:
    """Quoted for this system's shell."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    texts = [f"./{w}" if isinstance(w, Path) and str(w)[0] == "-" else str(w) for w in words]
    return join(["torchl01", *texts])
