"""A LightningModule made of a backbone and a 0/1-loss head."""

import warnings
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchl01.heads.base import Head
from torchl01.lightning.callback import L01RefitCallback
from torchl01.lightning.metrics import HeadAccuracy
from torchl01.lightning.sources import find_head


class L01Classifier(pl.LightningModule):
    """A backbone that is trained through `head.loss`, or frozen, under a head that is refitted.

    Batches are `(inputs, labels, ...)`. It logs `train_loss`, `val_acc` and `test_acc`, and adds
    an `L01RefitCallback` unless the Trainer has one for its head.

    Args:
        backbone: Maps a batch of inputs to features of shape `(batch, head.in_features)`.
        head: Any torchl01 head.
        freeze_backbone: Keep the backbone in eval mode, without gradients, and fit only the head.
        lr: AdamW's learning rate. Override `configure_optimizers` for another optimiser.
        weight_decay: AdamW's weight decay.
    """

    def __init__(
        self,
        backbone: nn.Module,
        head: Head,
        *,
        freeze_backbone: bool = False,
        lr: float = 1e-3,
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__()
        # Named one by one: a module among them would bar loading with weights_only=True.
        self.save_hyperparameters(
            {"freeze_backbone": freeze_backbone, "lr": lr, "weight_decay": weight_decay}
        )
        self.backbone, self.head = backbone, head
        self.freeze_backbone, self.lr, self.weight_decay = freeze_backbone, lr, weight_decay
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

    def train(self, mode: bool = True) -> "L01Classifier":
        super().train(mode)
        if self.freeze_backbone:
            self.backbone.eval()
        return self

    def forward(self, inputs: Any) -> Tensor:
        """Scores of shape `(batch, num_classes)`."""
        return self.head(self.backbone(inputs))

    def on_train_start(self) -> None:
        if not self.head.is_fitted:  # as under the learning-rate finder, which drops all callbacks
            warnings.warn(
                "the head is not fitted, so the backbone gets no gradient: "
                "fit it first, with a short trainer.fit or with head.fit",
                stacklevel=2,
            )

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self.head.loss(self.backbone(batch[0]), batch[1])
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch[1]))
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
        return torch.optim.AdamW(trained, lr=self.lr, weight_decay=self.weight_decay)

    def configure_callbacks(self) -> list[pl.Callback]:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        refits = [callback for callback in callbacks if isinstance(callback, L01RefitCallback)]
        head = find_head(self, "head")
        if any(find_head(self, callback._target) is head for callback in refits):
            return []
        # Lightning drops the Trainer's callbacks of a type that is returned here, probes included.
        probes = [callback for callback in refits if type(callback) is L01RefitCallback]
        trains = not self.freeze_backbone
        return [L01RefitCallback(every_n_epochs=int(trains), borrow_statistics=trains), *probes]


def _drop_anchor(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    del state[f"{prefix}_anchor"]


def _supply_anchor(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state[f"{prefix}_anchor"] = module._anchor
