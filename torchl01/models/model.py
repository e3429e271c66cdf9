"""`load`, and the `Model` that it returns."""

import os
from collections.abc import Callable, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchl01.data.arrays import as_features
from torchl01.files.spreadsheet import tidy
from torchl01.heads.multi_label import L01MultiLabelHead
from torchl01.linalg.precision import full_precision
from torchl01.models import saved_model

_IMAGES_AT_ONCE = 16


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> "Model":
    """Open any model that `torchl01 fit` wrote. Nothing is downloaded, and no code in it is run."""
    return Model(saved_model.load(Path(path).expanduser()), torch.device(device))


class Model:
    """A classifier of images, texts or rows of features, whichever it was fitted on.

    Images are paths, PIL images or (height, width, 3) arrays of uint8. Texts are strings, and rows
    a tensor, an array or a sparse matrix; either may be a DataFrame, whose columns are found by
    name. A single input in the place of several gives a single result.
    """

    def __init__(self, saved: saved_model.SavedModel, device: torch.device) -> None:
        self._saved, self._device = saved, device
        self.classes = list(saved.classes)
        """The classes' names, in the order of the probabilities."""
        self.head = saved.head.to(device)
        self.head.ensure_temperature()
        for backbone in saved.extractor, saved.encoder:
            if backbone is not None:
                backbone.network.eval().to(device)

    def predict(self, inputs: Any) -> Any:
        """Return a list with the name of each input's class, or with a list of its tags."""
        if isinstance(self.head, L01MultiLabelHead):
            found = (self.predict_proba(inputs) > self.head.thresholds.cpu()).numpy()
            tags = [list(compress(self.classes, row)) for row in np.atleast_2d(found)]
            return tags if found.ndim == 2 else tags[0]
        best = self.predict_proba(inputs).argmax(-1).tolist()
        return self.classes[best] if isinstance(best, int) else [self.classes[i] for i in best]

    @torch.no_grad()
    def predict_proba(self, inputs: Any) -> Tensor:
        """Return (inputs, classes) float32 probabilities on the CPU."""
        with full_precision():
            if self._saved.takes == "embeddings":
                features = self._rows(inputs)
            elif self._saved.takes == "texts":
                inputs = _as_texts(inputs, self._saved.columns or [])
                features = self._each(inputs, isinstance(inputs, str), self._text_features)
            else:
                features = self._each(inputs, _is_one_image(inputs), self._image_features)
        return self.head.predict_proba(features.to(self._device)).float().cpu()

    def __repr__(self) -> str:
        return f"Model of {self._saved.takes} in {len(self.classes)} classes"

    def _each(self, inputs: Any, single: bool, embed: Callable[[list[Any]], Tensor]) -> Tensor:
        if single:
            return embed([inputs])[0]
        if hasattr(inputs, "columns") or not hasattr(inputs, "__iter__"):
            raise ValueError(
                f"this model takes {self._saved.takes}: give one or a list of them, "
                f"not a {type(inputs).__name__}"
            )
        inputs = list(inputs)
        return embed(inputs) if inputs else torch.zeros(0, self.head.in_features, device="cpu")

    def _rows(self, inputs: Any) -> Any:
        if isinstance(inputs, str | os.PathLike):
            raise ValueError(f"this model takes rows of {self.head.in_features} features")
        columns = self._saved.columns
        if columns and hasattr(inputs, "columns"):
            inputs = _by_name(inputs, columns)
        return as_features(inputs, "inputs")

    def _text_features(self, texts: list[Any]) -> Tensor:
        assert self._saved.encoder is not None
        for place, text in enumerate(texts):
            if not isinstance(text, str):
                raise ValueError(f"this model takes texts, and input {place} is {text!r:.60}")
        return self._saved.encoder(texts)

    def _image_features(self, images: list[Any]) -> Tensor:
        from torchl01.files.pictures import as_picture

        extractor, parts = self._saved.extractor, []
        assert extractor is not None
        for start in range(0, len(images), _IMAGES_AT_ONCE):
            batch = images[start : start + _IMAGES_AT_ONCE]
            prepared = torch.stack([extractor.preprocess(as_picture(each)) for each in batch])
            parts.append(extractor.network(prepared.to(self._device)).float())
        return torch.cat(parts)


def _is_one_image(inputs: Any) -> bool:
    from torchl01.files.pictures import is_pixels

    return isinstance(inputs, str | os.PathLike) or hasattr(inputs, "getpixel") or is_pixels(inputs)


def _as_texts(inputs: Any, columns: Sequence[str]) -> Any:
    """Join a DataFrame's columns of texts, as `fit` did."""
    if not hasattr(inputs, "columns") or not columns:
        return inputs
    cells = zip(*(_column(inputs, name).fillna("") for name in columns), strict=True)
    return ["\n".join(filter(None, (tidy(str(cell)) for cell in row))) for row in cells]


def _column(frame: Any, name: str) -> Any:
    for own in frame.columns:
        if str(own).casefold() == name.casefold():
            return frame[own]
    raise ValueError(f"the inputs lack the model's column {name!r}")


def _by_name(frame: Any, columns: Sequence[str]) -> Any:
    """Take a DataFrame's columns in the model's order, unless either side only numbered them."""
    is_numbered = all(str(name).isdigit() for name in frame.columns) or all(
        map(str.isdigit, columns)
    )
    if is_numbered:
        return frame
    # A column holds a number or a vector for each row.
    return np.column_stack([np.array(list(_column(frame, name))) for name in columns])
