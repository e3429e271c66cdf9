"""The model that the command line trains and saves."""

from typing import Any, Literal

from torchl01.extras import needs_extra
from torchl01.heads.registry import HEADS, check_head

with needs_extra("cli"):
    from torchl01.backbones.extractor import build_extractor
    from torchl01.lightning import L01Classifier
    from torchl01.vision.checkpoint import FORMAT_KEY, FORMAT_VERSION, check_format

__all__ = ["ImageClassifier"]


class ImageClassifier(L01Classifier):
    """An image backbone under a 0/1 head.

    ``model.preprocess(image)`` turns a PIL image into the model's input, and ``model.classes``
    names its outputs. Both are restored by ``load_from_checkpoint``.

    Args:
        classes: Class names, in the order of the scores. The command line finds them in the data.
        backbone: Any of torchvision's classification networks, dinov2_small, or timm/NAME.
        weights: Hub weights such as DEFAULT, or the path of a state dict. None starts untrained.
        freeze_backbone: Fit the head only.
        head: The kind of head.
        head_options: Arguments of that head, such as C, kernel or class_weight.
        lr: Learning rate of the backbone.
        weight_decay: Weight decay of the backbone.
        image_size: Side of the square input. This and the rest default to the weights' recipe.
        resize_size: Length of the shorter side before a crop; by default image_size.
        mean: Subtracted from the red, green and blue values, which lie in [0, 1].
        std: Divides them after that.
        interpolation: How images are resized.
        lr_schedule: Keep the learning rate, or lower it to 0 over the run.
        crop_mode: How an image becomes square: squash it, pad it with a border, or crop its
            center. By default all of it is seen, unless resize_size is given.
    """

    l01_calibrates_head = True  # So that every checkpoint has probabilities.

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
        crop_mode: Literal["squash", "border", "center"] | None = None,
    ) -> None:
        if classes is None or not 2 <= len(set(classes)) == len(classes):
            raise ValueError(f"classes must be two or more different names, not {classes}")
        check_head(head, head_options or {})
        recipe: dict[str, Any] = {
            "image_size": image_size,
            "resize_size": resize_size,
            "mean": mean,
            "std": std,
            "interpolation": interpolation,
            "crop_mode": crop_mode,
        }
        extractor = build_extractor(backbone, weights, recipe)
        super().__init__(
            extractor.network,
            HEADS[head](extractor.width, len(classes), **(head_options or {})),
            freeze_backbone=freeze_backbone,
            lr=lr,
            weight_decay=weight_decay,
            lr_schedule=lr_schedule,
        )
        self.classes = list(classes)
        self.preprocess = extractor.preprocess
        # A checkpoint holds the weights and the recipe, so it needs neither the hub nor the file.
        self.hparams.update(
            classes=self.classes,
            head=head,
            head_options=head_options,
            **extractor.settings(),
        )
        self.save_hyperparameters(dict(self.hparams))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[FORMAT_KEY] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format(checkpoint)
        super().on_load_checkpoint(checkpoint)
