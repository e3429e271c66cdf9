"""A LightningModule made of a backbone and a 0/1-loss head."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torchl01 import compat
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.registry import AnyHead
from torchl01.lightning import batches
from torchl01.lightning.both_packages import LightningModule
from torchl01.lightning.callback import L01RefitCallback
from torchl01.lightning.internals import attached_trainer
from torchl01.lightning.lookup import find_head
from torchl01.lightning.metrics import HeadAccuracy, count_hits, rows_before_padding
from torchl01.training.loss import L01Loss

INTERIM_SHARE = 0.2
"""A pass over so many rows costs a fifteenth of a training epoch."""
_LOSS_KEY = "torchl01_loss"
_POOLS_KEY = "_pools_tokens"


class L01Classifier(batches.RefitHooks, LightningModule):
    """A backbone that is trained by `L01Loss`, or frozen, under a head that is refitted.

    Batches are `(inputs, labels, ...)` or dicts. It logs `train_loss`, `val_acc` and `test_acc`,
    and adds an `L01RefitCallback` unless the Trainer has one for its head. With a multi-label head,
    whose backbone must be frozen, `_f1` and `_map` take the place of `_acc`.

    Args:
        backbone: Maps a batch of inputs to `head.in_features` features. They may be maps or tokens,
            which are averaged, and in a tuple, a dict or a Hugging Face output.
        head: Any torchl01 head.
        freeze_backbone: Keep the backbone in eval mode, without gradients, and fit only the head.
        lr: AdamW's learning rate. Override `configure_optimizers` for another optimiser.
        weight_decay: AdamW's weight decay.
        lr_schedule: "cosine" lowers the learning rate to 0 over a run of known length.
        augment: Maps a training batch's `(inputs, labels)` to new ones, as torchvision's v2
            transforms do; the labels may become probabilities. Refits do not see it.
    """

    # Private names begin with _l01_, so that a subclass's own cannot collide with them.
    _l01_row_labels = False
    """Whether the step that is running has one label a row."""
    _l01_pools_tokens = False
    """Whether such a step has met a tensor of tokens. Until then, each token is scored."""

    def __init__(
        self,
        backbone: nn.Module,
        head: AnyHead,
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
        has_tags = not isinstance(find_head(self, "head"), SingleLabelHead)
        if freeze_backbone:
            backbone.requires_grad_(False).eval()
        self._anchor: nn.Parameter | None = None
        if not any(parameter.requires_grad for parameter in backbone.parameters()):
            # DDP refuses a model with nothing to train, and without optimiser steps Lightning
            # saves no checkpoint. This empty parameter satisfies both, and is never saved.
            self._anchor = nn.Parameter(torch.zeros(0))
            self.register_state_dict_post_hook(_drop_anchor)
            self.register_load_state_dict_pre_hook(_supply_anchor)
        elif has_tags:
            raise ValueError(
                "L01Loss cannot train a backbone on tags: pass freeze_backbone=True, or train it "
                "in a module of your own and give the head to an L01RefitCallback"
            )

    @property
    def l01_loss(self) -> L01Loss | None:
        """The training loss; None for tags. Checkpoints hold its state, the state dict does not."""
        head, loss = find_head(self, "head"), vars(self).get("_l01_loss")
        if not isinstance(head, SingleLabelHead):
            return None
        if loss is None or loss.head is not head:
            with torch.inference_mode(False):
                loss = vars(self)["_l01_loss"] = L01Loss(head)
        return loss

    def train(self, mode: bool = True) -> "L01Classifier":
        super().train(mode)
        if self.freeze_backbone:
            self.backbone.eval()
        return self

    def forward(self, inputs: Any) -> Tensor:
        """Scores of shape `(batch, num_classes)`."""
        return self.head(self._l01_features(inputs))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, labels = self._l01_split(batch)
        if self._l01_augment is not None:
            inputs, labels = self._l01_augment(inputs, labels)
        features = self._l01_run(self._l01_features, inputs, labels)
        if self.l01_loss is None:
            logits = self.head(features)
            loss = binary_cross_entropy_with_logits(logits, labels.to(logits).view_as(logits))
        else:
            loss = self.l01_loss(features, labels)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(labels))
        return loss if self._anchor is None else loss + self._anchor.sum()

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._l01_score("val", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._l01_score("test", batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """The labels of a batch, which may be the inputs alone."""
        inputs = batch[0] if isinstance(batch, list | tuple) else batch
        if isinstance(batch, list | tuple | Mapping):
            with contextlib.suppress(TypeError, LookupError, ValueError):  # It has no labels.
                inputs = self.inputs_and_labels(batch)[0]
        if not self.head.is_fitted:
            raise RuntimeError(
                "the head is not fitted: call trainer.fit or load a checkpoint first"
            )
        return self.head.predict(self._l01_features(inputs))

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
        """Add a refit callback, unless the Trainer has one for this head."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        refits = [callback for callback in callbacks if isinstance(callback, L01RefitCallback)]
        head = find_head(self, "head")
        if any(find_head(self, callback._target) is head for callback in refits):
            return []
        # Lightning drops the Trainer's callbacks of a type that is returned here, probes included.
        probes = [callback for callback in refits if type(callback) is L01RefitCallback]
        trains = not self.freeze_backbone
        own = L01RefitCallback(every_n_epochs=1 if trains else 0, interim_share=INTERIM_SHARE)
        return [own, *probes]

    # Saving and restoring

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._l01_pools_tokens:  # The state may be an averaged copy's, which has run no step.
            checkpoint["state_dict"][_POOLS_KEY] = torch.tensor(True, device="cpu")
        if self._anchor is None and self.l01_loss is not None:
            checkpoint[_LOSS_KEY] = self.l01_loss.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Without a saved state that suits the head, the loss starts afresh from the head."""
        loss, saved = self.l01_loss, checkpoint.get(_LOSS_KEY)
        if loss is None:
            return
        if saved is None or saved["layer.weight"].shape != loss.layer.weight.shape:
            saved = L01Loss(loss.head).state_dict()
        loss.load_state_dict(saved)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        if self._l01_pools_tokens:
            destination[prefix + _POOLS_KEY] = torch.tensor(True, device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Load each part whether it was saved with torch.compile around it or without."""
        if state_dict.pop(prefix + _POOLS_KEY, None) is not None:
            self._l01_pools_tokens = True
        own = {key.replace("_orig_mod.", ""): key for key in self.state_dict(prefix=prefix)}
        for key in [key for key in state_dict if key.startswith(prefix)]:
            state_dict[own.get(key.replace("_orig_mod.", ""), key)] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(compat.upgrade_classifier(state))

    # Helpers of the steps

    def _l01_split(self, batch: Any) -> tuple[Any, Tensor]:
        inputs, labels = self.inputs_and_labels(batch)
        return inputs, batches.label_tensor(labels, self.device)

    def _l01_run(self, model: Callable[[Any], Tensor], inputs: Any, labels: Tensor) -> Tensor:
        """Call `model`, with a note for `_l01_features` of whether the labels are one a row."""
        is_wide = labels.is_floating_point() or self.l01_loss is None
        self._l01_row_labels = labels.ndim == 1 or (
            is_wide and labels.shape[1:] == (self.head.num_classes,)
        )
        try:
            return model(inputs)
        finally:
            self._l01_row_labels = False

    def _l01_features(self, inputs: Any) -> Tensor:
        """Return the backbone's features. Tokens are pooled unless each has its own label."""
        output = batches.run_backbone(self.backbone, inputs, batches.ADVICE_FOR_CLASSIFIER)
        if batches.is_sequence_of_rows(output, self.head.in_features):
            if not (self._l01_row_labels or self._l01_pools_tokens):
                return output
            self._l01_pools_tokens = True
        return batches.features_of(output, inputs, self.head.in_features)

    def _l01_score(self, stage: str, batch: Any, number: int, loader: int) -> None:
        """Add a batch to a stage's metrics, without the rows that only pad the ranks."""
        head, (inputs, labels) = find_head(self, "head"), self._l01_split(batch)
        scores = self._l01_run(self, inputs, labels)
        real = rows_before_padding(attached_trainer(self), loader, number, len(labels))
        counts = count_hits(head, scores[:real], labels[:real])
        metrics = vars(self).setdefault("_l01_metrics", {})
        figures = (
            {"acc": "top1"} if isinstance(head, SingleLabelHead) else {"f1": "f1", "map": "map"}
        )
        for suffix, figure in figures.items():
            name = f"{stage}_{suffix}"
            if (name, loader) not in metrics:
                metrics[name, loader] = HeadAccuracy(head, figure)
            metric = metrics[name, loader].to(scores.device)
            metric.update(counts)
            shown = stage == "val"
            self.log(name, metric, prog_bar=shown, batch_size=len(labels), metric_attribute=name)


def _drop_anchor(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    del state[f"{prefix}_anchor"]


def _supply_anchor(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state[f"{prefix}_anchor"] = module._anchor
