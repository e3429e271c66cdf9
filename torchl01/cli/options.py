"""The options of a command, whether they came from its arguments or from a config."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from torchl01.files.rows import Reading

PRETRAINED = "DEFAULT"
BATCH_SIZE = 32
"""On each device: enough for BatchNorm, and small sets still get many steps."""


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The backbone, the head, and how the backbone is trained.

    Args:
        backbone: As --backbone.
        weights: Hub weights such as DEFAULT, or the path of a state dict. null starts untrained.
        freeze_backbone: Fit the head only, whatever the trainer section says.
        head: The kind of head.
        head_options: Arguments of that head, such as C, kernel or class_weight.
        classes: Class names, in the order of the scores; by default the data's.
        lr: Learning rate of the backbone; by default one that suits it.
        weight_decay: AdamW's; by default 0.05 under the recipe for fine-tuning, and otherwise 0.
        lr_schedule: Keep one learning rate for all layers, or lower it to 0 over the run. By
            default a pretrained backbone gets the recipe for fine-tuning.
        image_size: Side of the square input. This and the rest default to the weights' own.
        resize_size: Length of the shorter side before a crop; by default image_size.
        mean: Subtracted from the red, green and blue values, which lie in [0, 1].
        std: Divides them after that.
        interpolation: How images are resized.
        crop_mode: How an image becomes square: squash it, pad it with a border, or crop its
            center. By default all of it is seen, unless resize_size is given.
    """

    backbone: str | None = None
    weights: str | None = PRETRAINED
    freeze_backbone: bool = False
    head: Literal["linear", "cv", "kernel", "mkl"] = "linear"
    head_options: dict[str, Any] | None = None
    classes: list[str] | None = None
    lr: float | None = None
    weight_decay: float | None = None
    lr_schedule: Literal["constant", "cosine"] | None = None
    image_size: int | None = None
    resize_size: int | None = None
    mean: list[float] | None = None
    std: list[float] | None = None
    interpolation: Literal["nearest", "bilinear", "bicubic"] | None = None
    crop_mode: Literal["squash", "border", "center"] | None = None


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """Where the rows come from, and how they are fed.

    Args:
        source: Your own data, or a published data set.
        root: As PATH; or where a published data set is stored.
        labels: As --labels.
        label_set: Which of cifar10n's training labels to use.
        batch_size: Images in a batch, for each process.
        num_workers: Processes that decode training images; by default up to 8 for each GPU.
        augment: Crop and mirror training images at random. The head is refitted on plain ones.
        val_fraction: Share of each training class to hold out if there is no validation split;
            by default 0.1 if the config trains the backbone.
        noise: Share of the training labels to make wrong, the held-out ones included.
        noise_kind: Move a wrong label to the next class (pair), or to any other (uniform).
        seed: Chooses the wrong labels and the held-out rows.
    """

    source: Literal["folder", "digits", "fashion-mnist", "cifar10", "cifar10n"] = "folder"
    root: Path = Path("data")
    labels: Path | None = None
    label_set: Literal["clean", "aggregate", "single", "worst"] = "worst"
    batch_size: int | None = None
    num_workers: int | None = None
    augment: bool = False
    val_fraction: float | None = None
    noise: float = 0.0
    noise_kind: Literal["pair", "uniform"] = "pair"
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class LightningSections:
    """What a config says of training, as arguments of Lightning's classes and of ours."""

    trainer: dict[str, Any]
    refit: dict[str, Any]
    optimizer: dict[str, Any] | None
    lr_scheduler: dict[str, Any] | None
    text: str
    """The whole config, to keep beside the run's logs."""
    resumes: bool = False
    """Whether the run goes on from `ckpt_path`."""


@dataclass(frozen=True, kw_only=True)
class Options(ModelOptions, DataOptions):
    """The other fields are the arguments of the same name, which `arguments.py` documents."""

    command: str
    path: Path | None = None
    ckpt_path: Path | None = None
    output: Path | None = None
    epochs: int | None = None
    split: str | None = None
    skip_bad: bool = False
    more_labels: Sequence[Path] = ()
    """What `--labels` named after its first table."""
    label_column: str | None = None
    annotator_column: str | None = None
    text_column: Sequence[str] = ()
    ignore_column: Sequence[str] = ()
    no_label: str | None = None
    tag_separator: str | None = None
    text: list[str] | None = None
    encoding: str | None = None
    case_sensitive: bool = False
    sheet_size: int = 32
    top: int | None = None
    spot_check: int | None = None
    plain_csv: bool = False
    device: str | None = None
    no_cache: bool = False
    lightning: LightningSections | None = None
    """If a config trains the backbone."""

    @property
    def trains(self) -> bool:
        """Whether `fit` trains the backbone too."""
        return self.lightning is not None or bool(self.epochs)

    @property
    def scores(self) -> bool:
        """Whether the command scores a model on labelled rows."""
        return self.command in ("test", "validate")

    @property
    def tables(self) -> list[Path]:
        """All that `--labels` named."""
        return [] if self.labels is None else [self.labels, *self.more_labels]

    def reading(self) -> Reading:
        """Return the options of the file readers."""
        return Reading(
            labels=self.labels,
            label_column=self.label_column,
            annotator_column=self.annotator_column,
            text_columns=self.text_column,
            ignored_columns=self.ignore_column,
            no_label=self.no_label,
            tag_separator=self.tag_separator,
            encoding=self.encoding,
            case_sensitive=self.case_sensitive,
        )
