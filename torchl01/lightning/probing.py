"""A probe's accuracy on each loader of one validation or test run."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from torchl01.heads.base import Head
from torchl01.lightning.internals import log_for_the_epoch
from torchl01.lightning.isolation import private_rng
from torchl01.lightning.metrics import rows_before_padding, tally


def _copied(array: Tensor | np.ndarray) -> Tensor | np.ndarray:
    return array.clone() if isinstance(array, Tensor) else array.copy()


class ProbeScores:
    """Among several loaders, those whose batches or labels are not the probe's are left out."""

    def __init__(self, trainer: pl.Trainer, head: Head, prefix: str, n_loaders: int) -> None:
        self.trainer, self.head, self.prefix = trainer, head, prefix
        self.device = trainer.lightning_module.device
        self.counts = torch.zeros(n_loaders, 3, dtype=torch.long, device=self.device)
        self.refusals: dict[int, Exception] = {}

    def update(
        self, embed: Callable[[Any], tuple[Tensor, ...]], batch: Any, number: int, loader: int
    ) -> None:
        """Before the model's step, and on a copy, since either may change the batch in place."""
        if loader in self.refusals:
            return
        try:
            with private_rng(self.device), torch.no_grad():
                own = apply_to_collection(batch, (Tensor, np.ndarray), _copied, allow_frozen=True)
                features, labels, *_ = embed(own)
                real = rows_before_padding(self.trainer, loader, number, len(labels))
                scores = self.head._called(features.to(self.device))
                self.counts[loader] += tally(
                    self.head, scores[:real], labels[:real].to(self.device)
                )
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            self.refusals[loader] = error
            if len(self.refusals) == len(self.counts):
                raise

    def log(self, module: pl.LightningModule) -> None:
        refused = self.counts.new_tensor([[i in self.refusals] for i in range(len(self.counts))])
        table = self.trainer.strategy.reduce(torch.cat([self.counts, refused], 1), reduce_op="sum")
        for loader, (rows, *hits, refusals) in enumerate(table.tolist()):
            if loader in self.refusals:
                warnings.warn(
                    f"{self.prefix} leaves out loader {loader}, whose batches do not suit the "
                    f"probe: {self.refusals[loader]!r}",
                    stacklevel=2,
                )
            if rows and not refusals:
                suffix = f"/dataloader_idx_{loader}" * (len(table) > 1)
                for k, each in zip((1, 5), hits, strict=True):
                    log_for_the_epoch(module, f"{self.prefix}_top{k}{suffix}", each / rows)
