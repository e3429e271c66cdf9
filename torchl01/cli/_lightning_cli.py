"""From arguments and configs to a model, its data and a Trainer."""

import os
import warnings
from pathlib import Path
from typing import Any, Literal

import pytorch_lightning as pl
from jsonargparse import Namespace
from pytorch_lightning.cli import ArgsType, LightningArgumentParser, LightningCLI

from torchl01.cli._config import ConfigParser, refuse_blanks
from torchl01.cli._fit_report import FitReport
from torchl01.cli._shipped import with_shipped_configs
from torchl01.lightning import L01RefitCallback
from torchl01.lightning.classifier import INTERIM_SHARE
from torchl01.vision._checkpoint import read_checkpoint
from torchl01.vision._data import DataOptions, ImageData
from torchl01.vision._sources import open_source
from torchl01.vision.classifier import ImageClassifier

# A frozen backbone has nothing to train. One step leads Lightning to validate and to save.
_ONE_STEP = {
    "max_epochs": 1,
    "min_epochs": None,
    "limit_train_batches": 1,
    "log_every_n_steps": 1,
    "check_val_every_n_epoch": 1,
    "val_check_interval": 1.0,
    "num_sanity_val_steps": 0,
}
_NO_TRAINING = {"callbacks": [], "logger": False, "enable_checkpointing": False}
_FIXED_REFIT_OPTIONS = {"head", "name", "backbone", "batch_fn", "loader", "cache_features"}


class ImageCLI(LightningCLI):
    """Builds ``model``, ``data`` and ``trainer`` for one command, and runs nothing."""

    model: ImageClassifier

    def __init__(self, command: str, summary: str, args: list[str]) -> None:
        self.command = command
        self._checkpoint: dict[str, Any] | None = None
        super().__init__(
            ImageClassifier,
            args=with_shipped_configs(args),
            run=False,
            seed_everything_default=0,
            parser_class=ConfigParser,
            parser_kwargs={
                "prog": f"torchl01 {command}",
                "description": summary,
                "usage": "%(prog)s [-c CONFIG] [--KEY VALUE ...]",
            },
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        self._add_command_arguments(parser)
        parser.add_lightning_class_args(ImageClassifier, "model")
        parser.add_class_arguments(DataOptions, "data")
        parser.add_class_arguments(
            L01RefitCallback, "refit", instantiate=False, skip=set(_FIXED_REFIT_OPTIONS)
        )
        parser.set_defaults({"refit.borrow_statistics": True, "refit.interim_share": INTERIM_SHARE})
        parser.add_lightning_class_args(pl.Trainer, "trainer")
        parser.set_defaults({"trainer.enable_model_summary": False})

    def _add_command_arguments(self, parser: LightningArgumentParser) -> None:
        def add(name: str, kind: Any, default: Any, text: str) -> None:
            parser.add_argument(f"--{name}", type=kind, default=default, help=text)

        purpose = "to resume from" if self.command == "fit" else "to use (required)"
        add("ckpt_path", str | None, None, f"Checkpoint {purpose}. It replaces the model options.")
        if self.command == "predict":
            add("images", str | None, None, "An image, or a folder; by default the test images.")
            add("output", str | None, None, "CSV file to write; by default predictions.csv.")
        if self.command == "audit":
            add("split", Literal["train", "val", "test"], "train", "Whose labels to check.")
            add("output", str | None, None, "CSV file to write; by default audit.csv.")
            add("sheet_size", int, 32, "Images on the contact sheet; 0 for no sheet.")
        if self.command in ("predict", "audit"):
            add("plain_csv", bool, False, "For programs: no byte-order mark, no apostrophes.")

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        # The base class warns when given arguments, but sys.argv must stay whole for DDP.
        self.config = parser.parse_args(args)  # type: ignore[arg-type]
        refuse_blanks(parser, self.config)

    def before_instantiate_classes(self) -> None:
        config = self.config
        if config.ckpt_path is not None:
            self._checkpoint = read_checkpoint(Path(config.ckpt_path).expanduser())
            config.model = Namespace(**self._checkpoint["hyper_parameters"])
            if self.command == "fit" and "optimizer_states" not in self._checkpoint:
                raise ValueError(f"{config.ckpt_path} holds only weights, so no run can resume it")
        elif self.command != "fit":
            raise ValueError(
                "give --ckpt_path, a checkpoint that torchl01 fit wrote" + self._or_path
            )
        elif config.model.classes is None:
            data = config.data
            if data.source == "folder" and data.root == "data" and not os.path.lexists(data.root):
                raise ValueError("give a PATH, or set data.root: the folder data does not exist")
            config.model.classes = open_source(data.source, data.root, labels=data.labels).classes()
        if self.command == "fit" and config.ckpt_path is None:
            _warn_of_a_blank_start(config)
        if self.command != "fit":
            self.save_config_callback = None

    @property
    def _or_path(self) -> str:
        return (
            "; or give a PATH and no config, which needs no model"
            if self.command == "audit"
            else ""
        )

    def instantiate_trainer(self, **kwargs: Any) -> pl.Trainer:
        options = self.config_init.trainer
        if self.command != "fit":
            # One process sees each image exactly once, which a padding sampler does not.
            first = options.devices[:1] if isinstance(options.devices, list) else 1
            single = {"devices": first, "num_nodes": 1, "strategy": "auto", "sync_batchnorm": False}
            return super().instantiate_trainer(**_NO_TRAINING, **single)

        refit = {**self.config_init.refit.as_dict(), "loader": "refit_dataloader"}
        if self.model.freeze_backbone:
            refit |= {"every_n_epochs": 0, "every_n_steps": 0, "on_bad_features": "raise"}
            refit["borrow_statistics"] = False
            kwargs |= _ONE_STEP
        given = options.callbacks or []
        own = L01RefitCallback(**refit)
        callbacks = [own, *(given if isinstance(given, list) else [given]), FitReport(own)]
        return super().instantiate_trainer(callbacks=callbacks, **kwargs)

    def after_instantiate_classes(self) -> None:
        self.data = ImageData(self.config_init.data, self.model.classes, self.model.preprocess)
        checkpoint, self._checkpoint = self._checkpoint, None
        if checkpoint is not None and self.command != "fit":
            self.model.load_state_dict(checkpoint["state_dict"])
            if not self.model.head.is_fitted:
                raise ValueError(f"the head in {self.config.ckpt_path} was never fitted")


def _warn_of_a_blank_start(config: Namespace) -> None:
    trainer = config.trainer
    ends = trainer.max_epochs or trainer.max_steps > 0 or trainer.max_time or trainer.fast_dev_run
    if config.model.weights is None and not ends and not config.model.freeze_backbone:
        message = (
            f"this trains an untrained {config.model.backbone} for 1000 epochs: set model.weights "
            "and trainer.max_epochs, or run torchl01 fit PATH for a head on a pretrained backbone"
        )
        warnings.warn(message, stacklevel=2)
