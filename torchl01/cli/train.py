"""`torchl01 fit` with a config: train the backbone and the head under a Lightning Trainer."""

import os
import warnings
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from jsonargparse import Namespace
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchl01.cli import outputs
from torchl01.cli.config.data_module import ImageData
from torchl01.cli.config.data_options import DataOptions
from torchl01.cli.config.lightning_cli import ConfigReader
from torchl01.cli.config.report import FitReport
from torchl01.cli.config.sources import Splits, open_source
from torchl01.cli.devices import choose_device
from torchl01.cli.fit import MODEL_SUFFIXES, print_saved
from torchl01.cli.options import Options
from torchl01.lightning.callback import L01RefitCallback
from torchl01.vision.checkpoint import read_checkpoint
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


def run(options: Options) -> None:
    """Train, and say where the checkpoints are."""
    output = None
    if options.output is not None:
        output = outputs.checked(options.output, MODEL_SUFFIXES)
    try:
        cli = TrainingCLI(options)
        with warnings.catch_warnings():
            if cli.model.freeze_backbone:
                warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")
            cli.trainer.fit(
                cli.model, datamodule=cli.data, ckpt_path=cli.config.ckpt_path, weights_only=True
            )
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
    paths: list[Path | str] = [
        getattr(saver, "best_model_path", "") for saver in cli.trainer.checkpoint_callbacks
    ]
    if output is not None:
        cli.trainer.save_checkpoint(output)
        paths = [output]
    if cli.trainer.is_global_zero:
        for path in filter(None, paths):
            print_saved(path, "NEW_IMAGES")


class TrainingCLI(ConfigReader):
    """Builds the `model`, its `data` and the `trainer` that a config describes."""

    model: ImageClassifier

    def __init__(self, options: Options) -> None:
        super().__init__(options, "train a classifier")

    def before_instantiate_classes(self) -> None:
        """Complete the config: the model of a checkpoint, or the classes of the data."""
        config = self.config
        self._data_options = DataOptions(**config.data.as_dict())
        self._source = open_source(self._data_options, self.options)
        if self.options.device is not None:
            device = choose_device(self.options.device)
            config.trainer.accelerator = device.type
            config.trainer.devices = (
                [device.index] if device.type == "cuda" and device.index is not None else 1
            )
        elif config.trainer.accelerator == "auto" and choose_device(None).type == "cpu":
            config.trainer.accelerator = "cpu"  # Lightning would take a GPU that cannot run.
        if config.ckpt_path is not None:
            checkpoint = read_checkpoint(Path(config.ckpt_path).expanduser())
            if "optimizer_states" not in checkpoint:
                raise ValueError(f"{config.ckpt_path} holds only weights, so no run can resume it")
            saved = Namespace(**checkpoint["hyper_parameters"])
            same = [
                f"model.{key}" for key, value in saved.items() if config.model.get(key) == value
            ]
            self.warn_of_unused(("model",), "beside --ckpt_path, which holds the model", but=same)
            config.model = saved
        else:
            if config.model.classes is None:
                data = self._data_options
                if data.source == "folder" and data.root == "data" and not os.path.lexists("data"):
                    raise ValueError(
                        "give a PATH, or set data.root: the folder data does not exist"
                    )
                config.model.classes = self._source.classes()
            self._warn_of_random_weights()
        if config.model.freeze_backbone:
            unused = (
                *(f"trainer.{key}" for key in _ONE_STEP),
                "refit.every_n",
                "model.lr",
                "model.weight_decay",
            )
            self.warn_of_unused(unused, "while the backbone is frozen")

    def instantiate_classes(self) -> None:
        LightningCLI.instantiate_classes(self)
        self.data = ImageData(
            Splits(self._source, self._data_options, self.model.classes), self.model.preprocess
        )

    def instantiate_trainer(self, **kwargs: Any) -> pl.Trainer:
        refit = {**self.config_init.refit.as_dict(), "loader": "refit_dataloader"}
        if self.model.freeze_backbone:
            refit |= {
                "every_n_epochs": 0,
                "every_n_steps": 0,
                "on_bad_features": "raise",
                "borrow_statistics": False,
            }
            kwargs |= _ONE_STEP
        given = self.config_init.trainer.callbacks or []
        own = L01RefitCallback(**refit)
        callbacks = [own, *(given if isinstance(given, list) else [given]), FitReport(own)]
        return super().instantiate_trainer(callbacks=callbacks, **kwargs)

    def _warn_of_random_weights(self) -> None:
        """Without a config a backbone is pretrained, so a user may expect that here too."""
        model, trainer = self.config.model, self.config.trainer
        if model.weights is not None:
            return
        ends = (
            trainer.max_epochs or trainer.max_steps > 0 or trainer.max_time or trainer.fast_dev_run
        )
        if not ends and not model.freeze_backbone:
            message = (
                f"this trains an untrained {model.backbone} for 1000 epochs: set model.weights and "
                "trainer.max_epochs, or run torchl01 fit PATH for a head on a pretrained backbone"
            )
            warnings.warn(message, stacklevel=2)
        elif "model.backbone" in self.given_keys and "model.weights" not in self.given_keys:
            message = (
                f"{model.backbone} starts from random weights, since the config names none: add "
                "--weights DEFAULT for pretrained ones"
            )
            warnings.warn(message, stacklevel=2)
