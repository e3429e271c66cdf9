"""A recipe for fine-tuning a pretrained image network, with nothing to tune."""

import math
from dataclasses import dataclass

import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import nn

from torchl01.heads.base import Head
from torchl01.lightning import L01Classifier


@dataclass(frozen=True)
class FineTuningSettings:
    batch_norm_lr: float = 3e-4
    """AdamW's, for networks with BatchNorm, such as ResNets."""
    other_lr: float = 2e-5
    """For the others, such as ViTs, whose features a few larger steps would ruin."""
    usual_weight: float = 0.03
    """The root mean square of a pretrained layer's weights. Steps are in proportion to it."""
    min_step_share: float = 0.01
    """So that weights of 0 can still move."""
    max_step_share: float = 4.0
    """With BatchNorm, which hides the size of the weights before it, so that some recipes leave
    them large. Without it no step is above the learning rate."""
    warm_up_share: float = 0.1
    """Of the steps. Adam's first ones are its largest, and the loss's layer is still settling."""
    weight_decay: float = 0.05
    """Of matrices and filters: the usual value under AdamW."""


class FineTuner(L01Classifier):
    """Trains by AdamW, with a warm-up and then cosine decay."""

    settings = FineTuningSettings()
    l01_calibrates_head = True

    def __init__(self, backbone: nn.Module, head: Head, *, lr: float | None) -> None:
        batch_norm = any(isinstance(layer, nn.BatchNorm2d) for layer in backbone.modules())
        usual = self.settings.batch_norm_lr if batch_norm else self.settings.other_lr
        super().__init__(backbone.train(), head, lr=lr or usual)
        self.max_step_share = self.settings.max_step_share if batch_norm else 1.0

    def configure_optimizers(self) -> OptimizerLRScheduler:
        settings, steps = self.settings, self.trainer.estimated_stepping_batches
        groups = []
        for parameter in self.backbone.parameters():
            share = float(parameter.detach().square().mean().sqrt()) / settings.usual_weight
            share = min(max(share, settings.min_step_share), self.max_step_share)
            groups.append(
                {
                    "params": [parameter],
                    "lr": self.lr * share,
                    "weight_decay": settings.weight_decay if parameter.ndim > 1 else 0.0,
                }
            )

        def factor(step: int) -> float:
            warm_up = min((step + 1) / (settings.warm_up_share * steps), 1)
            return warm_up * (1 + math.cos(math.pi * step / steps)) / 2

        optimizer = torch.optim.AdamW(groups)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
