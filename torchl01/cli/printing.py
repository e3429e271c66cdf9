"""What the commands print."""

import os
import shlex
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchl01.audit.audit import Audit
from torchl01.files.rows import SPLITS, Rows, sorted_classes
from torchl01.solver.result import Result

_MAX_CLASSES_SHOWN = 30
_MAX_CONFUSIONS_SHOWN = 5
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
    print(shown.encode(encoding, "backslashreplace").decode(encoding))


def print_read(rows: Rows, path: Path | None, *, labelled: bool) -> None:
    """Say what was read: the rows, the readers' notes, the splits and the classes."""
    usable = rows.usable()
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
    """Print each class's rows; of many classes, only the largest and the smallest."""
    counts = Counter(label for label in labels if label)
    cells = [f"{name} ({counts[name]:,})" for name in sorted_classes(counts)]
    if len(cells) > _MAX_CLASSES_SHOWN:
        cells = [f"{name} ({count:,})" for name, count in counts.most_common()]
        cells[_MAX_CLASSES_SHOWN // 3 : -_MAX_CLASSES_SHOWN // 3] = ["..."]
    line = f"  {len(counts):,} classes:"
    for place, cell in enumerate(cells, 1):
        if len(line) + len(cell) + 2 > _WIDTH:
            say(line)
            line = "   "
        line += f" {cell}," if place < len(cells) else f" {cell}"
    say(line)


def print_status(result: Result | None) -> None:
    if result is not None:
        say(f"Status: {result.status.value} ({_STATUSES[result.status.value]})")


def print_audit(audit: Audit, total: int) -> None:
    """Print the number of suspects, and of wrong labels if the audit has probabilities."""
    if audit.error_probability is None:
        say(f"{len(audit):,} of {total:,} labels look wrong ({len(audit) / total:.1%})")
        return
    wrong = float(audit.error_probability.nansum())
    say(
        f"Labels that look wrong: {wrong / total:.1%}, or about {wrong:,.0f} of {total:,}; "
        f"{len(audit):,} are suspects"
    )


def print_confusions(counts: Counter[tuple[int, int]], classes: Sequence[str], other: str) -> None:
    """Print the commonest pairs of a given label and the `other` class."""
    if counts:
        say(f"Commonest confusions (given -> {other}):")
    for (given, better), count in counts.most_common(_MAX_CONFUSIONS_SHOWN):
        say(f"  {count:>5,}  {classes[given]} -> {classes[better]}")


def command_line(*words: object) -> str:
    """Return a torchl01 command, quoted for this system's shell."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    texts = [f"./{w}" if isinstance(w, Path) and str(w)[0] == "-" else str(w) for w in words]
    return join(["torchl01", *texts])
