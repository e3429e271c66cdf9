"""The formats of what ``torchl01 fit`` saves: models of images, of texts and of embeddings."""

from pathlib import Path
from typing import Any

import torch

FORMAT_KEY = "torchl01_image_classifier_format"
EMBEDDINGS_KEY = "torchl01_head_format"
TEXTS_KEY = "torchl01_text_model_format"
FORMAT_VERSION = 2
"""Under one of those keys. In format 1, a model of images had no `crop_mode`, and the others no
`head_options` or `label_column`. One of embeddings was in float32, and one of texts had one column
at most."""
_KEYS = {"embeddings": EMBEDDINGS_KEY, "texts": TEXTS_KEY, "images": FORMAT_KEY}


def kind_of(saved: Any, name: object) -> str:
    """Return what a saved model was fitted on. Raise unless it is one that this release reads."""
    for kind, key in _KEYS.items():
        if isinstance(saved, dict) and key in saved:
            if saved[key] > FORMAT_VERSION:
                raise ValueError(
                    f"{name} has format {saved[key]}, and this torchl01 reads up to "
                    f"{FORMAT_VERSION}; upgrade torchl01"
                )
            return kind
    raise ValueError(
        f"{name} was not written by torchl01's fit command. If it is a head's own state dict, "
        "build that head and call its load_state_dict"
    )


def check_format(checkpoint: Any, name: object = "the checkpoint") -> None:
    """Refuse anything but a model of images that this release reads."""
    if (kind := kind_of(checkpoint, name)) != "images":
        raise ValueError(f"{name} was fitted on {kind}: give the command a PATH to some")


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
