"""Pretrained weights from torchvision's hub or a file, and the preprocessing they expect."""

import os
import pickle
import re
from collections import OrderedDict
from http.client import HTTPException
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torchvision import models

from torchl01.backbones.preprocess import Preprocess
from torchl01.backbones.torchvision_networks import INCEPTIONS
from torchl01.backbones.weights_file import read_state

_AUXILIARY_CLASSIFIERS = ("aux1.", "aux2.", "AuxLogits.")
_OLD_DENSENET_KEY = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12]\.)")


def default_preprocess(name: str, weights: str | None) -> Preprocess:
    """Return the recipe of the hub weights with that name or file name, else of the default."""
    hub = _hub_weights(name)
    by_file = {_file_name(entry): entry for entry in hub.values()}
    key = Path(weights or "DEFAULT").name
    preset = (hub | by_file).get(key, hub["DEFAULT"]).transforms()
    # The Inception weights want inputs in [-1, 1]. Torchvision gets there by undoing the
    # ImageNet normalisation inside the network.
    mean, std = ([0.5] * 3, [0.5] * 3) if name in INCEPTIONS else (preset.mean, preset.std)
    return Preprocess(
        image_size=preset.crop_size[0],
        resize_size=preset.resize_size[0],
        mean=mean,
        std=std,
        interpolation=preset.interpolation.value,
    )


def load_weights(network: nn.Module, name: str, weights: str, classifier: str) -> None:
    """Fill ``network`` from the hub or a file, passing over the removed ``classifier`` layer."""
    hub = _hub_weights(name)
    path = Path(weights).expanduser()
    if weights in hub:
        state = _download(hub[weights])
    elif os.path.lexists(path):
        state = read_state(path)
    else:
        raise FileNotFoundError(
            f"weights {weights!r} is neither a file nor one of {name}'s hub weights "
            f"({', '.join(hub)})"
        )
    fill(network, state, classifier, f"the weights {weights} do not fit {name}")


def fill(network: nn.Module, state: dict[str, Tensor], classifier: str, mismatch: str) -> None:
    """Load a state dict less its classifier, or raise a message that begins with `mismatch`."""
    renamed: Any = OrderedDict((_OLD_DENSENET_KEY.sub(r"\1\2", k), v) for k, v in state.items())
    # Layer versions decide how old keys are read, and MNASNet refuses to load without its own.
    renamed._metadata = getattr(state, "_metadata", {"": {"version": network._version}})
    try:
        missing, extra = network.load_state_dict(renamed, strict=False)
    except RuntimeError as error:
        raise ValueError(f"{mismatch}: {str(error).splitlines()[1].strip()}") from error
    extra = [k for k in extra if not k.startswith((f"{classifier}.", *_AUXILIARY_CLASSIFIERS))]
    if missing or extra:
        raise ValueError(
            f"{mismatch}: {len(missing)} tensors are missing and {len(extra)} are left over, "
            f"such as {(missing + extra)[0]}"
        )


def _hub_weights(name: str) -> dict[str, Any]:
    return dict(models.get_model_weights(name).__members__)


def _file_name(entry: Any) -> str:
    return entry.url.rpartition("/")[2]


def _download(entry: Any) -> dict[str, Tensor]:
    try:
        return entry.get_state_dict(check_hash=True, map_location="cpu", weights_only=True)
    except (OSError, HTTPException, RuntimeError, EOFError, pickle.UnpicklingError) as error:
        cached = Path(torch.hub.get_dir(), "checkpoints", _file_name(entry))
        raise OSError(
            f"cannot get the weights {entry} ({error}). Fetch {entry.url} on another machine "
            f"and save it as {cached}, or give its path as --weights (in a config, model.weights)."
        ) from error
