"""A backbone of any family with its weights and preprocessing, built from names."""

import dataclasses
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import torch
from torch import nn

from torchl01.backbones import dinov2, torchvision_networks
from torchl01.backbones.preprocess import Preprocess
from torchl01.backbones.weights_file import hub_config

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


def _completed(usual: Preprocess, recipe: Mapping[str, Any], whole: str) -> Preprocess:
    """Return the weights' `usual` preprocessing, changed as the recipe says.

    `whole` is the mode that shows all of an image. Borders make an image's shape a feature, which
    misleads a weak network, so only DINOv2 gets them: `benchmarks.framing` finds it better so.
    """
    given = {key: recipe[key] for key in RECIPE if recipe.get(key) is not None}
    # Models from before `crop_mode` state a `resize_size`, and so keep their crop.
    if "resize_size" not in given:
        given.setdefault("crop_mode", whole)
        if "image_size" in given or given["crop_mode"] != "center":
            given["resize_size"] = given.get("image_size", usual.image_size)
    return dataclasses.replace(usual, **given)


def _family(name: str, weights: str | None) -> ModuleType:
    """Return the module that has this network's `default_preprocess`, `build` and `load`."""
    if name.startswith("timm/"):
        from torchl01.backbones import timm_networks

        return timm_networks
    torchvision_networks.check_name(name)
    if architecture := hub_config(weights).get("architecture"):
        raise ValueError(
            f"the config.json of {weights} says that they are timm's, with a preprocessing of "
            f"their own: give --backbone timm/{architecture}"
        )
    return dinov2 if name in dinov2.NAMES else torchvision_networks


def build_extractor(name: str, weights: str | None, recipe: Mapping[str, Any]) -> Extractor:
    """Build a backbone by name. Whatever `recipe` lacks or leaves None is as it was trained.

    But it sees the whole image, unless the recipe asks for a crop by `crop_mode` or `resize_size`.
    """
    family = _family(name, weights)
    whole = "border" if family is dinov2 else "squash"
    preprocess = _completed(family.default_preprocess(name, weights), recipe, whole)
    size = preprocess.image_size
    try:
        network = family.build(name, size)
        with torch.no_grad():
            width = network.eval()(torch.zeros(1, 3, size, size)).shape[1]
    except (RuntimeError, AssertionError, ValueError) as error:
        raise ValueError(f"{name} cannot take image_size {size}: {error}") from error
    if weights is not None:
        family.load(network, name, size, weights)
    return Extractor(name=name, network=network.train(), width=width, preprocess=preprocess)
