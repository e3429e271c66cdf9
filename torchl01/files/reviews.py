"""Several reviews of the same rows as one: other people's, or a browser's later downloads."""

import glob
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from torchl01.files import headings
from torchl01.files.rows import RANDOM, Reading, Rows


def read_reviewed(
    read: Callable[[Reading], Rows], reading: Reading, tables: Sequence[Path]
) -> Rows:
    """Return the rows that `read` gives, with the labels and decisions of all the tables."""
    tables = list({table.resolve(): table for table in tables}.values())
    if len(tables) > 1:
        reading = replace(reading, is_one_of_several=True)
        return _merged({table: read(replace(reading, labels=table)) for table in tables})
    rows = read(replace(reading, labels=tables[0] if tables else None))
    if not tables or (latest := _latest_download(tables[0])) == tables[0]:
        return rows
    newer = read(replace(reading, labels=latest))
    if not rows.records.keys() <= newer.records.keys():
        raise ValueError(
            f"{latest} is newer than {tables[0]}, and lacks some of its decisions. To merge the "
            "two, give each as --labels; or else rename the one that is not wanted"
        )
    newer.notes.append(f"that is a later download of {tables[0]}")
    return newer


def _latest_download(table: Path) -> Path:
    """Browsers save a second corrected.csv as `corrected (1).csv`, or without the space."""
    if not (table.name.startswith("corrected") and table.is_file()):
        return table
    numbered = re.compile(rf"{re.escape(table.stem)} ?\(\d+\)")
    beside = table.parent.glob(f"{glob.escape(table.stem)}*{table.suffix}")
    return max(
        [table, *(each for each in beside if numbered.fullmatch(each.stem))],
        key=lambda each: each.stat().st_mtime_ns,
    )


def _merged(reviews: dict[Path, Rows]) -> Rows:
    """Take each row's decisions together. Where people disagree, those are answers and no check."""
    rows, *others = reviews.values()
    records, labels, conflicts = {}, [], []
    answers: dict[int, list[tuple[str, str]]] = {}
    for review in reviews.values():
        for row, said in review.answers().items():
            answers[row] = list(dict.fromkeys(answers.get(row, []) + said))
    for row in range(len(rows)):
        earlier = _earlier_label(row, reviews, must_agree=row not in answers)
        decided = [table for table, review in reviews.items() if row in review.records]
        checks = [table for table in decided if reviews[table].is_checked(row)]
        drawn = [table for table in checks if reviews[table].records[row].checked_as == RANDOM]
        said = [(table.name, reviews[table].labels[row]) for table in checks]
        if is_disputed := len({label for _, label in said}) > 1:
            cases = (f"{name}: {label or '(removed)'}" for name, label in said)
            outcome = f", of which {drawn[0].name} stands" if drawn else ""
            conflicts.append(f"  {_named(rows, row)} ({', '.join(cases)}){outcome}")
        if is_disputed and not drawn:
            given = answers.get(row, [("given", earlier)])
            answers[row] = [each for each in given + said if each[1]]
            labels.append(earlier)
        elif decided:  # A spot check without its disputed rows would no longer be random.
            chosen = reviews[(drawn or checks or decided)[0]]
            records[row] = replace(chosen.records[row], earlier_label=earlier)
            labels.append(chosen.labels[row])
        else:
            labels.append(earlier)

    for review in others:
        rows.notes += [note for note in review.notes if note not in rows.notes]
        rows.tables += review.tables
        rows.unusable |= review.unusable
        rows.lost_labels |= review.lost_labels
        for kind, found in review.problems.items():
            rows.problems[kind] = list(dict.fromkeys(rows.problems.get(kind, []) + found))
        for row, number in review.first_rounds.items():
            rows.first_rounds[row] = max(number, rows.first_rounds.get(row, 1))
    rows.labels = ["" if row in rows.unusable else label for row, label in enumerate(labels)]
    rows.records = records
    if answers:
        rows.own_columns[headings.ANSWERS] = [
            json.dumps(answers[row], ensure_ascii=False) if row in answers else ""
            for row in range(len(rows))
        ]
    if conflicts:
        rows.notes.append(
            f"the reviews conflict on {len(conflicts):,} row(s). Unless such a row is in a spot "
            "check, each decision counts as an answer and not as a check:"
        )
        rows.notes += conflicts
    return rows


def _earlier_label(row: int, reviews: dict[Path, Rows], *, must_agree: bool) -> str:
    """Return a row's label before any decision. A row that was marked by hand may not show it."""
    listed = {t: label for t, review in reviews.items() if (label := review.earlier_label(row))}
    sure = {
        table: label
        for table, label in listed.items()
        if not reviews[table].is_checked(row) or label != reviews[table].labels[row]
    }
    first, earlier = next(iter((sure or listed).items()), (None, ""))
    for table, label in sure.items():
        if must_agree and label != earlier:
            raise ValueError(
                f"{first} and {table} are not reviews of the same labels: before any decision, "
                f"{_named(reviews[table], row)} is {earlier!r} in one and {label!r} in the other. "
                "Several annotators' labels need a column of their names, and --annotator_column"
            )
    return earlier


def _named(rows: Rows, row: int) -> str:
    return rows.names[row] or f"row {row}"
