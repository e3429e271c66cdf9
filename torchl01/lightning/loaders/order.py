"""Whether a batch's rows are still in the order of their indices, after the user's code.

A collate function or a hook may sort or shuffle them. So a few rows are read again in another
order, and must come back with the labels that they had. That is spared if only torch's own code
made the batches, and their labels are seen to stay where they were loaded.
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


def _one_number_each(labels: Tensor) -> Tensor:
    """Return the labels on the CPU; for tags, a number that tells one set of them from another."""
    labels = labels.cpu().double()
    if labels.ndim == 1:
        return labels
    return labels @ torch.arange(1, labels.shape[1] + 1, device="cpu").double().square()


def _shuffled(places: Tensor) -> Tensor:
    return places[torch.randperm(len(places), device="cpu")]


def _trial(plan: LoaderPass, labels: Tensor, indices: Tensor) -> list[Tensor]:
    """Batches of places among the rows, with labels as mixed as they can be."""
    if plan.batch_size is None:  # The user's batch sampler may group by shape: keep its batches.
        place = {index: at for at, index in enumerate(indices.tolist())}
        whole = [batch for batch in plan.batches or [] if batch[0] in place]
        batches = [torch.tensor([place[i] for i in batch], device="cpu") for batch in whole]
        batches.sort(key=lambda batch: -len(labels[batch].unique()))
        return [_shuffled(batch) for batch in batches[: math.ceil(_REREAD_ROWS / len(batches[0]))]]
    places = _shuffled((indices >= 0).nonzero()[:, 0])
    kinds, order = labels[places].sort(stable=True)
    turns = torch.arange(len(kinds), device="cpu") - torch.searchsorted(kinds, kinds)
    count = math.ceil(_REREAD_ROWS / plan.batch_size) * plan.batch_size
    return list(_shuffled(places[order][turns.argsort(stable=True)[:count]]).split(plan.batch_size))


class OrderCheck:
    """Watches one pass. `hooked` says that `embed` runs code that may reorder a batch."""

    def __init__(
        self, plan: LoaderPass, embed: Callable[[Any], tuple[Tensor, ...]], *, hooked: bool
    ) -> None:
        self.plan, self._embed, self.hooked = plan, embed, hooked
        self.unmoved = plan.batches is not None and plan.keeps_order
        self.varied = False  # Equal labels would not show a move.

    def embed(self, batch: Any) -> tuple[Tensor, ...]:
        """Embed a batch, and note whether its labels are a column of it as it was loaded."""
        if not (self.hooked and self.unmoved):
            return self._embed(batch)
        leaves = [each for each in tree_leaves(batch) if isinstance(each, Tensor) and each.ndim]
        columns = [each.flatten().tolist() for each in leaves if each.numel() == len(each)]
        x, y, *indices = self._embed(batch)
        labels = _one_number_each(y).tolist()
        self.unmoved, self.varied = labels in columns, self.varied or len(set(labels)) > 1
        return x, y, *indices

    def passed(self, features: Tensor, labels: Tensor, indices: Tensor) -> bool:
        """Whether the pass's rows are those of `indices`, which are -1 where unknown."""
        if self.unmoved and (self.varied or not self.hooked):
            return True
        if not (indices >= 0).any():
            return False
        labels = _one_number_each(labels)
        trial, checked = _trial(self.plan, labels, indices), False
        again = dataclasses.replace(self.plan, batches=[indices[each].tolist() for each in trial])
        with contextlib.closing(again.read()) as batches:
            for places, (batch, _) in zip(trial, batches, strict=False):
                x, y, *_ = self._embed(batch)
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
