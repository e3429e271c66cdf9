"""Training the backbone through the head in Lightning, for `fit` with --epochs or a config."""

import contextlib
import hashlib
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchl01.audit.audit import Audit
from torchl01.backbones.extractor import Extractor
from torchl01.cli.cache import cache_folder, digest_of, key_of
from torchl01.cli.fine_tuning import FineTuner
from torchl01.cli.image_data import ImageData
from torchl01.cli.options import Options
from torchl01.cli.outputs import free_names
from torchl01.cli.printing import say
from torchl01.files.pictures import source_of
from torchl01.files.rows import Rows
from torchl01.files.writing import write_whole
from torchl01.heads.base import SingleLabelHead
from torchl01.lightning import L01RefitCallback
from torchl01.lightning.classifier import INTERIM_SHARE
from torchl01.solver.result import FitWarning
from torchl01.vision.checkpoint import check_format, read_saved

SPAWNED_RANKS = "ddp_spawn_find_unused_parameters_true"
"""They only train. Under Lightning's plain DDP each would read the data too."""
_MAX_GRADIENT_NORM = 1.0
"""For fine-tuning: the usual limit for ViTs, and no harm to others."""


def is_first_rank() -> bool:
    """Whether this process is not a further one that Lightning, torchrun or a cluster started."""
    return vars(rank_zero_only)["rank"] == 0


def as_resumed(options: Options) -> Options:
    """A config resumes the run that `--ckpt_path` is of, with that run's head and optimiser."""
    if options.lightning is None or options.ckpt_path is None:
        return options
    checkpoint = read_saved(options.ckpt_path)
    check_format(checkpoint, options.ckpt_path)
    if "optimizer_states" not in checkpoint:  # Then it only gives the backbone.
        return options
    saved = checkpoint["hyper_parameters"]
    names = "classes", "head", "head_options", "lr", "weight_decay"
    return replace(
        options,
        **{name: saved.get(name) for name in names},
        lr_schedule=None if saved.get("fine_tunes") else saved.get("lr_schedule", "constant"),
        lightning=replace(options.lightning, resumes=True),
    )


def train(
    rows: Rows,
    chosen: list[int],
    classes: list[str],
    extractor: Extractor,
    head: SingleLabelHead,
    options: Options,
    *,
    device: torch.device,
) -> Audit | None:
    """Train the extractor's network and fit the head on it, in place.

    Every rank must call this. The first one's rows are `chosen`, and it gets the run's audit.
    """
    sections, model = options.lightning, FineTuner(extractor, head, classes, options)
    data = ImageData(rows, chosen, classes, extractor.preprocess, options)
    with tempfile.TemporaryDirectory() as folder, torch.random.fork_rng(devices=[]):
        outcome, unfinished = Path(folder, "outcome.pt"), None
        start = options.ckpt_path if sections and sections.resumes else None
        if sections is None:  # A config has its own seed and checkpoints.
            torch.manual_seed(0)
            recipe = (options.epochs, options.head, model.lr, data.batch_size, classes)
            unfinished = None if options.no_cache else _checkpoint_path(data, extractor, recipe)
            start = _resumable(unfinished)
        own_refit = {"interim_share": INTERIM_SHARE, "on_bad_features": "raise"}
        refit = L01RefitCallback(
            loader="refit_dataloader", **(sections.refit if sections else own_refit)
        )
        keeper = _Keeper(refit, unfinished, outcome, config=sections.text if sections else None)
        if is_first_rank():
            verb = "Fine-tuning" if options.weights is not None else "Training an untrained"
            say(f"{verb} {extractor.name}")
        try:
            trainer = _trainer(options, device, [refit, keeper], clips=model.fine_tunes)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # The last fit's status is printed.
                trainer.fit(model, datamodule=data, ckpt_path=start, weights_only=True)
        except MisconfigurationException as error:
            raise ValueError(str(error)) from error
        if not is_first_rank():
            return None
        if not outcome.exists():
            raise ValueError("the run took no step: raise trainer.max_epochs")
        head.last_fit, audit = torch.load(outcome, map_location="cpu", weights_only=False)
    if unfinished is not None:
        with contextlib.suppress(OSError):
            unfinished.unlink()
    for saver in trainer.checkpoint_callbacks:
        if path := getattr(saver, "best_model_path", ""):
            say(f"Saved the run's checkpoint to {path}")
    extractor.network.float().cpu().eval()
    head.cpu()
    return audit


def _trainer(
    options: Options, device: torch.device, callbacks: list[pl.Callback], *, clips: bool
) -> pl.Trainer:
    """Set up a Trainer by a config's section, or else one that leaves no files."""
    settings: dict[str, Any] = {
        "max_epochs": options.epochs,
        "logger": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "limit_val_batches": 0,
        "plugins": [LightningEnvironment()],  # A cluster's job is not ours to rearrange.
    }
    if options.lightning is not None:
        settings = dict(options.lightning.trainer)
    if settings.get("accelerator", "auto") == "auto":  # It would take a GPU that cannot run.
        chosen = placement(device, every_gpu=options.device in (None, "cuda"))
        settings |= {
            key: value for key, value in chosen.items() if settings.get(key, "auto") == "auto"
        }
    if clips and settings.get("gradient_clip_val") is None:
        settings["gradient_clip_val"] = _MAX_GRADIENT_NORM
    given = settings.pop("callbacks", None) or []
    return pl.Trainer(
        callbacks=callbacks + (given if isinstance(given, list) else [given]), **settings
    )


def placement(device: torch.device, *, every_gpu: bool) -> dict[str, Any]:
    """Return the Trainer's arguments for this device, or for all GPUs."""
    if device.type != "cuda":
        return {"accelerator": device.type, "devices": 1}
    if every_gpu and torch.cuda.device_count() > 1:
        return {"accelerator": "cuda", "devices": -1, "strategy": SPAWNED_RANKS}
    return {"accelerator": "cuda", "devices": [device.index or 0]}


def _checkpoint_path(data: ImageData, extractor: Extractor, recipe: tuple[Any, ...]) -> Path:
    """Name a run by all that decides it, so that only the same command on the same data resumes."""
    chosen, labels = data.parts["train"]
    digest = hashlib.sha256(repr((digest_of(extractor), recipe, labels.tolist())).encode())
    for row in chosen:
        digest.update(key_of(source_of(data.rows, row)))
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


class _Keeper(pl.Callback):
    """Saves the config, the run after each epoch but the last, and what a rank cannot return."""

    def __init__(
        self, refit: L01RefitCallback, unfinished: Path | None, outcome: Path, *, config: str | None
    ) -> None:
        self.refit, self.unfinished, self.outcome, self.config = refit, unfinished, outcome, config
        self.seed = torch.initial_seed()

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        text = self.config
        if text is not None and (folder := trainer.log_dir) and trainer.is_global_zero:
            Path(folder).mkdir(parents=True, exist_ok=True)
            names = free_names(Path(folder, "config.yaml"))
            write_whole(names, lambda file: file.write_text(text, "utf-8"))

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # So that a resumed run does not repeat the first epochs' order and crops.
        torch.manual_seed(hash((self.seed, trainer.current_epoch, trainer.global_rank)))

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
