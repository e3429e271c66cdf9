"""What `fit` writes and the other commands read: a head, its classes, and any backbone."""

import io
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchl01.extras import needs_extra
from torchl01.files.rows import Kind
from torchl01.heads.registry import AnyHead, build_head
from torchl01.vision.checkpoint import (
    EMBEDDINGS_KEY,
    FORMAT_KEY,
    FORMAT_VERSION,
    TEXTS_KEY,
    kind_of,
    read_saved,
)

if TYPE_CHECKING:
    from torchl01.backbones.extractor import Extractor
    from torchl01.backbones.text_encoder import TextEncoder


@dataclass(frozen=True, kw_only=True)
class SavedModel:
    head: AnyHead
    kind: str
    """The head's name, for `build_head`."""
    head_options: dict[str, Any] | None = None
    classes: list[str]
    extractor: "Extractor | None" = None
    """The backbone of a model of images."""
    encoder: "TextEncoder | None" = None
    """That of a model of texts."""
    columns: list[str] | None = None
    """The features' names if it was fitted on a table, or those of its columns of texts."""
    label_column: str | None = None
    has_trained_backbone: bool = False

    @property
    def takes(self) -> Kind:
        if self.extractor is not None:
            return "images"
        return "embeddings" if self.encoder is None else "texts"


def save(model: SavedModel, path: Path) -> None:
    """Write the model. One of images is a checkpoint of `ImageClassifier`."""
    head = model.head.cpu()
    settings: dict[str, Any] = {"classes": model.classes, "head": model.kind}
    settings |= {"head_options": model.head_options} if model.head_options else {}
    saved: dict[str, Any]
    if model.extractor is None:
        saved = {
            EMBEDDINGS_KEY if model.encoder is None else TEXTS_KEY: FORMAT_VERSION,
            "state_dict": head.state_dict(),
            **settings,
            "in_features": head.in_features,
            "columns": model.columns,
            "label_column": model.label_column,
        }
        if model.encoder is not None:
            saved |= {"backbone": model.encoder.name, "backbone_files": model.encoder.files}
    else:
        whole = torch.nn.ModuleDict({"backbone": model.extractor.network, "head": head})
        saved = {
            FORMAT_KEY: FORMAT_VERSION,
            "pytorch-lightning_version": version("pytorch-lightning"),
            "state_dict": whole.state_dict(),
            "hyper_parameters": {
                **settings,
                **model.extractor.settings(),
                "freeze_backbone": not model.has_trained_backbone,
            },
        }
    # Written by torch itself, a full disk would give an error that does not say so.
    torch.save(saved, content := io.BytesIO())
    path.write_bytes(content.getbuffer())


def load(path: Path) -> SavedModel:
    """Read any model that `fit` wrote, with a config or without."""
    saved = read_saved(path)
    if (takes := kind_of(saved, path)) == "images":
        return _model_of_images(saved, path)
    encoder = None
    if takes == "texts":
        from torchl01.backbones.text_encoder import TextEncoder

        encoder = TextEncoder.from_files(saved["backbone"], saved["backbone_files"])
    options = saved.get("head_options")
    head = build_head(saved["head"], saved["in_features"], len(saved["classes"]), options)
    head.to(saved["state_dict"]["bias"].dtype).load_state_dict(saved["state_dict"])
    return SavedModel(
        head=head,
        kind=saved["head"],
        classes=saved["classes"],
        encoder=encoder,
        columns=saved["columns"],
        label_column=saved.get("label_column"),
    )


def _model_of_images(saved: dict[str, Any], path: Path) -> SavedModel:
    with needs_extra("cli"):
        from torchl01.backbones.extractor import build_extractor
    settings = saved["hyper_parameters"]
    extractor = build_extractor(settings["backbone"], None, settings)
    options = settings.get("head_options")
    head = build_head(settings["head"], extractor.width, len(settings["classes"]), options)
    whole = torch.nn.ModuleDict({"backbone": extractor.network, "head": head})
    whole.load_state_dict(saved["state_dict"])
    if not head.is_fitted:
        raise ValueError(f"the head in {path} was never fitted")
    return SavedModel(
        head=head,
        kind=settings["head"],
        classes=list(settings["classes"]),
        extractor=extractor,
        has_trained_backbone=not settings.get("freeze_backbone", False),
    )
