"""Accuracy of a head, through torchmetrics."""

import pytorch_lightning as pl
import torch
from torch import Tensor
from torchmetrics.classification import MulticlassAccuracy

from torchl01.heads.base import Head


class HeadAccuracy(MulticlassAccuracy):
    """Top-k accuracy of a head's scores, for every kind of label that a head takes."""

    def __init__(self, head: Head, top_k: int = 1) -> None:
        super().__init__(
            head.num_classes,
            top_k=min(top_k, head.num_classes),
            average="micro",
            ignore_index=head.ignore_index,
        )

    def update(self, preds: Tensor, target: Tensor) -> None:
        target = target.long()
        if self.num_classes == 2:  # -1 and +1 name classes 0 and 1
            target = target.masked_fill((target == -1) & (target != self.ignore_index), 0)
        super().update(preds if self.top_k > 1 else preds.argmax(-1), target)


class ProbeScores:
    """A probe's top-1 and top-5 accuracy on each loader of one validation or test run."""

    def __init__(self, head: Head, prefix: str, n_loaders: int, device: torch.device) -> None:
        self.loaders = [
            {
                f"{prefix}_top{k}{suffix}": HeadAccuracy(head, k).to(device)
                for k in (1, 5)
                for suffix in [f"/dataloader_idx_{index}" if n_loaders > 1 else ""]
            }
            for index in range(n_loaders)
        ]

    def update(self, scores: Tensor, labels: Tensor, loader: int) -> None:
        for metric in self.loaders[loader].values():
            metric.update(scores, labels)

    def log(self, module: pl.LightningModule) -> None:
        for metrics in self.loaders:
            values = {name: metric.compute() for name, metric in metrics.items()}
            # compute() has merged the ranks; sync_dist only spares the user a warning.
            module.log_dict(values, sync_dist=True, add_dataloader_idx=False)
