"""Which network a file of weights belongs to."""

import contextlib
import math
import warnings
from pathlib import Path

import torch
from torchvision import models

from torchl01.vision import _backbones, _dinov2
from torchl01.vision._state import read_state
from torchl01.vision._weights import fill

_TRIED = 16


def identify(path: Path) -> str:
    """Try the networks that have about as many parameters, without allocating them."""
    state = read_state(path)
    if _dinov2.is_state(state):
        return _dinov2.NAME
    count = sum(value.numel() for value in state.values()) + 1

    def distance(name: str) -> float:
        weights = models.get_model_weights(name)["DEFAULT"]
        return abs(math.log(weights.meta["num_params"] / count))

    for name in sorted(models.list_models(models), key=distance)[:_TRIED]:
        # RegNet reads its own tensors while it is built, which the meta device cannot do.
        with contextlib.nullcontext() if "regnet" in name else torch.device("meta"):
            if "regnet" in name and "stem.0.weight" not in state:
                continue
            network, removed = _backbones.headless(name, 224)
        with contextlib.suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Copying to the meta device does nothing, and says so.
            fill(network, state, removed, "")
            return name
    raise ValueError(
        f"{path} fits neither {_dinov2.NAME} nor any of torchvision's networks: name its network "
        "with --backbone, such as timm/convnext_tiny"
    )
