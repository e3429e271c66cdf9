"""From a PATH to features and labels, with every problem told at once."""

import argparse
import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchl01._extras import needs_extra
from torchl01.cli import _summary
from torchl01.cli._model import Model
from torchl01.files import folders
from torchl01.files.archives import ARCHIVES
from torchl01.files.images import list_images, read_images
from torchl01.files.rows import Reading, Rows, require, some

if TYPE_CHECKING:
    from torchl01.vision._extractor import Extractor

_MOST_CASES = 50


@dataclasses.dataclass(frozen=True)
class Data:
    rows: Rows
    features: Tensor
    """For every row; those of images that were not asked for are zeros."""
    extractor: "Extractor | None"

    def take(self, chosen: list[int], device: torch.device) -> Tensor:
        return (self.features if len(chosen) == len(self.rows) else self.features[chosen]).to(
            device
        )

    def numbers(self, chosen: list[int], classes: list[str]) -> Tensor:
        places = {name: place for place, name in enumerate(classes)}
        return torch.tensor([places[self.rows.labels[row]] for row in chosen])


def choose_device(name: str | None) -> torch.device:
    if name is None:
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        torch.ones(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {name}: {str(error).splitlines()[0]}") from error
    return torch.device(name)


def read_rows(options: argparse.Namespace, model: Model | None, labelled: bool = True) -> Rows:
    path = require(options.path, "the path")
    reading = Reading(
        options.labels, options.label_column, options.encoding, options.case_sensitive
    )
    images = path.is_dir() or folders.is_image(path)
    if not images and path.suffix.lower() not in (*ARCHIVES, *folders.TABLES):
        raise ValueError(
            f"{path} is neither a folder of images nor a file of embeddings "
            f"({' '.join((*ARCHIVES, *folders.TABLES))}). Unpack an archive first"
        )
    if model is not None and images != (model.extractor is not None):
        held, fitted = ("images", "embeddings") if images else ("embeddings", "images")
        raise ValueError(f"{options.ckpt_path} was fitted on {fitted}, and {path} holds {held}")
    given = [f"--{n}" for n in ("backbone", "weights", "image_size") if getattr(options, n)]
    if given and (model is not None or not images):
        raise ValueError(f"{given[0]} has no use with {'--ckpt_path' if images else 'embeddings'}")
    if images:
        return read_images(path, reading) if labelled else list_images(path)
    from torchl01.files.embeddings import read_embeddings

    rows = read_embeddings(path, reading, labelled, None if model is None else model.columns)
    assert rows.features is not None
    if model is not None and rows.features.shape[1] != model.head.in_features:
        raise ValueError(
            f"{options.ckpt_path} takes {model.head.in_features} features, and {path} has "
            f"{rows.features.shape[1]}"
        )
    return rows


def with_features(
    rows: Rows,
    chosen: list[int],
    options: argparse.Namespace,
    model: Model | None,
    check: Callable[[], None],
) -> Data:
    """Report the problems and what was read, `check` what is left, and only then run a backbone."""

    def report() -> None:
        if rows.problems and not options.skip_bad:
            raise ValueError(
                f"{options.path} cannot be used as it is.\n{rows.report(_MOST_CASES)}\n"
                "Mend these, or add --skip_bad to go on without them."
            )
        if rows.problems:
            warnings.warn(f"going on without these.\n{rows.report(_MOST_CASES)}", stacklevel=2)
        _summary.print_read(rows, options.path, options.command != "predict")
        check()

    if rows.features is not None:
        report()
        return Data(rows, rows.features, None)
    with needs_extra("cli"):
        from torchl01.cli import _embedding
    if rows.problems and not options.skip_bad:  # It will stop, so it need not fetch a backbone.
        _embedding.reject_broken(rows, chosen)
        report()
    extractor = _embedding.pretrained(options) if model is None else model.extractor
    assert extractor is not None
    return Data(rows, _embedding.embed(rows, chosen, extractor, options, report), extractor)


def reject_unknown(rows: Rows, chosen: list[int], classes: list[str], kind: str) -> None:
    """A label that differs from just one of the classes only in case is that class."""
    known, caseless = set(classes), Counter(name.casefold() for name in classes)
    spelt = {name.casefold(): name for name in classes if caseless[name.casefold()] == 1}
    unknown = Counter[str]()
    for row in chosen:
        if (label := rows.labels[row]) not in known:
            rows.labels[row] = spelt.get(label.casefold(), "")
            if not rows.labels[row]:
                unknown[label] += 1
                rows.unusable.add(row)
    for label, count in unknown.items():
        rows.reject(f"{kind} ({some(classes)})", f"{label!r}, on {count:,} row(s)")


def check_classes(rows: Rows, chosen: list[int]) -> None:
    counts = Counter(rows.labels[row] for row in chosen)
    if len(counts) < 2:
        raise ValueError(f"at least two classes are needed, and there is {some(counts) or 'none'}")
    if len(counts) > len(chosen) / 2:
        raise ValueError(
            f"there are {len(counts):,} classes in {len(chosen):,} rows ({some(counts, 3)}), and "
            "each needs several rows. If these are names or measurements, give --label_column"
        )
    if lone := [repr(label) for label, count in counts.items() if count == 1]:
        warnings.warn(f"classes of one row may be typos: {some(lone)}", stacklevel=2)
