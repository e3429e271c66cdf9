"""Torchvision's classification networks as feature extractors."""

import contextlib
import difflib
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torchvision import models

from torchl01.backbones import dinov2

INCEPTIONS = ("googlenet", "inception_v3")


def check_name(name: str) -> None:
    """Refuse a name that is not one of torchvision's classification networks."""
    known = [*dinov2.NAMES, *models.list_models(models)]
    if name not in known:
        close = difflib.get_close_matches(name.lower(), known, n=5) or known
        raise ValueError(
            f"unknown backbone {name!r}; did you mean one of {', '.join(close)}? "
            f"timm's networks are called timm/{name}"
        )


def build_backbone(name: str, image_size: int) -> tuple[nn.Module, int, str]:
    """Return the untrained network less its last layer, its width, and that layer's name."""
    with explaining_bad_size(name, image_size):
        network, classifier = headless(name, image_size)
        return network, width_of(network, image_size), classifier


def headless(name: str, image_size: int) -> tuple[nn.Module, str]:
    """Return the untrained network with its last layer removed, and that layer's name."""
    options: dict[str, Any] = {}
    if name in INCEPTIONS:
        options = {"aux_logits": False, "init_weights": False}
    elif name.startswith("vit_"):
        options = {"image_size": image_size}
    elif name.startswith("maxvit_"):
        options = {"input_size": (image_size, image_size)}
    if name in dinov2.NAMES:
        network = dinov2.build(name, image_size)
    else:
        network = models.get_model(name, weights=None, **options)
    classifier = _last_layer(network)
    network.set_submodule(classifier, nn.Identity())
    return network, classifier


@torch.no_grad()
def width_of(network: nn.Module, image_size: int) -> int:
    """Return the length of the network's features, by running it once."""
    features = network.eval()(torch.zeros(1, 3, image_size, image_size))
    network.train()
    return features.shape[1]


@contextlib.contextmanager
def explaining_bad_size(name: str, image_size: int) -> Iterator[None]:
    """Turn a failure within the block into a message about the image size."""
    try:
        yield
    except (RuntimeError, AssertionError, ValueError) as error:
        raise ValueError(f"{name} cannot take image_size {image_size}: {error}") from error


def _last_layer(network: nn.Module) -> str:
    """Name the layer that gives class scores: a Linear, or SqueezeNet's 1x1 convolution."""
    layers = network.named_modules()
    return [name for name, layer in layers if isinstance(layer, nn.Linear | nn.Conv2d)][-1]
