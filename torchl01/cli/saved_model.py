"""What `fit` writes and the other commands read: a head, its classes, and a backbone for images."""

import dataclasses
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchl01.cli.outputs import replacing
from torchl01.extras import needs_extra
from torchl01.heads.base import Head
from torchl01.heads.registry import HEADS
from torchl01.vision.checkpoint import (
    EMBEDDINGS_KEY,
    EMBEDDINGS_VERSION,
    FORMAT_KEY,
    FORMAT_VERSION,
    check_format,
    read_saved,
)

if TYPE_CHECKING:
    from torchl01.backbones.extractor import Extractor


@dataclasses.dataclass(frozen=True, kw_only=True)
class SavedModel:
    head: Head
    kind: str
    """The head's name in `HEADS`."""
    classes: list[str]
    extractor: "Extractor | None" = None
    columns: list[str] | None = None
    """The features' names, if it was fitted on a table."""


def save(model: SavedModel, path: Path) -> None:
    """Write the model. One of images is a checkpoint of `ImageClassifier`."""
    head, settings = model.head.cpu(), {"classes": model.classes, "head": model.kind}
    saved: dict[str, Any]
    if model.extractor is None:
        saved = {EMBEDDINGS_KEY: EMBEDDINGS_VERSION, "state_dict": head.state_dict(), **settings}
        saved |= {"in_features": head.in_features, "columns": model.columns}
    else:
        whole = torch.nn.ModuleDict({"backbone": model.extractor.network, "head": head})
        saved = {
            FORMAT_KEY: FORMAT_VERSION,
            "pytorch-lightning_version": version("pytorch-lightning"),
            "state_dict": whole.state_dict(),
            "hyper_parameters": {**settings, **model.extractor.settings(), "freeze_backbone": True},
        }
    with replacing(path) as scratch:
        torch.save(saved, scratch)


def load(path: Path) -> SavedModel:
    """Read any model that `fit` wrote, with a config or without."""
    saved = read_saved(path)
    if isinstance(saved, dict) and EMBEDDINGS_KEY in saved:
        check_format(saved, path, EMBEDDINGS_KEY, EMBEDDINGS_VERSION)
        head = HEADS[saved["head"]](saved["in_features"], len(saved["classes"]))
        head.load_state_dict(saved["state_dict"])
        return SavedModel(
            head=head, kind=saved["head"], classes=saved["classes"], columns=saved["columns"]
        )

    check_format(saved, path)
    with needs_extra("cli"):
        from torchl01.backbones.extractor import build_extractor
    settings = saved["hyper_parameters"]
    extractor = build_extractor(settings["backbone"], None, settings)
    options = settings.get("head_options") or {}
    head = HEADS[settings["head"]](extractor.width, len(settings["classes"]), **options)
    whole = torch.nn.ModuleDict({"backbone": extractor.network, "head": head})
    whole.load_state_dict(saved["state_dict"])
    if not head.is_fitted:
        raise ValueError(f"the head in {path} was never fitted")
    return SavedModel(
        head=head, kind=settings["head"], classes=list(settings["classes"]), extractor=extractor
    )
