"""`Audit`, the ranked list of labels that look wrong."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from torchl01.noise.quality import LabelQuality

_SHOWN = 10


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
        names = ("index", "given", "suggested", "margin")
        return replace(self, **{name: _take(getattr(self, name), places) for name in names})

    def __iter__(self) -> Iterator[dict[str, Any]]:
        columns = self._columns()
        for row in zip(*columns.values(), strict=True):
            yield dict(zip(columns, row, strict=True))

    def _columns(self) -> dict[str, list[Any]]:
        columns = {name: getattr(self, name) for name in ("index", "given", "suggested", "margin")}
        if self.error_probability is not None:
            columns["error_probability"] = -self.margin.expm1()
        return {name: column.tolist() for name, column in columns.items()}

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
            title += f"; about {chances.nansum():.0f} of all {len(chances)} labels are wrong"
        if self.copies is not None and (copied := int((self.copies >= 0).sum())):
            title += f"; {copied} rows have copies"
        if not len(self):
            return title
        table = []
        for name, values in self[:_SHOWN]._columns().items():
            form = ".3f" if name in ("margin", "error_probability") else ""
            cells = [name, *(format(value, form) for value in values)]
            table.append([cell.rjust(max(map(len, cells))) for cell in cells])
        lines = [title, *("  ".join(cells) for cells in zip(*table, strict=True))]
        if len(self) > _SHOWN:
            lines.append(f"... and {len(self) - _SHOWN} more")
        return "\n".join(lines)


def _take(column: Any, places: np.ndarray) -> Any:
    if isinstance(column, Tensor):
        return column[torch.from_numpy(places.copy()).to(column.device)]
    return column[places]


def audit_of(quality: LabelQuality, classes: Tensor) -> Audit:
    """Rank the suspects by their probability of being right, given all rows' class indices."""
    margins, order = quality.log_prob_correct[quality.suspects].sort(stable=True)
    rows = quality.suspects[order]
    return Audit(
        index=rows,
        given=classes[rows],
        suggested=quality.suggested[order],
        margin=margins,
        error_probability=-quality.log_prob_correct.expm1(),
        copies=torch.full_like(classes, -1) if quality.copies is None else quality.copies.clone(),
    )


def rank_suspects(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Misclassified rows, worst first, with their best classes and margins. -1 is no label."""
    best, suggested = scores.max(1)
    margins = scores.gather(1, labels.clamp_min(0)[:, None])[:, 0] - best
    rows = torch.nonzero((margins < 0) & (labels >= 0))[:, 0]
    rows = rows[margins[rows].argsort(stable=True)]
    return rows, suggested[rows], margins[rows]
