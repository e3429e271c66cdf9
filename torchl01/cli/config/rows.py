"""What a config does to the rows once they are read: wrong labels, and a validation split."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchl01.cli.copies import Copies
from torchl01.cli.options import Options
from torchl01.data.folds import hold_out_share
from torchl01.files.rows import Rows
from torchl01.vision.noise import flip_labels

_THUMBNAIL_SIDE = 12


def apply_data_options(rows: Rows, options: Options) -> None:
    """Change the training rows in place. Every command that is given the config does the same."""
    rows.class_order = options.classes or rows.class_order
    if not (training := rows.labelled("train")):
        return
    classes = rows.classes()
    if options.noise:
        labels = rows.class_numbers(training, classes)
        noisy = flip_labels(labels, len(classes), options.noise_kind, options.noise, options.seed)
        for row, label in zip(training, noisy.tolist(), strict=True):
            rows.labels[row] = classes[label]
    if options.val_fraction and not rows.labelled("val") and options.command != "audit":
        labels = rows.class_numbers(training, classes)
        sets, set_of_row = _sets_of_copies(rows, training, labels).unique(return_inverse=True)
        # With the seed of the noise, the same permutation would hold out only wrong labels.
        held = hold_out_share(labels[sets], options.val_fraction, options.seed + 1)[set_of_row]
        for row in torch.tensor(training)[held].tolist():
            rows.splits[row] = "val"


def _sets_of_copies(rows: Rows, chosen: list[int], labels: Tensor) -> Tensor:
    """Return the place of the first row of each row's set.

    They are found without a backbone, so that `validate` finds those that `fit` did.
    """
    if rows.kind == "texts":
        assert rows.texts is not None
        first: dict[str, int] = {}
        texts = (" ".join(rows.texts[row].casefold().split()) for row in chosen)
        return torch.tensor([first.setdefault(text, place) for place, text in enumerate(texts)])
    features = _thumbnails(rows, chosen) if rows.features is None else rows.features[chosen]
    return torch.searchsorted(
        torch.tensor(chosen), Copies.find(rows, chosen, features, labels).groups(chosen)
    )


def _thumbnails(rows: Rows, chosen: list[int]) -> Tensor:
    from torchl01.files.pictures import BrokenImage, picture_of

    def thumbnail(row: int) -> np.ndarray:
        try:
            picture = picture_of(rows, row, least=4 * _THUMBNAIL_SIDE).convert("RGB")
        except BrokenImage:  # It is reported with the other problems.
            return np.zeros(3 * _THUMBNAIL_SIDE**2, np.uint8)
        return np.asarray(picture.resize((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))).ravel()

    with ThreadPoolExecutor() as pool:
        return torch.from_numpy(np.stack(list(pool.map(thumbnail, chosen)))).float()
