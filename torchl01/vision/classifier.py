"""The model that the command line trains and saves."""

import dataclasses
import inspect
from typing import Any, Literal

from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, L01SVMHeadCV
from torchl01._extras import needs_extra
from torchl01.heads.base import Head

with needs_extra("cli"):
    from torchl01.lightning import L01Classifier
    from torchl01.vision._backbones import build_backbone, check_name
    from torchl01.vision._checkpoint import FORMAT_KEY, FORMAT_VERSION, check_format
    from torchl01.vision._weights import default_preprocess, load_weights

__all__ = ["ImageClassifier"]

_HEADS: dict[str, type[Head]] = {
    "linear": L01SVMHead,
    "cv": L01SVMHeadCV,
    "kernel": L01KernelHead,
    "mkl": L01MKLHead,
}


class ImageClassifier(L01Classifier):
    """A torchvision backbone under a 0/1 head.

    ``model.preprocess(image)`` turns a PIL image into the model's input, and ``model.classes``
    names its outputs. Both are restored by ``load_from_checkpoint``.

    Args:
        classes: Class names, in the order of the scores. The command line finds them in the data.
        backbone: Any of torchvision's classification networks.
        weights: Hub weights such as DEFAULT, or the path of a state dict. None starts untrained.
        freeze_backbone: Fit the head only.
        head: The kind of head.
        head_options: Arguments of that head, such as C, kernel or class_weight.
        lr: Learning rate of the backbone.
        weight_decay: Weight decay of the backbone.
        image_size: Side of the square input. This and the rest default to the weights' recipe.
        resize_size: Length of the shorter side before the crop; image_size if only that is given.
        mean: Subtracted from the red, green and blue values, which lie in [0, 1].
        std: Divides them after that.
        interpolation: How images are resized.
        lr_schedule: Keep the learning rate, or lower it to 0 over the run.
    """

    def __init__(
        self,
        classes: list[str] | None = None,
        backbone: str = "resnet18",
        weights: str | None = None,
        freeze_backbone: bool = False,
        head: Literal["linear", "cv", "kernel", "mkl"] = "linear",
        head_options: dict[str, Any] | None = None,
        lr: float = 1e-3,
        weight_decay: float = 0.0,
        image_size: int | None = None,
        resize_size: int | None = None,
        mean: list[float] | None = None,
        std: list[float] | None = None,
        interpolation: Literal["nearest", "bilinear", "bicubic"] | None = None,
        lr_schedule: Literal["constant", "cosine"] = "constant",
    ) -> None:
        if classes is None or not 2 <= len(set(classes)) == len(classes):
            raise ValueError(f"classes must be two or more different names, not {classes}")
        check_name(backbone)
        _check_head(head, head_options or {})
        recipe: dict[str, Any] = {
            "image_size": image_size,
            "resize_size": image_size if resize_size is None else resize_size,
            "mean": mean,
            "std": std,
            "interpolation": interpolation,
        }
        given = {key: value for key, value in recipe.items() if value is not None}
        preprocess = dataclasses.replace(default_preprocess(backbone, weights), **given)
        network, width, removed = build_backbone(backbone, preprocess.image_size)
        if weights is not None:
            load_weights(network, backbone, weights, removed)
        super().__init__(
            network,
            _HEADS[head](width, len(classes), **(head_options or {})),
            freeze_backbone=freeze_backbone,
            lr=lr,
            weight_decay=weight_decay,
            lr_schedule=lr_schedule,
        )
        self.classes = list(classes)
        self.preprocess = preprocess
        # A checkpoint holds the weights and the recipe, so it needs neither the hub nor the file.
        self.hparams.update(
            classes=self.classes,
            backbone=backbone,
            head=head,
            head_options=head_options,
            **dataclasses.asdict(preprocess),
        )
        self.save_hyperparameters(dict(self.hparams))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[FORMAT_KEY] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format(checkpoint)
        super().on_load_checkpoint(checkpoint)


def _check_head(head: str, options: dict[str, Any]) -> None:
    if head not in _HEADS:
        raise ValueError(f"head must be one of {', '.join(_HEADS)}, not {head!r}")
    known = list(inspect.signature(_HEADS[head]).parameters)[2:]
    for key in options:
        if key not in known:
            raise ValueError(
                f"head_options has the key {key!r}, but the {head} head takes {', '.join(known)}"
            )
