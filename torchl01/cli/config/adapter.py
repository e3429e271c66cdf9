"""Turns a config into the `Options` of `audit`, `predict`, `test` and `validate`.

Given a saved model in this form, they have defaults of their own, on which scripts rely:
they read one split, write fewer columns, and replace their own earlier result.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from jsonargparse import Namespace

from torchl01.backbones.extractor import RECIPE
from torchl01.cli.config.data_options import DataOptions
from torchl01.cli.config.lightning_cli import ConfigReader
from torchl01.cli.config.sources import Splits, open_source
from torchl01.cli.options import Options
from torchl01.files.rows import Rows
from torchl01.lightning.loaders.samplers import allowed_batches

_TRAINING_KEYS = (
    "model",
    "refit",
    "trainer",
    "optimizer",
    "lr_scheduler",
    "data.augment",
    "data.num_workers",
)
_USED_TRAINER_KEYS = ("accelerator", "devices", "precision", "enable_progress_bar")
_BATCH_LIMITS = {"test": "limit_test_batches", "validate": "limit_val_batches"}


def apply_config(options: Options, summary: str) -> Options:
    """Parse `options.config_args`, and return the options that they amount to."""
    command, reader = options.command, ConfigReader(options, summary)
    config = reader.config
    data = DataOptions(**config.data.as_dict())
    if config.ckpt_path is None and command == "audit" and config.model.weights is not None:
        return _audit_on_pretrained_backbone(reader, _with_shared_keys(options, config, data), data)
    if config.ckpt_path is None:
        message = "give --ckpt_path, a checkpoint that torchl01 fit wrote"
        if command == "audit":
            message += "; or pretrained --weights; or a PATH and no config"
        raise ValueError(message)
    used = [f"trainer.{key}" for key in (*_USED_TRAINER_KEYS, _BATCH_LIMITS.get(command))]
    reader.warn_of_unused(
        _TRAINING_KEYS, f"on {command}, which only runs the saved model", but=used
    )

    options = replace(
        _with_shared_keys(options, config, data), ckpt_path=Path(config.ckpt_path).expanduser()
    )
    if command in _BATCH_LIMITS:
        split = "val" if command == "validate" else options.split or "test"
        limit = config.trainer.fast_dev_run or config.trainer[_BATCH_LIMITS[command]]
        read_rows = partial(_read_split, data, options, split, limit)
        return replace(
            options,
            split=split,
            read_rows=read_rows,
            metric="val_acc" if command == "validate" else "test_acc",
        )

    options = replace(options, replaces_output=True)
    if command == "audit":
        return replace(
            options,
            read_rows=partial(_read_split, data, options, config.split, None),
            # The head may have memorised its training labels, and can judge only others.
            judge="saved label model" if config.split == "train" else "saved head",
            column_limit=5,
        )
    if config.images is None:
        return replace(
            options, read_rows=partial(_read_split, data, options, "test", None), column_limit=3
        )
    return replace(options, path=Path(config.images).expanduser(), column_limit=3)


def _with_shared_keys(options: Options, config: Namespace, data: DataOptions) -> Options:
    """Take over the keys that mean what an option without a config means."""
    sheet_size = config.get("sheet_size", options.sheet_size)
    if sheet_size < 0:
        raise ValueError(f"--sheet_size must be 0 or more, not {sheet_size}")
    return replace(
        options,
        path=Path(data.root).expanduser() if data.source == "folder" else Path(data.source),
        output=None if config.get("output") is None else Path(config.output).expanduser(),
        plain_csv=config.get("plain_csv", False),
        sheet_size=sheet_size,
        batch_size=data.batch_size,
        device=options.device or _device(config.trainer),
        autocast=_autocast(config.trainer.precision),
        progress=config.trainer.enable_progress_bar is not False,
    )


def _audit_on_pretrained_backbone(
    reader: ConfigReader, options: Options, data: DataOptions
) -> Options:
    """Audit as without a config, on the features of the backbone that the config names."""
    model = reader.config.model
    used = [f"model.{key}" for key in ("backbone", "weights", *RECIPE)]
    used += [f"trainer.{key}" for key in _USED_TRAINER_KEYS]
    reader.warn_of_unused(_TRAINING_KEYS, "on audit, which trains nothing", but=used)
    return replace(
        options,
        backbone=model.backbone,
        weights=model.weights,
        image_size=model.image_size,
        recipe={key: model[key] for key in RECIPE},
        read_rows=partial(_read_split, data, options, reader.config.split, None),
    )


def _read_split(
    data: DataOptions,
    options: Options,
    split: str,
    batch_limit: int | float | None,
    classes: list[str] | None,
) -> Rows:
    """Return one split's rows, or as many as a Trainer's limit on batches allows."""
    source = open_source(data, options)
    source.download()
    splits = Splits(source, data, classes or source.classes())
    if options.command == "validate":
        rows = splits.validation()
        if not len(rows):
            raise ValueError(
                "there are no validation images: add a val folder or raise val_fraction"
            )
        rows.splits = ["val"] * len(rows)
    else:
        rows = splits.whole(split)
    if batch_limit is None:
        return rows
    batches = allowed_batches(batch_limit, math.ceil(len(rows) / data.batch_size)) or 0
    return rows.subset(list(range(min(batches * data.batch_size, len(rows)))))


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


def _autocast(precision: object) -> torch.dtype | None:
    """Return the lower precision that a Trainer's setting such as "bf16-mixed" asks for."""
    if str(precision).startswith("bf16"):
        return torch.bfloat16
    return torch.float16 if str(precision).startswith("16") else None
