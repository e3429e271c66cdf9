"""Training an image network under a head; by default with a recipe that has nothing to tune."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from pytorch_lightning.cli import LightningCLI, instantiate_class
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import nn

from torchl01.heads.base import Head
from torchl01.lightning import L01Classifier
from torchl01.vision.checkpoint import FORMAT_KEY, FORMAT_VERSION


@dataclass(frozen=True)
class FineTuningSettings:
    batch_norm_lr: float = 3e-4
    """AdamW's, for networks with BatchNorm, such as ResNets."""
    other_lr: float = 2e-5
    """For the others, such as ViTs, whose features a few larger steps would ruin."""
    untrained_lr: float = 1e-3
    """AdamW's own default."""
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
    """The module that `fit` trains. Its checkpoints are those of an `ImageClassifier`.

    By default it fine-tunes: by AdamW with a rate for each layer, a warm-up and then cosine decay.
    An untrained backbone or an `lr_schedule` gets plain AdamW. `optimizer` and `lr_scheduler`
    replace either, and are a class path with its arguments, as in LightningCLI.
    """

    settings = FineTuningSettings()
    l01_calibrates_head = True

    def __init__(
        self,
        backbone: nn.Module,
        head: Head,
        *,
        description: dict[str, Any],
        pretrained: bool,
        lr: float | None,
        weight_decay: float | None,
        lr_schedule: Literal["constant", "cosine"] | None,
        optimizer: dict[str, Any] | None,
        lr_scheduler: dict[str, Any] | None,
    ) -> None:
        """`description` has the arguments with which an `ImageClassifier` builds it again."""
        settings, fine_tunes = self.settings, pretrained and not lr_schedule and not optimizer
        batch_norm = any(isinstance(layer, nn.BatchNorm2d) for layer in backbone.modules())
        if lr is None:
            lr = settings.batch_norm_lr if batch_norm else settings.other_lr
            lr = lr if pretrained else settings.untrained_lr
        if weight_decay is None:
            weight_decay = settings.weight_decay if fine_tunes else 0.0
        super().__init__(
            backbone.train(),
            head,
            lr=lr,
            weight_decay=weight_decay,
            lr_schedule=lr_schedule or "constant",
        )
        self.fine_tunes, self.given_optimizer, self.given_scheduler = (
            fine_tunes,
            optimizer,
            lr_scheduler,
        )
        self.max_step_share = settings.max_step_share if batch_norm else 1.0
        self.hparams.update(description, fine_tunes=fine_tunes)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[FORMAT_KEY] = FORMAT_VERSION

    def configure_optimizers(self) -> OptimizerLRScheduler:
        if self.given_optimizer:
            optimizer = instantiate_class(self.parameters(), self.given_optimizer)
            scheduler = self.given_scheduler and instantiate_class(optimizer, self.given_scheduler)
            return LightningCLI.configure_optimizers(self, optimizer, scheduler or None)
        return self._for_fine_tuning() if self.fine_tunes else super().configure_optimizers()

    def _for_fine_tuning(self) -> OptimizerLRScheduler:
        settings, steps = self.settings, self.trainer.estimated_stepping_batches
        if not 0 <= steps < math.inf:
            raise ValueError("fine-tuning needs the run's length: set trainer.max_epochs")
        groups = []
        for parameter in self.backbone.parameters():
            share = float(parameter.detach().square().mean().sqrt()) / settings.usual_weight
            share = min(max(share, settings.min_step_share), self.max_step_share)
            groups.append(
                {
                    "params": [parameter],
                    "lr": self.lr * share,
                    "weight_decay": self.weight_decay if parameter.ndim > 1 else 0.0,
                }
            )

        def factor(step: int) -> float:
            warm_up = min((step + 1) / (settings.warm_up_share * steps), 1)
            return warm_up * (1 + math.cos(math.pi * step / steps)) / 2

        optimizer = torch.optim.AdamW(groups)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
