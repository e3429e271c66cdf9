"""The part of a Lightning checkpoint that belongs to ``ImageClassifier``."""

from pathlib import Path
from typing import Any

import torch

FORMAT_KEY = "torchl01_image_classifier_format"
FORMAT_VERSION = 1


def check_format(checkpoint: Any, name: object = "the checkpoint") -> None:
    """Refuse anything but an ``ImageClassifier`` checkpoint that this release can read."""
    if not isinstance(checkpoint, dict) or FORMAT_KEY not in checkpoint:
        raise ValueError(f"{name} was not written by torchl01 fit")
    if checkpoint[FORMAT_KEY] > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format {checkpoint[FORMAT_KEY]}, and this torchl01 reads up to "
            f"{FORMAT_VERSION}; upgrade torchl01"
        )


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a checkpoint onto the CPU, without running any code that it may hold."""
    if not path.is_file():
        raise FileNotFoundError(f"the checkpoint {path} is not a file")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # Unpickling foreign bytes can fail with any type.
        raise ValueError(f"{path} is truncated, or is not a checkpoint") from error
    check_format(checkpoint, path)
    return checkpoint
