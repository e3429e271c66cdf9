"""The keys of a config, and the `Options` that they amount to."""

from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

import pytorch_lightning as pl
import torch
from jsonargparse import Namespace
from pytorch_lightning.cli import LRSchedulerTypeTuple

from torchl01.cli.config.parser import ConfigParser, refuse_blanks
from torchl01.cli.config.shipped import located
from torchl01.cli.options import PRETRAINED, DataOptions, LightningSections, ModelOptions, Options
from torchl01.heads.registry import check_head
from torchl01.lightning import L01RefitCallback
from torchl01.lightning.classifier import INTERIM_SHARE

_KEYS_OF_FLAGS = {
    "path": "data.root",
    **{name: f"data.{name}" for name in ("labels", "batch_size")},
    **{name: f"model.{name}" for name in ("backbone", "weights", "head", "image_size", "lr")},
    "epochs": "trainer.max_epochs",
}
_TOP_LEVEL_KEYS: dict[str, Any] = {
    "ckpt_path": Path,
    "output": Path,
    "split": Literal["train", "val", "test"],
    "sheet_size": int,
    "plain_csv": bool,
}
"""Each is the flag of its name."""
_FIXED_REFIT_OPTIONS = {"head", "name", "backbone", "batch_fn", "loader", "cache_features"}
_HELD_OUT_SHARE = 0.1
"""For Lightning to validate on while it trains."""


def options_of(command: str, flags: dict[str, Any], configs: list[str], keys: list[str]) -> Options:
    """Read the `configs` in order, then the arguments that set `keys`, and then the given flags."""
    parser = _parser(command)
    # Weights belong to a backbone, and epochs to one that is trained.
    implied = [f"--model.weights={PRETRAINED}"] if "backbone" in flags else []
    implied += ["--model.freeze_backbone=false"] if flags.get("epochs") else []
    overrides = [f"--{key}={flags[name]}" for name, key in _KEYS_OF_FLAGS.items() if name in flags]
    files = [f"--config={located(name)}" for name in configs]
    config = parser.parse_args([*files, *implied, *keys, *overrides])
    refuse_blanks(parser, config, but=("model.weights",))
    _check_values(config)
    if config.seed_everything is not False:
        seed = None if config.seed_everything is True else config.seed_everything
        pl.seed_everything(seed, workers=True, verbose=False)

    found = {name: config[name] for name in _TOP_LEVEL_KEYS if config[name] is not None}
    if "output" in found and (found["output"].suffix.lower() == ".csv") == (command == "fit"):
        del found["output"]  # It is another command's.
    found |= {each.name: config.data[each.name] for each in fields(DataOptions)}
    found |= {each.name: config.model[each.name] for each in fields(ModelOptions)}
    if "ckpt_path" in found | flags:  # That holds the backbone.
        found |= {"backbone": None, "weights": PRETRAINED, "image_size": None}
    found = {k: v.expanduser() if isinstance(v, Path) else v for k, v in found.items()}
    flags = {
        k: v for k, v in flags.items() if k not in _KEYS_OF_FLAGS or k in ("backbone", "labels")
    }
    found |= {"device": _device(config.trainer), **flags}
    found["path"] = found["root"] if config.data.source == "folder" else Path(config.data.source)

    trainer = config.trainer
    ends = trainer.max_epochs or trainer.max_steps > 0 or trainer.max_time or trainer.fast_dev_run
    if ends and not config.model.freeze_backbone:
        found["val_fraction"] = (
            _HELD_OUT_SHARE if found["val_fraction"] is None else found["val_fraction"]
        )
        if command == "fit":
            found["lightning"] = _lightning_sections(parser, config, flags.get("device"))
    elif found["weights"] is None and not config.model.freeze_backbone:
        raise ValueError("the backbone is untrained, and nothing trains it: set trainer.max_epochs")
    return Options(command=command, **found)


def _parser(command: str) -> ConfigParser:
    parser = ConfigParser(
        prog=f"torchl01 {command}",
        description="Each key of a config is also an option.",
        usage="%(prog)s [-c CONFIG] [--KEY VALUE ...]",
    )
    parser.add_argument(
        "--config", action="config", help="A YAML file, or a shipped config's name."
    )
    parser.add_argument("--seed_everything", type=bool | int, default=0, help="As in LightningCLI.")
    for name, kind in _TOP_LEVEL_KEYS.items():
        parser.add_argument(f"--{name}", type=kind | None, help="As without a config.")
    parser.add_class_arguments(ModelOptions, "model", instantiate=False)
    parser.add_class_arguments(DataOptions, "data", instantiate=False)
    parser.add_class_arguments(
        L01RefitCallback, "refit", instantiate=False, skip=set(_FIXED_REFIT_OPTIONS)
    )
    parser.add_lightning_class_args(pl.Trainer, "trainer")
    parser.add_optimizer_args((torch.optim.Optimizer,))
    parser.add_lr_scheduler_args(LRSchedulerTypeTuple)
    parser.set_defaults(
        {"refit.interim_share": INTERIM_SHARE, "trainer.enable_model_summary": False}
    )
    return parser


def _check_values(config: Namespace) -> None:
    check_head(config.model.head, config.model.head_options or {})
    for key, least in ("data.batch_size", 1), ("sheet_size", 0):
        if config[key] is not None and config[key] < least:
            raise ValueError(f"{key} must be at least {least}, not {config[key]}")
    if not 0 <= (config.data.val_fraction or 0) < 1:
        raise ValueError(f"data.val_fraction must be in [0, 1), not {config.data.val_fraction}")
    if not 0 <= config.data.noise <= 1:
        raise ValueError(f"data.noise must be between 0 and 1, not {config.data.noise}")
    if config.data.labels is not None and config.data.source != "folder":
        raise ValueError(f"data.labels is for your own data, not the source {config.data.source}")
    if (classes := config.model.classes) is not None and not 2 <= len(set(classes)) == len(classes):
        raise ValueError(f"model.classes must be two or more different names, not {classes}")
    if config.get("lr_scheduler") and not config.get("optimizer"):
        raise ValueError("lr_scheduler needs an optimizer")


def _device(trainer: Namespace) -> str | None:
    """Return the first of the Trainer's devices, or None to take whichever there is."""
    accelerator = trainer.accelerator
    if not isinstance(accelerator, str) or accelerator == "auto":
        return None
    if accelerator == "gpu":
        accelerator = "mps" if torch.backends.mps.is_available() else "cuda"
    if accelerator == "cuda" and isinstance(trainer.devices, list):
        return f"cuda:{trainer.devices[0]}"
    return accelerator


def _lightning_sections(
    parser: ConfigParser, config: Namespace, device: str | None
) -> LightningSections:
    """Build the Trainer's loggers and callbacks. A `device` overrides those of the config."""
    text, built = parser.dump(config, skip_none=False), parser.instantiate_classes(config)
    trainer = dict(vars(built.trainer))
    if device is not None:
        trainer |= {"accelerator": "auto", "devices": "auto"}
    plain = config.as_dict()
    return LightningSections(
        trainer=trainer,
        refit=built.refit.as_dict(),
        optimizer=plain.get("optimizer"),
        lr_scheduler=plain.get("lr_scheduler"),
        text=text,
    )
