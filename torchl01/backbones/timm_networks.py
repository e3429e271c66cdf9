"""timm's networks, named timm/NAME, with timm's own preprocessing."""

import dataclasses
import difflib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor, nn

from torchl01.backbones.preprocess import Preprocess
from torchl01.backbones.weights_file import hub_config, read_state
from torchl01.extras import needs_extra

with needs_extra("timm"):
    import timm
    from timm.data import create_transform


@dataclasses.dataclass(frozen=True)
class TimmPreprocess(Preprocess):
    def _check_sizes(self) -> None:
        """timm pads an image that is resized to less than its crop."""
        if min(self.image_size, self.resize_size) <= 0:
            raise ValueError("image_size and resize_size must be positive")

    @functools.cached_property
    def _transform(self) -> Callable[[Image.Image], Tensor]:
        return create_transform(
            (3, self.image_size, self.image_size),
            interpolation=self.interpolation,
            mean=tuple(self.mean),
            std=tuple(self.std),
            crop_pct=self.image_size / (self.resize_size + 0.5),  # timm rounds down.
            crop_mode=self.crop_mode,
        )

    def _plain(self, image: Image.Image) -> Tensor:
        if self.crop_mode != "center" and self.resize_size == self.image_size:
            return super()._plain(image)  # timm's own fails on very thin images.
        return self._transform(image)


def _config(name: str) -> Any:
    own = name.removeprefix("timm/")
    try:
        if timm.is_model(own) and (config := timm.get_pretrained_cfg(own)) is not None:
            return config
    except RuntimeError:  # The architecture is known, and the tag is not.
        pass
    close = difflib.get_close_matches(own, timm.list_models() + timm.list_pretrained(), n=5)
    hint = f"; did you mean {', '.join(f'timm/{each}' for each in close)}?" if close else ""
    raise ValueError(f"timm has no network {own!r}{hint}")


def default_preprocess(name: str, weights: str | None) -> Preprocess:
    """Return the preprocessing that a folder of weights states, or else the default one."""
    stated = hub_config(weights).get("pretrained_cfg", {})
    known = "input_size", "mean", "std", "crop_pct", "crop_mode", "interpolation"
    config = dataclasses.replace(
        _config(name), **{key: stated[key] for key in known if key in stated}
    )
    channels, height, width = config.input_size
    if channels != 3 or height != width:
        raise ValueError(f"{name} takes inputs of {config.input_size}, not square RGB images")
    mean, std, resized = list(config.mean), list(config.std), int(height / config.crop_pct)
    return TimmPreprocess(
        image_size=height,
        resize_size=resized,
        mean=mean,
        std=std,
        interpolation=config.interpolation,
        crop_mode=config.crop_mode,
    )


def build(name: str, image_size: int, **options: Any) -> nn.Module:
    """Return the network without its classifier. `options` go to timm."""
    if _config(name).fixed_input_size:
        options["img_size"] = image_size
    return timm.create_model(name.removeprefix("timm/"), num_classes=0, **options)


def load(network: nn.Module, name: str, image_size: int, weights: str) -> None:
    """Through timm's loader, which knows each family's old keys and resizes its positions."""
    source: dict[str, Any] = {}
    if weights != "DEFAULT":
        # timm loads strictly only if it has no classifier to drop, so that is dropped here.
        whole = timm.create_model(name.removeprefix("timm/")).state_dict()
        dropped = whole.keys() - network.state_dict().keys()
        state = read_state(Path(weights).expanduser())
        state = {key: value for key, value in state.items() if key not in dropped}
        source = {"state_dict": state, "num_classes": 0, "label_offset": 0}
    try:
        loaded = build(name, image_size, pretrained=True, pretrained_cfg_overlay=source)
    except Exception as error:  # The hub's client passes on its HTTP library's own errors.
        cause = " ".join(str(error).split())[:200]
        if source:
            raise ValueError(f"the weights {weights} do not fit {name}: {cause}") from error
        raise OSError(
            f"cannot download the weights of {name} ({cause}). Without a network, fetch "
            f"model.safetensors from https://huggingface.co/{_config(name).hf_hub_id or name} "
            "elsewhere and give it as --weights FILE (in a config, model.weights)"
        ) from error
    network.load_state_dict(loaded.state_dict())
