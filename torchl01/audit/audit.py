"""`Audit`, the ranked list of labels that look wrong."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from torchl01.audit.spot_check import Estimate, count_wrong, is_spread, spread_sample
from torchl01.data.arrays import as_list
from torchl01.data.checks import check_count
from torchl01.data.moving import moved_to
from torchl01.data.training_set import TrainingSet
from torchl01.noise.annotators import Annotator
from torchl01.noise.judgement import Judgement
from torchl01.noise.tag_judge import TagJudgement

_SHOWN = 10
LIKELY = 0.8
"""From this `error_probability` on, a suspect is a likely error. At 0.5, taking every suggestion
can add as many wrong labels as it mends."""


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """Rows whose label loses to another class, the most suspect first.

    A slice or mask of it is an `Audit`, and one position is a dict.
    """

    index: Tensor
    """The row's index in the data set."""
    given: Any
    """A tensor; an array if the labels are not numbers."""
    suggested: Any
    margin: Tensor
    """Negative, and the lower the worse. From `head.audit`, the given label's score minus the
    suggested one's; otherwise the log of the probability that the label is right."""
    error_probability: Tensor | None = None
    """For every row, suspect or not, the chance that its label is wrong; None from `head.audit`."""
    copies: Tensor | None = None
    """For every row that has copies, the index of the first of them, which may be its own; and -1
    for the other rows. None from `head.audit`."""
    labels: Any = None
    """Every row's label, in the form of `given`, which `estimate` compares with the true ones.
    It means nothing for a row without one, and only `audit_labels` sets it."""
    checked: Tensor | None = None
    """The mask of rows that a person has confirmed, if there are any."""
    consensus: Any = None
    """From `Votes`: every row's likeliest label, by its features alone if it has no answer."""
    annotators: list[Annotator] | None = None
    """From `Votes`: each one's name, answers and estimated accuracy."""
    tag: Tensor | None = None
    """In an audit of tags, the suspect's column. `given` is then False for a missing tag and True
    for a wrong one, and `error_probability` is (rows, tags)."""

    def __len__(self) -> int:
        return len(self.index)

    @overload
    def __getitem__(self, key: int) -> dict[str, Any]: ...

    @overload
    def __getitem__(self, key: slice | Tensor | np.ndarray | list[int]) -> "Audit": ...

    def __getitem__(self, key: Any) -> "Audit | dict[str, Any]":
        key = key.cpu().numpy() if isinstance(key, Tensor) else key
        places = np.arange(len(self))[key]
        if not places.ndim:
            return next(iter(self[[int(places)]]))
        return replace(self, **{name: _take(getattr(self, name), places) for name in self.fields})

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the attributes that have an entry for each suspect."""
        return ("index", *(() if self.tag is None else ("tag",)), "given", "suggested", "margin")

    def __iter__(self) -> Iterator[dict[str, Any]]:
        columns = self._columns()
        for row in zip(*columns.values(), strict=True):
            yield dict(zip(columns, row, strict=True))

    def _columns(self) -> dict[str, list[Any]]:
        columns = {name: getattr(self, name) for name in self.fields}
        if self.error_probability is not None:
            columns["error_probability"] = -self.margin.expm1()
        return {name: column.tolist() for name, column in columns.items()}

    def sample(self, count: int = 100, *, seed: int = 0) -> Tensor:
        """Draw unchecked rows at random, for a person to check without seeing the suggestions.

        Each row has the same chance, and the sample is spread evenly from the most suspect rows to
        the least. It is all of them if there are no more than `count`.
        """
        count, ranking = check_count(count, "count"), self.unchecked_ranking()
        if not len(ranking):
            return ranking
        places = spread_sample(len(ranking), min(count, len(ranking)), seed)
        return ranking[places.to(ranking.device)]

    def estimate(self, rows: Any, true_labels: Any) -> Estimate:
        """Estimate how many of the unchecked labels are wrong, those of the sample among them.

        Args:
            rows: What `sample` gave, or a start of it, or any other unchecked rows that were drawn
                with equal chances.
            true_labels: For each of them, the label that a person found; None if no class fits.
        """
        ranking = self.unchecked_ranking().cpu()
        rows, truths = as_list(rows, "rows"), as_list(true_labels, "true_labels")
        if not rows or len(rows) != len(truths):
            raise ValueError(
                f"give one true label for each sampled row, not {len(truths)} for {len(rows)}"
            )
        place_of = {row: place for place, row in enumerate(ranking.tolist())}
        if strays := [row for row in rows if row not in place_of]:
            raise ValueError(f"row {strays[0]} is none of the audit's labelled, unchecked rows")
        if len(set(rows)) < len(rows):
            raise ValueError("rows must not repeat: give what sample returned")
        given = self.labels.tolist()
        if set(given).isdisjoint(truths) and any(truth is not None for truth in truths):
            raise ValueError(
                f"true_labels must be in the form of the labels, such as {given[rows[0]]!r}, "
                f"not {truths[0]!r}"
            )
        found = sorted(
            (place_of[row], given[row] != truth) for row, truth in zip(rows, truths, strict=True)
        )
        places = torch.tensor([place for place, _ in found], device="cpu")
        return count_wrong(
            [wrong for _, wrong in found], len(ranking), spread=is_spread(places, len(ranking))
        )

    def unchecked_ranking(self) -> Tensor:
        """Return all rows that have a label and are not checked, the likeliest error first."""
        if self.tag is not None:
            raise ValueError("a spot check needs one label a row, and this is an audit of tags")
        if self.error_probability is None or self.labels is None:
            raise ValueError("a spot check needs every row's label judged: use audit_labels")
        unchecked = self.error_probability.isfinite()
        if self.checked is not None:
            unchecked &= ~self.checked
        rows = unchecked.nonzero()[:, 0]
        return rows[self.error_probability[rows].argsort(descending=True, stable=True)]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each suspect."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("Audit.to_frame needs pandas: pip install pandas") from error
        return pandas.DataFrame(self._columns())

    def __repr__(self) -> str:
        title = f"Audit of {len(self)} suspect {'label' if len(self) == 1 else 'labels'}"
        if (chances := self.error_probability) is not None:
            title += f" among {chances.numel()}"
        if self.copies is not None and (copied := int((self.copies >= 0).sum())):
            title += f"; {copied} rows have copies"
        if not len(self):
            return title
        if self.labels is not None:
            title += "; to count the wrong labels, see sample and estimate"
        table = []
        for name, values in self[:_SHOWN]._columns().items():
            form = ".3f" if name in ("margin", "error_probability") else ""
            cells = [name, *(format(value, form) for value in values)]
            table.append([cell.rjust(max(map(len, cells))) for cell in cells])
        lines = [title, *("  ".join(cells) for cells in zip(*table, strict=True))]
        if len(self) > _SHOWN:
            lines.append(f"... and {len(self) - _SHOWN} more")
        return "\n".join(lines)


def likely_errors(audit: Audit) -> Audit:
    """Return the suspects whose suggestions are mostly right; none without probabilities."""
    if audit.error_probability is None:
        return audit[:0]
    return audit[-audit.margin.expm1() >= LIKELY]


def _take(column: Any, places: np.ndarray) -> Any:
    if isinstance(column, Tensor):
        return column[torch.from_numpy(places.copy()).to(column.device)]
    return column[places]


def audit_of(judgement: Judgement, classes: Tensor) -> Audit:
    """Rank the suspects by their probability of being right, given all rows' class indices."""
    suspects, copies = judgement.suspects, judgement.copies
    margins, order = judgement.log_prob_correct[suspects].sort(stable=True)
    rows = suspects[order]
    return Audit(
        index=rows,
        given=classes[rows],
        suggested=judgement.alternative[rows].long(),
        margin=margins,
        error_probability=-judgement.log_prob_correct.expm1(),
        copies=torch.full_like(classes, -1) if copies is None else copies.clone(),
    )


def audit_of_tags(judgement: TagJudgement, data: TrainingSet, tags: Tensor) -> Audit:
    """Rank the disputed entries of a (tags, rows) mask by their probability of being right."""
    tag, row = judgement.disputed.nonzero().T
    log_odds, order = judgement.log_odds_correct[tag, row].sort(stable=True)
    tag, row = tag[order], row[order]
    audit = Audit(
        index=data.input_positions(row),
        tag=tag,
        given=tags[tag, row],
        suggested=~tags[tag, row],
        margin=torch.nn.functional.logsigmoid(log_odds),
        error_probability=data.spread((-judgement.log_odds_correct.T).sigmoid(), torch.nan),
    )
    return moved_to(audit, data.device)


def rank_suspects(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Misclassified rows, worst first, with their best classes and margins. -1 is no label."""
    best, suggested = scores.max(1)
    margins = scores.gather(1, labels.clamp_min(0)[:, None])[:, 0] - best
    rows = torch.nonzero((margins < 0) & (labels >= 0))[:, 0]
    rows = rows[margins[rows].argsort(stable=True)]
    return rows, suggested[rows], margins[rows]
