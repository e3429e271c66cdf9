"""Which network a file of weights belongs to."""

import contextlib
import math
import warnings
from pathlib import Path

import torch
from torchvision import models

from torchl01.backbones import dinov2, torchvision_networks
from torchl01.backbones.weights_file import hub_config, read_state

_TRIED = 16
"""The networks nearest in size. A replaced classifier moves the true one a few places."""


def identify(path: Path) -> str:
    """Name the network that a file of weights fits, trying those of about its size."""
    if architecture := hub_config(str(path)).get("architecture"):
        return f"timm/{architecture}"
    state = read_state(path)
    if dinov2.is_state(state):
        return dinov2.WITH_PATCHES
    count = sum(value.numel() for value in state.values()) + 1

    def distance(name: str) -> float:
        weights = models.get_model_weights(name)["DEFAULT"]
        return abs(math.log(weights.meta["num_params"] / count))

    for name in sorted(models.list_models(models), key=distance)[:_TRIED]:
        is_regnet = "regnet" in name
        if is_regnet and "stem.0.weight" not in state:
            continue
        # RegNet reads its own tensors while it is built, which the meta device cannot do.
        with torch.device("cpu" if is_regnet else "meta"):
            network = torchvision_networks.build(name, 224)
        with contextlib.suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Copying to the meta device does nothing, and says so.
            torchvision_networks.fill(network, state, mismatch="")
            return name
    raise ValueError(
        f"{path} fits neither {dinov2.NAME} nor any of torchvision's networks: name its network "
        "with --backbone, such as timm/convnext_tiny"
    )
