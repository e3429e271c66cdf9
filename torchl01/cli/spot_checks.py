"""The spot checks that a corrected table records, and the wrong labels that they leave.

The review page's `estimate.js` repeats this.
"""

from collections import defaultdict
from dataclasses import dataclass

from torchl01.audit.spot_check import Estimate, count_wrong, wilson_interval
from torchl01.cli.printing import say
from torchl01.files.rows import ALL_SPLITS, RANDOM, Rows

MIN_ROWS = 10
"""Fewer give an interval that is too wide to be worth stating."""
ENOUGH_ROWS = 30
"""A spot check of so many replaces those of earlier rounds."""


@dataclass(frozen=True, kw_only=True)
class SpotCheck:
    """One round's random rows from one split, or from all."""

    drawn_from: str
    sample: list[int]
    """From the most suspect to the least."""
    is_whole: bool
    """Whether all the rows that were drawn have been checked."""
    population: list[int]
    """The rows that it was drawn from: those that were labelled and unchecked at the time."""
    checked_before: list[int]
    """The other labelled rows of its split."""
    changed_in_bulk: int
    """How many of the population were, then or since."""
    added: int
    """How many labelled rows its split has gained since. It says nothing of those."""

    @property
    def suffix(self) -> str:
        """Names its split after a title."""
        return "" if self.drawn_from == ALL_SPLITS else f" ({self.drawn_from})"


def find_spot_checks(rows: Rows) -> list[SpotCheck]:
    """Return the latest spot check of each split that has had one."""
    samples: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, record in rows.records.items():
        was_there = rows.first_rounds.get(row, 1) <= record.round
        if record.checked_as == RANDOM and row not in rows.unusable and was_there:
            samples[record.drawn_from][record.round].append(row)
    found = []
    for split, rounds in samples.items():
        _, latest = max((min(len(sample), ENOUGH_ROWS), each) for each, sample in rounds.items())
        if len(rounds[latest]) >= MIN_ROWS:
            found.append(_spot_check(rows, split, latest, rounds[latest]))
    return found


def _spot_check(rows: Rows, split: str, number: int, sample: list[int]) -> SpotCheck:
    inside = [row for row in rows.usable() if split in (ALL_SPLITS, rows.splits[row])]
    added = {row for row in inside if rows.first_rounds.get(row, 1) > number}
    inside = [row for row in inside if row not in added]
    since = {row for row, record in rows.records.items() if record.round >= number}
    population = [
        row for row in inside if row in since or (rows.labels[row] and not rows.is_checked(row))
    ]
    sample = sorted(sample, key=lambda row: rows.records[row].draw_number)
    return SpotCheck(
        drawn_from=split,
        sample=sample,
        is_whole=all(rows.records[row].draw_number == n for n, row in enumerate(sample, 1)),
        population=population,
        checked_before=[
            row for row in inside if rows.labels[row] and rows.is_checked(row) and row not in since
        ],
        changed_in_bulk=sum(row in since and not rows.is_checked(row) for row in population),
        added=sum(bool(rows.labels[row]) for row in added),
    )


def wrong_left(rows: Rows, check: SpotCheck) -> Estimate:
    """Estimate the population's wrong labels, less those that people have found among them.

    That holds however the suspects were chosen for review, as the sample's rate on the remaining
    rows would not.
    """

    def was_wrong(row: int) -> bool:
        return rows.label_before_check(row) != rows.labels[row]

    at_first = count_wrong(
        list(map(was_wrong, check.sample)), len(check.population), spread=check.is_whole
    )
    found = sum(map(was_wrong, check.population))
    unchecked = sum(not rows.is_checked(row) for row in check.population)
    # The sample cannot rule out so many, even if people have found more than it foretold.
    unseen = wilson_interval(0, len(check.sample))[1] * unchecked
    return Estimate(
        wrong=min(max(at_first.wrong - found, 0), unchecked),
        low=min(max(at_first.low - found, 0), unchecked),
        high=min(max(at_first.high - found, unseen), unchecked),
    )


def print_uncovered(check: SpotCheck) -> None:
    """Say below a figure of a spot check which rows it does not speak of."""
    if check.added:
        say(f"  That does not cover the {check.added:,} rows added since. A new spot check would")


def print_wrong_left(rows: Rows, *, advice: str) -> None:
    """Print what the spot checks say of the number of wrong labels, or that nothing is known."""
    if not (checks := find_spot_checks(rows)):
        say(f"Wrong labels: unknown, and there may be far more than the likely errors. {advice}")
    for check in checks:
        left = wrong_left(rows, check)
        # A sample that has met no error does not show that there are none.
        count = f"about {left.wrong:,.0f}" if left.wrong >= 1 else f"up to {left.high:,.0f}"
        say(
            f"Wrong labels left{check.suffix}: {count} (90% interval: {left.low:,.0f} to "
            f"{left.high:,.0f}), by a spot check of {len(check.sample):,} rows"
        )
        print_uncovered(check)
        if check.changed_in_bulk:
            say(
                f"  That is before {check.changed_in_bulk:,} were changed in bulk. A new spot "
                "check would count those too"
            )
