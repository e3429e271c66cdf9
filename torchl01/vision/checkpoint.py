"""The formats of what ``torchl01 fit`` saves: models of images, of texts and of embeddings."""

from pathlib import Path
from typing import Any

import torch

FORMAT_KEY = "torchl01_image_classifier_format"
FORMAT_VERSION = 2
"""Format 1 had no `crop_mode`."""
EMBEDDINGS_KEY = "torchl01_head_format"
EMBEDDINGS_VERSION = 2
"""Format 1 had no `head_options` or `label_column`, and was always in float32."""
TEXTS_KEY = "torchl01_text_model_format"
TEXTS_VERSION = 2
"""Format 1 had no `head_options` or `label_column`, and one column at most."""


def check_format(
    checkpoint: Any,
    name: object = "the checkpoint",
    key: str = FORMAT_KEY,
    newest: int = FORMAT_VERSION,
) -> None:
    """Refuse anything but a checkpoint of this kind that this release can read."""
    for other, kind in (EMBEDDINGS_KEY, "embeddings"), (TEXTS_KEY, "texts"):
        if isinstance(checkpoint, dict) and key != other and other in checkpoint:
            raise ValueError(f"{name} was fitted on {kind}: give the command a PATH to some")
    if not isinstance(checkpoint, dict) or key not in checkpoint:
        raise ValueError(
            f"{name} was not written by torchl01's fit command. If it is a head's own state dict, "
            "build that head and call its load_state_dict"
        )
    if checkpoint[key] > newest:
        raise ValueError(
            f"{name} has format {checkpoint[key]}, and this torchl01 reads up to "
            f"{newest}; upgrade torchl01"
        )


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a checkpoint onto the CPU, without running any code that it may hold."""
    check_format(checkpoint := read_saved(path), path)
    return checkpoint


def read_saved(path: Path) -> Any:
    """Load any file of tensors onto the CPU, without running code that it may hold."""
    if not path.is_file():
        raise FileNotFoundError(f"the checkpoint {path} is not a file")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:  # Unpickling foreign bytes can fail with any type.
        raise ValueError(f"{path} is truncated, or is not a checkpoint") from error
