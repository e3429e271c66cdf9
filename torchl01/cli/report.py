"""The report on the classes: where the labels go wrong, and where the model does."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torchl01.audit.audit import Audit, likely_errors
from torchl01.cli.accuracy import Score
from torchl01.cli.annotators import report_annotators
from torchl01.cli.outputs import free_names
from torchl01.cli.printing import named_pairs, print_confusions, say
from torchl01.cli.table import write_table
from torchl01.files.rows import Rows
from torchl01.files.writing import write_whole

_MAX_CLASSES_SHOWN = 30


class _ClassLine(NamedTuple):
    name: str
    rows: int
    likely_errors: int
    held_out: int
    recalled: int


def print_report(
    rows: Rows,
    classes: Sequence[str],
    *,
    chosen: Sequence[int],
    audit: Audit,
    score: Score | None,
    beside: Path,
    plain_csv: bool = False,
) -> None:
    """Print each class's figures, and then the labels' confusions apart from the model's.

    `audit` is of the `chosen` rows, and `score` of held-out ones. If there are too many classes to
    print, all are written to a table `beside` the command's output.
    """
    likely = likely_errors(audit)
    sizes, errors = Counter(rows.labels[row] for row in chosen), Counter(likely.given.tolist())
    held_out = Counter([] if score is None else score.given.tolist())
    recalled = Counter([] if score is None else score.given[score.hits].tolist())
    lines = [
        _ClassLine(name, sizes[name], errors[number], held_out[number], recalled[number])
        for number, name in enumerate(classes)
    ]
    if len(lines) > _MAX_CLASSES_SHOWN:
        names = free_names(beside.with_name(f"{beside.stem}-classes.csv"))
        header = ("class", *_ClassLine._fields[1:])
        path = write_whole(names, partial(write_table, header=header, rows=lines, plain=plain_csv))
        say(f"The classes with the most likely errors; {path} has all {len(lines):,}:")
        lines = sorted(lines, key=lambda line: -line.likely_errors)[: _MAX_CLASSES_SHOWN // 2]
    _print_classes(lines)
    report_annotators(audit, beside=beside, plain_csv=plain_csv)

    corrections = [
        (rows.earlier_label(row), rows.labels[row] or "(removed)")
        for row in rows.records
        if rows.is_checked(row) and row not in rows.unusable
    ]
    print_confusions("Confusions of the labels, as people found (earlier -> checked)", corrections)
    print_label_confusions(audit, classes)
    if score is not None:
        doubted = {chosen[place] for place in likely.index.tolist()}
        pairs = zip(score.rows, named_pairs(score.given, score.predicted, classes), strict=True)
        print_confusions(
            "Confusions of the model, on the other held-out rows (given -> predicted)",
            (pair for row, pair in pairs if row not in doubted),
        )


def print_label_confusions(audit: Audit, classes: Sequence[str]) -> None:
    """Print the commonest likely errors; or suspects, if the audit has no probabilities."""
    among, which = likely_errors(audit), "likely errors"
    if audit.error_probability is None:
        among, which = audit, "suspects"
    print_confusions(
        f"Confusions of the labels, among the {which} (given -> suggested)",
        named_pairs(among.given, among.suggested, classes),
    )


def _print_classes(lines: Sequence[_ClassLine]) -> None:
    say(f"  {'rows':>9}  likely errors  {'held-out recall':<15}  class")
    for line in lines:
        recall = "   -"
        if line.held_out:
            recall = f"{line.recalled / line.held_out:>4.0%} of {line.held_out:,}"
        say(f"  {line.rows:>9,}  {line.likely_errors:>13,}  {recall:<15}  {line.name}")
