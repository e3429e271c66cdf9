"""Whether a batch's rows are still in the order of their indices, after the user's code.

A collate function or a hook may sort or shuffle them. So a few rows are read again in another
order, and must come back with the labels that they had.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchl01.lightning.loaders.plan import LoaderPass

_REREAD_ROWS = 32
"""So many mixed labels do not keep their order by chance."""
_REREAD_BATCHES = 4
"""The same for a batch sampler of the user's, whose batches must stay whole."""


def _one_number_each(labels: Tensor) -> Tensor:
    """Return the labels on the CPU; for tags, a number that tells one set of them from another."""
    labels = labels.cpu().double()
    if labels.ndim == 1:
        return labels
    return labels @ torch.arange(1, labels.shape[1] + 1, device="cpu").double().square()


class LabelOrderCheck:
    """Checks that each batch's labels are a column of it as it was loaded.

    That spares reading any rows again.
    """

    def __init__(self) -> None:
        self.columns: list[Tensor] = []
        self.unmoved, self.varied = True, False

    def before(self, batch: Any) -> None:
        leaves = [each for each in tree_leaves(batch) if isinstance(each, Tensor) and each.ndim]
        self.columns = [each.flatten().clone() for each in leaves if each.numel() == len(each)]

    def after(self, labels: Tensor) -> None:
        values = _one_number_each(labels).tolist()
        self.unmoved &= any(column.tolist() == values for column in self.columns)
        self.varied |= len(set(values)) > 1

    @property
    def passed(self) -> bool:
        """Whether no label moved, among labels varied enough to show a move."""
        return self.unmoved and self.varied


def _shuffled(places: Tensor) -> Tensor:
    return places[torch.randperm(len(places), device="cpu")]


def _trial(plan: LoaderPass, labels: Tensor, indices: Tensor) -> list[Tensor]:
    """Batches of places among the rows, with labels as mixed as they can be."""
    if plan.batch_size is None:
        place = {index: at for at, index in enumerate(indices.tolist())}
        whole = [batch for batch in plan.batches or [] if batch[0] in place]
        batches = [torch.tensor([place[i] for i in batch], device="cpu") for batch in whole]
        batches.sort(key=lambda batch: -len(labels[batch].unique()))
        return [_shuffled(batch) for batch in batches[:_REREAD_BATCHES]]
    places = _shuffled((indices >= 0).nonzero()[:, 0])
    kinds, order = labels[places].sort(stable=True)
    turns = torch.arange(len(kinds), device="cpu") - torch.searchsorted(kinds, kinds)
    count = math.ceil(_REREAD_ROWS / plan.batch_size) * plan.batch_size
    return list(_shuffled(places[order][turns.argsort(stable=True)[:count]]).split(plan.batch_size))


def survives(
    plan: LoaderPass,
    embed: Callable[[Any], tuple[Tensor, ...]],
    features: Tensor,
    labels: Tensor,
    indices: Tensor,
) -> bool:
    """Read a few rows again in another order, and say whether they match the first pass.

    `features` and `labels` are what that pass made of `indices`, which are -1 where unknown.
    """
    if not (indices >= 0).any():
        return False
    labels = _one_number_each(labels)
    trial, checked = _trial(plan, labels, indices), False
    again = dataclasses.replace(plan, batches=[indices[places].tolist() for places in trial])
    with contextlib.closing(again.read()) as batches:
        for places, (batch, _) in zip(trial, batches, strict=False):
            x, y, *_ = embed(batch)
            if len(y) != len(places):
                continue
            if not torch.equal(y := _one_number_each(y), labels[places]):
                return False
            if len(y.unique()) > 1 or len(y) == 1:
                checked = True
            else:  # Equal labels show nothing, but features that repeat do.
                before = features[places.to(features.device)].float()
                spread = (before - before.mean(0)).norm()
                checked |= bool((x.to(before) - before).norm() <= spread / 10)
    return checked
