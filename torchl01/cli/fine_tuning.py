"""Training an image network under a head; by default with a recipe that has nothing to tune."""

import math
from typing import Any

import torch
from pytorch_lightning.cli import LightningCLI, instantiate_class
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import nn

from torchl01.backbones.extractor import Extractor
from torchl01.cli.options import Options
from torchl01.heads.base import SingleLabelHead
from torchl01.lightning import L01Classifier
from torchl01.vision.checkpoint import FORMAT_KEY, FORMAT_VERSION

_BATCH_NORM_LR = 3e-4
"""AdamW's, for networks with BatchNorm, such as ResNets."""
_OTHER_LR = 2e-5
"""For the others, such as ViTs, whose features a few larger steps would ruin."""
_UNTRAINED_LR = 1e-3
"""AdamW's own default."""
_USUAL_WEIGHT = 0.03
"""The root mean square of a pretrained layer's weights. Steps are in proportion to it."""
_MIN_STEP_SHARE = 0.01
"""So that weights of 0 can still move."""
_MAX_STEP_SHARE = 4.0
"""With BatchNorm, which hides the size of the weights before it, so that some recipes leave
them large. Without it no step is above the learning rate."""
_WARM_UP_SHARE = 0.1
"""Of the steps. Adam's first ones are its largest, and the loss's layer is still settling."""
_WEIGHT_DECAY = 0.05
"""Of matrices and filters: the usual value under AdamW."""


class FineTuner(L01Classifier):
    """The module that `fit` trains. Its checkpoints are those of an `ImageClassifier`.

    By default it fine-tunes: by AdamW with a rate for each layer, a warm-up and then cosine decay.
    An untrained backbone or an `lr_schedule` gets plain AdamW. A config's `optimizer` and
    `lr_scheduler` replace either, and are a class path with its arguments, as in LightningCLI.
    """

    l01_calibrates_head = True

    def __init__(
        self, extractor: Extractor, head: SingleLabelHead, classes: list[str], options: Options
    ) -> None:
        sections, pretrained = options.lightning, options.weights is not None
        optimizer = sections.optimizer if sections else None
        fine_tunes = pretrained and not options.lr_schedule and not optimizer
        batch_norm = any(isinstance(layer, nn.BatchNorm2d) for layer in extractor.network.modules())
        lr, weight_decay = options.lr, options.weight_decay
        if lr is None:
            lr = _BATCH_NORM_LR if batch_norm else _OTHER_LR
            lr = lr if pretrained else _UNTRAINED_LR
        if weight_decay is None:
            weight_decay = _WEIGHT_DECAY if fine_tunes else 0.0
        super().__init__(
            extractor.network.train(),
            head,
            lr=lr,
            weight_decay=weight_decay,
            lr_schedule=options.lr_schedule or "constant",
        )
        self.fine_tunes, self.given_optimizer = fine_tunes, optimizer
        self.given_scheduler = sections.lr_scheduler if sections else None
        self.max_step_share = _MAX_STEP_SHARE if batch_norm else 1.0
        self.hparams.update(
            classes=classes,
            head=options.head,
            head_options=options.head_options,
            **extractor.settings(),
            fine_tunes=fine_tunes,
        )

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
        steps = self.trainer.estimated_stepping_batches
        if not 0 <= steps < math.inf:
            raise ValueError("fine-tuning needs the run's length: set trainer.max_epochs")
        groups = []
        for parameter in self.backbone.parameters():
            share = float(parameter.detach().square().mean().sqrt()) / _USUAL_WEIGHT
            share = min(max(share, _MIN_STEP_SHARE), self.max_step_share)
            groups.append(
                {
                    "params": [parameter],
                    "lr": self.lr * share,
                    "weight_decay": self.weight_decay if parameter.ndim > 1 else 0.0,
                }
            )

        def factor(step: int) -> float:
            warm_up = min((step + 1) / (_WARM_UP_SHARE * steps), 1)
            return warm_up * (1 + math.cos(math.pi * step / steps)) / 2

        optimizer = torch.optim.AdamW(groups)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
