"""What the user asks of a refit, and the tuning numbers that the user does not set."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class RefitSettings:
    min_interim_rows: int = 2000
    """A refit on fewer would give the loss a poor estimate of the noise."""
    interim_rows_per_class: int = 50
    """Or so many for each class, if that makes more."""
    max_stream_rows: int = 100_000
    """Of a stream without a length. More would hardly improve a head, and it may never end."""
    stream_rows_per_class: int = 2000
    """Or so many for each class, if that makes more."""

    def fewest_rows(self, classes: int) -> int:
        """Return the rows that a refit reads at least, if there are so many."""
        return max(self.min_interim_rows, self.interim_rows_per_class * classes)

    def stream_rows(self, classes: int) -> int:
        """Return the rows that a refit reads at most of a stream without a length."""
        return max(self.max_stream_rows, self.stream_rows_per_class * classes)


@dataclass(frozen=True, kw_only=True)
class RefitOptions:
    """The checked arguments of `L01RefitCallback` that say how to refit. It documents them."""

    backbone: str
    batch_fn: Callable[[Any, Any], tuple[Tensor, ...]] | None
    loader: str | Iterable[Any] | None
    max_rows: int | None
    interim_share: float
    storage_dtype: torch.dtype | None
    storage_device: torch.device | None
    cache_features: bool
    warm_start: bool
    borrow_statistics: bool | None
    on_bad_features: str
    progress: bool | None

    def __post_init__(self) -> None:
        if self.max_rows is not None:
            check_integer("max_rows", self.max_rows, least=2)
        if not 0 < self.interim_share <= 1:
            raise ValueError(
                f"interim_share must be above 0 and at most 1, got {self.interim_share!r}"
            )
        if self.on_bad_features not in ("warn", "raise"):
            raise ValueError(
                f"on_bad_features must be 'warn' or 'raise', got {self.on_bad_features!r}"
            )


def check_integer(name: str, value: int, least: int) -> None:
    """Raise unless `value` is an integer of at least `least`. Unlike a count, it may be a bool."""
    if not isinstance(value, int) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")


def float_dtype(given: str | torch.dtype) -> torch.dtype:
    """Return the floating-point dtype of a name such as "float16"."""
    dtype = getattr(torch, str(given).removeprefix("torch."), None)
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise ValueError(f"storage_dtype must be a floating-point dtype, got {given!r}")
    return dtype
