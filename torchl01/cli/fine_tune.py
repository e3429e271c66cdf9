"""`torchl01 fit --epochs N`: fine-tune the backbone through the head, in Lightning."""

import contextlib
import hashlib
import os
import tempfile
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch.utils.data import DataLoader

from torchl01.audit.audit import Audit
from torchl01.backbones.extractor import Extractor
from torchl01.cli.cache import cache_folder, digest_of, key_of
from torchl01.cli.image_loader import ImageDataset, image_loader
from torchl01.cli.options import Options
from torchl01.cli.printing import say
from torchl01.files.pictures import source_of
from torchl01.files.rows import Rows
from torchl01.heads.base import Head
from torchl01.lightning import L01RefitCallback
from torchl01.lightning.classifier import INTERIM_SHARE
from torchl01.vision.checkpoint import read_saved
from torchl01.vision.fine_tuning import FineTuner


@dataclass(frozen=True)
class RunSettings:
    batch_size: int = 32
    """On each device: enough for BatchNorm, and small sets still get many steps."""
    max_workers: int = 8
    """For each GPU. On a CPU they would only take cores from the network."""
    max_gradient_norm: float = 1.0
    """The usual limit for ViTs, and no harm to others."""


_SETTINGS = RunSettings()
SPAWNED_RANKS = "ddp_spawn_find_unused_parameters_true"
"""They only train. Lightning's plain DDP would run the whole command in each."""


def fine_tune(
    rows: Rows,
    chosen: list[int],
    classes: list[str],
    extractor: Extractor,
    head: Head,
    options: Options,
    *,
    device: torch.device,
) -> Audit:
    """Train the extractor's network and fit the head on it, in place. Return the run's audit."""
    model = FineTuner(extractor.network, head, lr=options.lr)
    images = partial(ImageDataset, rows, chosen, classes, extractor.preprocess)
    data = _Images(
        images(augment=True), images(augment=False), options.batch_size or _SETTINGS.batch_size
    )
    with tempfile.TemporaryDirectory() as folder, torch.random.fork_rng(devices=[]):
        outcome, unfinished = Path(folder, "outcome.pt"), None
        if not options.no_cache:
            recipe = (options.epochs, options.head, model.lr, data.batch_size, classes)
            unfinished = _checkpoint_path(data.plain, extractor, recipe)
        refit = L01RefitCallback(
            loader="refit_dataloader", interim_share=INTERIM_SHARE, on_bad_features="raise"
        )
        trainer = pl.Trainer(
            max_epochs=options.epochs,
            callbacks=[refit, _Keeper(refit, unfinished, outcome)],
            gradient_clip_val=_SETTINGS.max_gradient_norm,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=options.progress,
            limit_val_batches=0,
            plugins=[LightningEnvironment()],  # A cluster's job is not ours to rearrange.
            **placement(device, every_gpu=options.device in (None, "cuda")),
        )
        say(f"Fine-tuning {extractor.name}: {options.epochs} epochs, learning rate {model.lr:g}")
        torch.manual_seed(0)
        trainer.fit(model, datamodule=data, ckpt_path=_resumable(unfinished), weights_only=True)
        head.last_fit, audit = torch.load(outcome, map_location="cpu", weights_only=False)
    if unfinished is not None:
        with contextlib.suppress(OSError):
            unfinished.unlink()
    model.cpu().eval()
    return audit


def placement(device: torch.device, *, every_gpu: bool) -> dict[str, Any]:
    """Return the Trainer's arguments for this device, or for all GPUs."""
    if device.type != "cuda":
        return {"accelerator": device.type, "devices": 1}
    if every_gpu and torch.cuda.device_count() > 1:
        return {"accelerator": "cuda", "devices": -1, "strategy": SPAWNED_RANKS}
    return {"accelerator": "cuda", "devices": [device.index or 0]}


def _checkpoint_path(images: ImageDataset, extractor: Extractor, recipe: tuple[Any, ...]) -> Path:
    """Name a run by all that decides it, so that only the same command on the same data resumes."""
    digest = hashlib.sha256(repr((digest_of(extractor), recipe, images.labels.tolist())).encode())
    for row in images.chosen:
        digest.update(key_of(source_of(images.rows, row)))
    return cache_folder() / f"unfinished-{digest.hexdigest()[:16]}.ckpt"


def _resumable(path: Path | None) -> Path | None:
    """Return the path if an interrupted run left a whole checkpoint there."""
    if path is None or not path.is_file():
        return None
    try:
        epoch = read_saved(path)["epoch"]
    except ValueError as error:
        warnings.warn(f"starting afresh, since {error}", stacklevel=2)
        return None
    say(f"Resuming an interrupted run after epoch {epoch + 1}")
    return path


class _Images(pl.LightningDataModule):
    def __init__(self, augmented: ImageDataset, plain: ImageDataset, batch_size: int) -> None:
        super().__init__()
        self.augmented, self.plain, self.batch_size = augmented, plain, batch_size

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.augmented, training=True)

    def refit_dataloader(self) -> DataLoader[Any]:
        return self._plain_loader

    @cached_property
    def _plain_loader(self) -> DataLoader[Any]:
        """One for all refits, so that its workers last."""
        return self._loader(self.plain, training=False)

    def _loader(self, images: ImageDataset, *, training: bool) -> DataLoader[Any]:
        trainer, workers = self.trainer, 0
        if trainer is not None and trainer.strategy.root_device.type == "cuda":
            workers = min((os.cpu_count() or 1) // trainer.world_size, _SETTINGS.max_workers)
        return image_loader(
            images, trainer, batch_size=self.batch_size, num_workers=workers, training=training
        )


class _Keeper(pl.Callback):
    """Saves the run after each epoch but the last, and then what a spawned rank cannot return."""

    def __init__(self, refit: L01RefitCallback, unfinished: Path | None, outcome: Path) -> None:
        self.refit, self.unfinished, self.outcome = refit, unfinished, outcome

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # So that a resumed run does not repeat the first epochs' order and crops.
        torch.manual_seed(trainer.current_epoch * trainer.world_size + trainer.global_rank)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self.unfinished is not None and trainer.current_epoch + 1 != trainer.max_epochs:
            try:
                trainer.save_checkpoint(self.unfinished)
            except OSError as error:
                warnings.warn(f"this run cannot be resumed if it stops: {error}", stacklevel=2)
                trainer.strategy.barrier()  # The one that the other ranks are waiting at.

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            torch.save((self.refit.head.last_fit, self.refit.audit()), self.outcome)
