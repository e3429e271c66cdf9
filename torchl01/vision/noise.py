"""Label noise, injected on purpose to measure robustness."""

from typing import Literal

import torch
from numpy.typing import ArrayLike
from torch import Tensor

__all__ = ["flip_labels"]


def flip_labels(
    labels: Tensor | ArrayLike,
    num_classes: int,
    kind: Literal["pair", "uniform"],
    rate: float,
    seed: int,
) -> Tensor:
    """Return an int64 copy of ``labels`` in which ``round(rate * len(labels))`` are wrong.

    ``"pair"`` moves a label to the next class, and the last class to the first. ``"uniform"``
    moves it to any other class. The rows are drawn from ``seed`` alone, so they are the same on
    every device and for both kinds, and the global random state is not touched.
    """
    labels = torch.as_tensor(labels)
    if kind not in ("pair", "uniform"):
        raise ValueError(f"the kind of noise must be 'pair' or 'uniform', not {kind!r}")
    if not 0 <= rate <= 1:
        raise ValueError(f"the noise rate must be between 0 and 1, not {rate}")
    if num_classes < 2:
        raise ValueError(f"num_classes must be at least 2, not {num_classes}")
    if labels.ndim != 1 or labels.is_floating_point():
        raise ValueError(
            f"labels must be a vector of integers, not {labels.dtype} {tuple(labels.shape)}"
        )
    noisy = labels.to("cpu", torch.int64, copy=True)
    if ((noisy < 0) | (noisy >= num_classes)).any():
        raise ValueError(f"labels must be class indices from 0 to {num_classes - 1}")

    generator = torch.Generator("cpu").manual_seed(seed)
    rows = torch.randperm(len(noisy), generator=generator, device="cpu")[: round(rate * len(noisy))]
    shifts = 2 if kind == "pair" else num_classes
    noisy[rows] += torch.randint(1, shifts, rows.shape, generator=generator, device="cpu")
    return (noisy % num_classes).to(labels.device)
