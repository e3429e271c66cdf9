"""Turns a config into the `Options` of `audit`, `predict`, `test` and `validate`.

With a config, or without a PATH, these commands have defaults of their own, on which scripts rely:
they read one split, write fewer columns, and replace their own earlier result.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from jsonargparse import Namespace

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
    if config.ckpt_path is None:
        message = "give --ckpt_path, a checkpoint that torchl01 fit wrote"
        if command == "audit":
            message += "; or give a PATH and no config, which needs no model"
        raise ValueError(message)
    used = [f"trainer.{key}" for key in (*_USED_TRAINER_KEYS, _BATCH_LIMITS.get(command))]
    reader.warn_of_unused(
        _TRAINING_KEYS, f"on {command}, which only runs the saved model", but=used
    )

    data = DataOptions(**config.data.as_dict())
    options = replace(
        options,
        path=Path(data.root).expanduser() if data.source == "folder" else Path(data.source),
        ckpt_path=Path(config.ckpt_path).expanduser(),
        batch_size=data.batch_size,
        device=options.device or _device(config.trainer),
        autocast=_autocast(config.trainer.precision),
        progress=config.trainer.enable_progress_bar is not False,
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

    output = None if config.output is None else Path(config.output).expanduser()
    options = replace(options, output=output, plain_csv=config.plain_csv, replaces_output=True)
    if command == "audit":
        if config.sheet_size < 0:
            raise ValueError(f"--sheet_size must be 0 or more, not {config.sheet_size}")
        return replace(
            options,
            read_rows=partial(_read_split, data, options, config.split, None),
            # The head may have memorised its training labels, and can judge only others.
            judge="label model" if config.split == "train" else "head",
            sheet_size=config.sheet_size,
            columns=5,
        )
    if config.images is None:
        return replace(
            options, read_rows=partial(_read_split, data, options, "test", None), columns=3
        )
    return replace(options, path=Path(config.images).expanduser(), columns=3)


def _read_split(
    data: DataOptions,
    options: Options,
    split: str,
    batch_limit: int | float | None,
    classes: list[str],
) -> Rows:
    """Return one split's rows, or as many as a Trainer's limit on batches allows."""
    splits = Splits(open_source(data, options), data, classes)
    splits.source.download()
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
