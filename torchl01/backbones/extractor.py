"""A backbone of any family with its weights and preprocessing, built from names."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import nn

from torchl01.backbones import dinov2, torchvision_networks, torchvision_weights
from torchl01.backbones.preprocess import Preprocess

RECIPE = tuple(field.name for field in dataclasses.fields(Preprocess))


@dataclasses.dataclass(frozen=True)
class Extractor:
    """A network without its classifier, the width of its features, and its preprocessing."""

    name: str
    network: nn.Module
    width: int
    preprocess: Preprocess

    def settings(self) -> dict[str, Any]:
        """What a checkpoint needs, beside the network's state, to build this again."""
        return {"backbone": self.name, **{key: getattr(self.preprocess, key) for key in RECIPE}}


def build_extractor(name: str, weights: str | None, recipe: Mapping[str, Any]) -> Extractor:
    """Build a backbone by name. Whatever `recipe` lacks or leaves None is as it was trained."""
    given = {key: recipe[key] for key in RECIPE if recipe.get(key) is not None}
    if "image_size" in given:
        given.setdefault("resize_size", given["image_size"])
    if name.startswith("timm/"):
        from torchl01.backbones import timm_networks

        preprocess = dataclasses.replace(timm_networks.default_preprocess(name), **given)
        size = preprocess.image_size
        with torchvision_networks.explaining_bad_size(name, size):
            network = timm_networks.build(name, size)
            width = torchvision_networks.width_of(network, size)
        if weights is not None:
            timm_networks.load(network, name, size, weights)
        return Extractor(name=name, network=network, width=width, preprocess=preprocess)

    torchvision_networks.check_name(name)
    dino = name == dinov2.NAME
    usual = dinov2.PREPROCESS if dino else torchvision_weights.default_preprocess(name, weights)
    preprocess = dataclasses.replace(usual, **given)
    network, width, removed = torchvision_networks.build_backbone(name, preprocess.image_size)
    if weights is not None and dino:
        dinov2.load(network, weights)
    elif weights is not None:
        torchvision_weights.load_weights(network, name, weights, removed)
    return Extractor(name=name, network=network, width=width, preprocess=preprocess)
