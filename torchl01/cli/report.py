"""The report that ends `audit` and `fit`: where the labels go wrong, and where the model does."""

from collections import Counter
from typing import NamedTuple

from torchl01.audit.audit import Audit, likely_errors
from torchl01.cli.fitter import Fitter, Score
from torchl01.cli.outputs import Output
from torchl01.cli.printing import MAX_LISTED, named_pairs, print_confusions, say
from torchl01.cli.spot_checks import print_wrong_left


class _ClassLine(NamedTuple):
    name: str
    rows: int
    likely_errors: int
    held_out: int
    recalled: int


def print_report(
    fitter: Fitter, audit: Audit, score: Score | None, output: Output, *, advice: str
) -> None:
    """Print the suspects, each class's figures, and the labels' confusions apart from the model's.

    `audit` is of the fitter's rows, and `score` of held-out ones. A table that is too long to print
    is written beside the `output`. `advice` says how to count the wrong labels.
    """
    rows, classes, total = fitter.rows, fitter.classes, len(fitter.chosen)
    likely = likely_errors(audit)
    say(
        f"Suspects: {len(audit):,} of {total:,} labels ({len(audit) / total:.1%}), of which "
        f"{len(likely):,} are likely errors"
    )
    print_wrong_left(rows, advice=advice)
    _print_classes(fitter, likely, score, output)
    _print_annotators(audit, output)

    corrections = [
        (rows.earlier_label(row), rows.labels[row] or "(removed)")
        for row in rows.records
        if rows.is_checked(row) and row not in rows.unusable
    ]
    print_confusions("Confusions of the labels, as people found (earlier -> checked)", corrections)
    print_confusions(
        "Confusions of the labels, among the likely errors (given -> suggested)",
        named_pairs(likely.given, likely.suggested, classes),
    )
    if score is not None:
        doubted = {fitter.chosen[place] for place in likely.index.tolist()}
        others = score.among([row for row in score.rows if row not in doubted])
        print_confusions(
            "Confusions of the model, on the other held-out rows (given -> predicted)",
            named_pairs(others.given, others.predicted, classes),
        )


def _print_classes(fitter: Fitter, likely: Audit, score: Score | None, output: Output) -> None:
    sizes, errors = Counter(fitter.labels.tolist()), Counter(likely.given.tolist())
    held_out = Counter([] if score is None else score.given.tolist())
    recalled = Counter([] if score is None else score.given[score.hits].tolist())
    lines = [
        _ClassLine(name, sizes[number], errors[number], held_out[number], recalled[number])
        for number, name in enumerate(fitter.classes)
    ]
    if len(lines) > MAX_LISTED:
        path = output.beside("classes").write_table(("class", *_ClassLine._fields[1:]), lines)
        say(f"The classes with the most likely errors; {path} has all {len(lines):,}:")
        lines = sorted(lines, key=lambda line: -line.likely_errors)[: MAX_LISTED // 2]
    say(f"  {'rows':>9}  likely errors  {'held-out recall':<15}  class")
    for line in lines:
        recall = "   -"
        if line.held_out:
            recall = f"{line.recalled / line.held_out:>4.0%} of {line.held_out:,}"
        say(f"  {line.rows:>9,}  {line.likely_errors:>13,}  {recall:<15}  {line.name}")


def _print_annotators(audit: Audit, output: Output) -> None:
    """Print each annotator's accuracy, the worst first."""
    if not audit.annotators:
        return
    found = sorted((each for each in audit.annotators if each.answers), key=lambda e: e.accuracy)
    say("Annotators, with the estimated share of their answers that are right:")
    say(f"  {'answers':>9}  accuracy  annotator")
    for each in found[:MAX_LISTED]:
        say(f"  {each.answers:>9,}  {each.accuracy:>8.0%}  {each.name}")
    if len(found) > MAX_LISTED:
        lines = [(each.name, each.answers, round(each.accuracy, 4)) for each in found]
        path = output.beside("annotators").write_table(("annotator", "answers", "accuracy"), lines)
        say(f"  Those are the least accurate; {path} has all {len(found):,}")
