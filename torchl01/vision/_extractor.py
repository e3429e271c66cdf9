"""A backbone of any family with its weights and preprocessing, built from names."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import nn

from torchl01.vision import _backbones, _dinov2, _weights
from torchl01.vision._preprocess import Preprocess

RECIPE = tuple(field.name for field in dataclasses.fields(Preprocess))


@dataclasses.dataclass(frozen=True)
class Extractor:
    name: str
    network: nn.Module
    width: int
    preprocess: Preprocess

    def settings(self) -> dict[str, Any]:
        """What a checkpoint needs, beside the network's state, to build this again."""
        return {"backbone": self.name, **{key: getattr(self.preprocess, key) for key in RECIPE}}


def build_extractor(name: str, weights: str | None, recipe: Mapping[str, Any]) -> Extractor:
    """Whatever `recipe` lacks or leaves at None is as the weights were trained."""
    given = {key: recipe[key] for key in RECIPE if recipe.get(key) is not None}
    if "image_size" in given:
        given.setdefault("resize_size", given["image_size"])
    if name.startswith("timm/"):
        from torchl01.vision import _timm

        preprocess = dataclasses.replace(_timm.default_preprocess(name), **given)
        size = preprocess.image_size
        with _backbones.taking(name, size):
            network = _timm.build(name, size)
            width = _backbones.width_of(network, size)
        if weights is not None:
            _timm.load(network, name, size, weights)
        return Extractor(name, network, width, preprocess)

    _backbones.check_name(name)
    dino = name == _dinov2.NAME
    usual = _dinov2.PREPROCESS if dino else _weights.default_preprocess(name, weights)
    preprocess = dataclasses.replace(usual, **given)
    network, width, removed = _backbones.build_backbone(name, preprocess.image_size)
    if weights is not None and dino:
        _dinov2.load(network, weights)
    elif weights is not None:
        _weights.load_weights(network, name, weights, removed)
    return Extractor(name, network, width, preprocess)
