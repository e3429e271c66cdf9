"""The options of a command, whether they came from its arguments or from a config."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import torch

from torchl01.files.rows import Reading, Rows


@dataclass(frozen=True, kw_only=True)
class Options:
    """Most fields are the arguments of the same name, which `arguments.py` documents."""

    command: str
    path: Path | None = None
    labels: Path | None = None
    ckpt_path: Path | None = None
    output: Path | None = None
    backbone: str | None = None
    weights: str | None = None
    image_size: int | None = None
    head: str | None = None
    epochs: int = 0
    lr: float | None = None
    split: str | None = None
    skip_bad: bool = False
    label_column: str | None = None
    text_column: str | None = None
    text: list[str] | None = None
    encoding: str | None = None
    case_sensitive: bool = False
    sheet_size: int = 32
    top: int | None = None
    spot_check: int | None = None
    plain_csv: bool = False
    batch_size: int | None = None
    device: str | None = None
    no_cache: bool = False

    config_args: list[str] | None = None
    """The arguments for a config's parser; None for a command with a PATH and no config."""

    # Only `config/adapter.py` sets the rest.

    read_rows: Callable[[list[str] | None], Rows] | None = None
    """Gives the rows in the place of `path`, for a model of these classes or for no model."""
    recipe: Mapping[str, Any] = field(default_factory=dict)
    """The backbone's preprocessing, where it is not that of the weights."""
    judge: Literal["own audit", "saved label model", "saved head"] = "own audit"
    """What ranks an audit's labels: `audit_labels`, or the saved head's label model or scores."""
    column_limit: int | None = None
    """How many of the output's columns to write; None for all."""
    replaces_output: bool = False
    """Whether the default output replaces an earlier result, and does not take a free name."""
    metric: str | None = None
    """A name under which to print the accuracy again, as a fraction."""
    autocast: torch.dtype | None = None
    """A lower precision for the backbone."""
    progress: bool = True

    def reading(self, labels: Path | None = None, *, lenient: bool = False) -> Reading:
        """Return the options of the file readers. `labels` replaces the table of `--labels`."""
        return Reading(
            labels=labels or self.labels,
            label_column=self.label_column,
            text_column=self.text_column,
            encoding=self.encoding,
            case_sensitive=self.case_sensitive,
            lenient=lenient,
        )
