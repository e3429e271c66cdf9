"""A backbone of any family with its weights and preprocessing, built from names."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import nn

from torchl01.backbones import dinov2, torchvision_networks, torchvision_weights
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


def _completed(usual: Preprocess, recipe: Mapping[str, Any], whole: str = "squash") -> Preprocess:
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


def build_extractor(name: str, weights: str | None, recipe: Mapping[str, Any]) -> Extractor:
    """Build a backbone by name. Whatever `recipe` lacks or leaves None is as it was trained.

    But it sees the whole image, unless the recipe asks for a crop by `crop_mode` or `resize_size`.
    """
    if name.startswith("timm/"):
        from torchl01.backbones import timm_networks

        preprocess = _completed(timm_networks.default_preprocess(name, weights), recipe)
        size = preprocess.image_size
        with torchvision_networks.explaining_bad_size(name, size):
            network = timm_networks.build(name, size)
            width = torchvision_networks.width_of(network, size)
        if weights is not None:
            timm_networks.load(network, name, size, weights)
        return Extractor(name=name, network=network, width=width, preprocess=preprocess)

    torchvision_networks.check_name(name)
    if architecture := hub_config(weights).get("architecture"):
        raise ValueError(
            f"the config.json of {weights} says that they are timm's, with a preprocessing of "
            f"their own: give --backbone timm/{architecture}"
        )
    dino = name in dinov2.NAMES
    usual = dinov2.PREPROCESS if dino else torchvision_weights.default_preprocess(name, weights)
    preprocess = _completed(usual, recipe, "border" if dino else "squash")
    network, width, removed = torchvision_networks.build_backbone(name, preprocess.image_size)
    if weights is not None and dino:
        dinov2.load(network, weights)
    elif weights is not None:
        torchvision_weights.load_weights(network, name, weights, removed)
    return Extractor(name=name, network=network, width=width, preprocess=preprocess)
