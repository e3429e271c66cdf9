"""Batches of small problems."""

import torch
from torch import Tensor


def gaussian_problems(
    count: int, rows: int, columns: int, classes: int = 2
) -> tuple[Tensor, Tensor]:
    """Each has its own class centres, about two deviations apart, and 10% wrong labels."""
    generator = torch.Generator().manual_seed(0)
    y = (torch.arange(rows) % classes).expand(count, -1)
    centres = torch.nn.functional.normalize(
        torch.randn(count, classes, columns, generator=generator), dim=2
    )
    x = torch.randn(count, rows, columns, generator=generator) + 2**0.5 * centres[:, y[0]]
    return x, (y + (torch.rand(count, rows, generator=generator) < 0.1)) % classes


def episode_rows(
    labels: Tensor, count: int, ways: int, each: int, generator: torch.Generator
) -> Tensor:
    """Return (count, ways, each) rows: so many of each of some classes that are drawn at random."""
    classes = labels.unique()
    size = int(labels.bincount()[classes].min())
    by_class = torch.stack([(labels == c).nonzero()[:size, 0] for c in classes])
    drawn = torch.rand(count, len(classes), generator=generator).argsort()[:, :ways, None]
    return by_class[drawn, torch.rand(count, ways, size, generator=generator).argsort()[..., :each]]
