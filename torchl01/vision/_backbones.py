"""Torchvision's classification networks as feature extractors."""

import difflib
from typing import Any

import torch
from torch import nn
from torchvision import models

INCEPTIONS = ("googlenet", "inception_v3")


def check_name(name: str) -> None:
    """Refuse a name that is not one of torchvision's classification networks."""
    known = models.list_models(models)
    if name not in known:
        close = difflib.get_close_matches(name.lower(), known, n=5) or known
        raise ValueError(f"unknown backbone {name!r}; did you mean one of {', '.join(close)}?")


def build_backbone(name: str, image_size: int) -> tuple[nn.Module, int, str]:
    """Return the untrained network less its last layer, its width, and that layer's name."""
    options: dict[str, Any] = {}
    if name in INCEPTIONS:
        options = {"aux_logits": False, "init_weights": False}
    elif name.startswith("vit_"):
        options = {"image_size": image_size}
    elif name.startswith("maxvit_"):
        options = {"input_size": (image_size, image_size)}
    try:
        network = models.get_model(name, weights=None, **options)
        classifier = _last_layer(network)
        network.set_submodule(classifier, nn.Identity())
        with torch.no_grad():
            features = network.eval()(torch.zeros(1, 3, image_size, image_size))
    except (RuntimeError, AssertionError, ValueError) as error:
        raise ValueError(f"{name} cannot take image_size {image_size}: {error}") from error
    return network.train(), features.shape[1], classifier


def _last_layer(network: nn.Module) -> str:
    """Name the layer that gives class scores: a Linear, or SqueezeNet's 1x1 convolution."""
    layers = network.named_modules()
    return [name for name, layer in layers if isinstance(layer, nn.Linear | nn.Conv2d)][-1]
