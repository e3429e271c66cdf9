"""The answers of several annotators, as the commands fit on them and report them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torchl01.audit.audit import Audit
from torchl01.cli.outputs import free_names
from torchl01.cli.printing import say
from torchl01.cli.table import own_columns, write_table
from torchl01.data.votes import Votes
from torchl01.files.rows import Rows
from torchl01.files.writing import write_whole

_MAX_SHOWN = 30


def earlier_labels(rows: Rows, chosen: list[int], classes: Sequence[str], *, missing: int) -> Any:
    """Return the argument of that name for some rows: their `Votes`, or the labels that people saw.

    `missing` stands for a label that is no class.
    """
    places, answers = {name: place for place, name in enumerate(classes)}, rows.answers()
    labels = [places.get(rows.label_before_check(row), missing) for row in chosen]
    votes = [
        (place, annotator, places.get(label, missing))
        for place, row in enumerate(chosen)
        for annotator, label in answers.get(row, ())
    ]
    return Votes(*zip(*votes, strict=True)) if votes else labels


def report_annotators(audit: Audit, *, beside: Path, plain_csv: bool = False) -> None:
    """Print each annotator's accuracy, the worst first. Of many, all go to a table."""
    if not audit.annotators:
        return
    found = sorted((each for each in audit.annotators if each.answers), key=lambda e: e.accuracy)
    say("Annotators, with the estimated share of their answers that are right:")
    say(f"  {'answers':>9}  accuracy  annotator")
    for each in found[:_MAX_SHOWN]:
        say(f"  {each.answers:>9,}  {each.accuracy:>8.0%}  {each.name}")
    if len(found) > _MAX_SHOWN:
        lines = [(each.name, each.answers, round(each.accuracy, 4)) for each in found]
        header = ("annotator", "answers", "accuracy")
        names = free_names(beside.with_name(f"{beside.stem}-annotators.csv"))
        path = write_whole(names, partial(write_table, header=header, rows=lines, plain=plain_csv))
        say(f"  Those are the least accurate; {path} has all {len(found):,}")


def write_consensus(
    rows: Rows, chosen: list[int], labels: Sequence[str], *, beside: Path, plain_csv: bool
) -> None:
    """Write the likeliest label of each chosen row."""
    header = ("index", "file", "consensus")
    lines = [(row, rows.names[row], label) for row, label in zip(chosen, labels, strict=True)]
    write = partial(
        write_table,
        header=header,
        rows=lines,
        plain=plain_csv,
        own=own_columns(rows, chosen, header),
    )
    path = write_whole(free_names(beside.with_name(f"{beside.stem}-consensus.csv")), write)
    say(f"Wrote each row's likeliest label to {path}")
