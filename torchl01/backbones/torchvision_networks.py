"""Torchvision's classification networks, with weights from its hub or a file."""

import difflib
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

from torchl01.backbones import dinov2
from torchl01.backbones.preprocess import Preprocess
from torchl01.backbones.weights_file import read_state

_INCEPTIONS = ("googlenet", "inception_v3")
_AUXILIARY_CLASSIFIERS = ("aux1.", "aux2.", "AuxLogits.")
_OLD_DENSENET_KEY = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12]\.)")


def check_name(name: str) -> None:
    """Refuse a name that is not one of torchvision's classification networks."""
    known = [*dinov2.NAMES, *models.list_models(models)]
    if name not in known:
        close = difflib.get_close_matches(name.lower(), known, n=5) or known
        raise ValueError(
            f"unknown backbone {name!r}; did you mean one of {', '.join(close)}? "
            f"timm's networks are called timm/{name}"
        )


def default_preprocess(name: str, weights: str | None) -> Preprocess:
    """Return the recipe of the hub weights with that name or file name, else of the default."""
    hub = _hub_weights(name)
    by_file = {_file_name(entry): entry for entry in hub.values()}
    key = Path(weights or "DEFAULT").name
    preset = (hub | by_file).get(key, hub["DEFAULT"]).transforms()
    # The Inception weights want inputs in [-1, 1]. Torchvision gets there by undoing the
    # ImageNet normalisation inside the network.
    mean, std = ([0.5] * 3, [0.5] * 3) if name in _INCEPTIONS else (preset.mean, preset.std)
    return Preprocess(
        image_size=preset.crop_size[0],
        resize_size=preset.resize_size[0],
        mean=mean,
        std=std,
        interpolation=preset.interpolation.value,
    )


def build(name: str, image_size: int) -> nn.Module:
    """Return the untrained network, with an Identity in the place of its classifier."""
    options: dict[str, Any] = {}
    if name in _INCEPTIONS:
        options = {"aux_logits": False, "init_weights": False}
    elif name.startswith("vit_"):
        options = {"image_size": image_size}
    elif name.startswith("maxvit_"):
        options = {"input_size": (image_size, image_size)}
    network = models.get_model(name, weights=None, **options)
    # SqueezeNet's classifier is a 1x1 convolution.
    network.set_submodule(_last_layer(network, nn.Linear, nn.Conv2d), nn.Identity())
    return network


def load(network: nn.Module, name: str, image_size: int, weights: str) -> None:
    """Fill the network from the hub or a file."""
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
    fill(network, state, f"the weights {weights} do not fit {name}")


def fill(network: nn.Module, state: dict[str, Tensor], mismatch: str) -> None:
    """Load a state dict less its classifier, or raise a message that begins with `mismatch`."""
    renamed: Any = OrderedDict((_OLD_DENSENET_KEY.sub(r"\1\2", k), v) for k, v in state.items())
    # Layer versions decide how old keys are read, and MNASNet refuses to load without its own.
    renamed._metadata = getattr(state, "_metadata", {"": {"version": network._version}})
    try:
        missing, extra = network.load_state_dict(renamed, strict=False)
    except RuntimeError as error:
        raise ValueError(f"{mismatch}: {str(error).splitlines()[1].strip()}") from error
    classifier = _last_layer(network, nn.Identity)
    extra = [k for k in extra if not k.startswith((f"{classifier}.", *_AUXILIARY_CLASSIFIERS))]
    if missing or extra:
        raise ValueError(
            f"{mismatch}: {len(missing)} tensors are missing and {len(extra)} are left over, "
            f"such as {(missing + extra)[0]}"
        )


def _last_layer(network: nn.Module, *kinds: type) -> str:
    return [name for name, layer in network.named_modules() if isinstance(layer, kinds)][-1]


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
