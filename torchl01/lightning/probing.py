"""Scoring a probe: a head that the callback owns, and that plays no part in training."""

import warnings
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from torchl01 import compat
from torchl01.heads.registry import AnyHead
from torchl01.lightning.features import FeatureReader
from torchl01.lightning.internals import log_for_the_epoch
from torchl01.lightning.isolation import private_rng
from torchl01.lightning.metrics import count_hits, figures_of, no_hits, rows_before_padding

ProbePairing = compat.OldPart  # Pickled callbacks name it.


def _copied(array: Tensor | np.ndarray) -> Tensor | np.ndarray:
    return array.clone() if isinstance(array, Tensor) else array.copy()


class ProbeScores:
    """A probe's hits on each loader of one validation or test run.

    Among several loaders, those whose batches or labels do not suit the probe are left out.
    """

    def __init__(self, trainer: pl.Trainer, head: AnyHead, prefix: str, n_loaders: int) -> None:
        self.trainer, self.head, self.prefix = trainer, head, prefix
        self.device = trainer.lightning_module.device
        self.counts = no_hits(head).to(self.device).repeat(n_loaders, 1)
        self.refusals: dict[int, Exception] = {}

    def update(self, reader: FeatureReader, batch: Any, number: int, loader: int) -> None:
        """Score a batch before the model's step, and on a copy, since either may change it."""
        if loader in self.refusals:
            return
        try:
            with private_rng(self.device), torch.no_grad():
                own = apply_to_collection(batch, (Tensor, np.ndarray), _copied, allow_frozen=True)
                features, labels, *_ = reader.embed(self.trainer, self.head, own)
                real = rows_before_padding(self.trainer, loader, number, len(labels))
                scores = self.head.unrounded_scores(features.to(self.device))
                self.counts[loader] += count_hits(
                    self.head, scores[:real], labels[:real].to(self.device)
                )
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            self.refusals[loader] = error
            if len(self.refusals) == len(self.counts):
                raise

    def log(self, module: pl.LightningModule) -> None:
        """Log the metrics of each loader, over all ranks."""
        refused = self.counts.new_tensor([[i in self.refusals] for i in range(len(self.counts))])
        table = self.trainer.strategy.reduce(torch.cat([self.counts, refused], 1), reduce_op="sum")
        for loader, line in enumerate(table.cpu()):
            counts, refusals = line[:-1], line[-1]
            if loader in self.refusals:
                warnings.warn(
                    f"{self.prefix} leaves out loader {loader}, whose batches do not suit the "
                    f"probe: {self.refusals[loader]!r}",
                    stacklevel=2,
                )
            if counts.any() and not refusals:
                suffix = f"/dataloader_idx_{loader}" if len(table) > 1 else ""
                for name, value in figures_of(counts).items():
                    log_for_the_epoch(module, f"{self.prefix}_{name}{suffix}", float(value))
