"""A LightningModule made of a backbone and a 0/1-loss head."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchl01.heads.base import Head
from torchl01.lightning.callback import L01RefitCallback
from torchl01.lightning.metrics import HeadAccuracy
from torchl01.lightning.sources import find_head
from torchl01.training.loss import L01Loss

INTERIM_SHARE = 0.2
"""A pass over so many rows costs a fifteenth of a training epoch."""
_LOSS_KEY = "torchl01_loss"


class L01Classifier(pl.LightningModule):
    """A backbone that is trained by `L01Loss`, or frozen, under a head that is refitted.

    Batches are `(inputs, labels, ...)`. It logs `train_loss`, `val_acc` and `test_acc`, and adds
    an `L01RefitCallback` unless the Trainer has one for its head.

    Args:
        backbone: Maps a batch of inputs to features of shape `(batch, head.in_features)`.
        head: Any torchl01 head.
        freeze_backbone: Keep the backbone in eval mode, without gradients, and fit only the head.
        lr: AdamW's learning rate. Override `configure_optimizers` for another optimiser.
        weight_decay: AdamW's weight decay.
        lr_schedule: "cosine" lowers the learning rate to 0 over a run of known length.
        augment: Maps a training batch's `(inputs, labels)` to new ones, as torchvision's v2
            transforms do; the labels may become probabilities. Refits do not see it.
    """

    _l01_cosine = False  # for a model that was pickled without it

    def __init__(
        self,
        backbone: nn.Module,
        head: Head,
        *,
        freeze_backbone: bool = False,
        lr: float = 1e-3,
        weight_decay: float = 0.0,
        lr_schedule: Literal["constant", "cosine"] = "constant",
        augment: Callable[[Any, Tensor], tuple[Any, Tensor]] | None = None,
    ) -> None:
        super().__init__()
        if lr_schedule not in ("constant", "cosine"):
            raise ValueError(f"lr_schedule must be 'constant' or 'cosine', not {lr_schedule!r}")
        # Named one by one: a module among them would bar loading with weights_only=True.
        self.save_hyperparameters(
            {
                "freeze_backbone": freeze_backbone,
                "lr": lr,
                "weight_decay": weight_decay,
                "lr_schedule": lr_schedule,
            }
        )
        self.backbone, self.head = backbone, head
        self.freeze_backbone, self.lr, self.weight_decay = freeze_backbone, lr, weight_decay
        self._l01_cosine, self._l01_augment = lr_schedule == "cosine", augment
        self._val_acc = HeadAccuracy(find_head(self, "head"))
        self._test_acc = self._val_acc.clone()
        if freeze_backbone:
            backbone.requires_grad_(False).eval()
        self._anchor: nn.Parameter | None = None
        if not any(parameter.requires_grad for parameter in backbone.parameters()):
            # DDP refuses a model with nothing to train, and without optimiser steps Lightning
            # saves no checkpoint. This empty parameter satisfies both, and is never saved.
            self._anchor = nn.Parameter(torch.zeros(0))
            self.register_state_dict_post_hook(_drop_anchor)
            self.register_load_state_dict_pre_hook(_supply_anchor)

    @property
    def l01_loss(self) -> L01Loss:
        """The training loss. Checkpoints hold its state, and the state dict does not."""
        head, loss = find_head(self, "head"), vars(self).get("_l01_loss")
        if loss is None or loss.head is not head:
            loss = vars(self)["_l01_loss"] = L01Loss(head)
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._anchor is None:
            checkpoint[_LOSS_KEY] = self.l01_loss.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Without a saved state that suits the head, the loss starts afresh from the head."""
        loss, saved = self.l01_loss, checkpoint.get(_LOSS_KEY)
        if saved is None or saved["layer.weight"].shape != loss.layer.weight.shape:
            saved = L01Loss(loss.head).state_dict()
        loss.load_state_dict(saved)

    def train(self, mode: bool = True) -> "L01Classifier":
        super().train(mode)
        if self.freeze_backbone:
            self.backbone.eval()
        return self

    def forward(self, inputs: Any) -> Tensor:
        """Scores of shape `(batch, num_classes)`."""
        return self.head(self.backbone(inputs))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, labels = batch[0], batch[1]
        if (augment := getattr(self, "_l01_augment", None)) is not None:
            inputs, labels = augment(inputs, labels)
        loss = self.l01_loss(self.backbone(inputs), labels)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(labels))
        return loss if self._anchor is None else loss + self._anchor.sum()

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._val_acc.update(self(batch[0]), batch[1])
        self.log("val_acc", self._val_acc, prog_bar=True, batch_size=len(batch[1]))

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._test_acc.update(self(batch[0]), batch[1])
        self.log("test_acc", self._test_acc, batch_size=len(batch[1]))

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """The labels of a batch, which may be the inputs alone."""
        inputs = batch[0] if isinstance(batch, list | tuple) else batch
        if self.head.is_fitted:
            return self.head.predict(self.backbone(inputs))
        warnings.warn(
            "the head is not fitted, so every prediction is class 0: "
            "call trainer.fit or load a checkpoint first",
            stacklevel=2,
        )
        return self(inputs).argmax(-1)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.AdamW(trained, lr=self.lr, weight_decay=self.weight_decay)
        if not self._l01_cosine:
            return optimizer
        steps = self.trainer.estimated_stepping_batches
        if not 0 <= steps < math.inf:
            raise ValueError(
                "lr_schedule='cosine' needs the length of the run: give the Trainer max_steps, "
                "or max_epochs and a loader that has a length"
            )
        # A function is not saved, so a run that resumes with more epochs gets the longer curve.
        decay = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * min(step / max(steps, 1), 1))) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def configure_callbacks(self) -> list[pl.Callback]:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        refits = [callback for callback in callbacks if isinstance(callback, L01RefitCallback)]
        head = find_head(self, "head")
        if any(find_head(self, callback._target) is head for callback in refits):
            return []
        # Lightning drops the Trainer's callbacks of a type that is returned here, probes included.
        probes = [callback for callback in refits if type(callback) is L01RefitCallback]
        trains = not self.freeze_backbone
        own = L01RefitCallback(
            every_n_epochs=int(trains), interim_share=INTERIM_SHARE, borrow_statistics=trains
        )
        return [own, *probes]


def _drop_anchor(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    del state[f"{prefix}_anchor"]


def _supply_anchor(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state[f"{prefix}_anchor"] = module._anchor
