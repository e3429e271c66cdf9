"""From a command's options to rows with features, with every problem told at once."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from torchl01.cli import printing, saved_model
from torchl01.cli.options import Options
from torchl01.cli.saved_model import SavedModel
from torchl01.extras import needs_extra
from torchl01.files import folders
from torchl01.files.archives import ARCHIVES
from torchl01.files.images import list_images, read_images
from torchl01.files.libsvm import is_libsvm
from torchl01.files.rows import Rows, require, short_list
from torchl01.linalg.stored import Matrix

if TYPE_CHECKING:
    from torchl01.backbones.extractor import Extractor

_MAX_CASES_SHOWN = 50


@dataclass(frozen=True, kw_only=True)
class Features:
    """A feature vector for every row, and the backbone that made them, if any did."""

    values: Matrix
    """(rows, width), on the CPU. Those of images that were not asked for are zeros."""
    extractor: "Extractor | None"

    def take(self, chosen: list[int], device: torch.device | str) -> Matrix:
        """Return the features of some ascending rows."""
        everything = len(chosen) == len(self.values)
        return (self.values if everything else self.values[chosen]).to(device)


def choose_device(name: str | None) -> torch.device:
    """Return the named device, having tried it; or by default the accelerator if there is one."""
    if name is None:
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        torch.ones(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {name}: {str(error).splitlines()[0]}") from error
    return torch.device(name)


def load_model(options: Options) -> SavedModel | None:
    """Load the model that `--ckpt_path` names, if it names one."""
    return None if options.ckpt_path is None else saved_model.load(options.ckpt_path)


def read_rows(options: Options, model: SavedModel | None, *, labelled: bool = True) -> Rows:
    """Read the images or embeddings that the options name, and check that they suit the model."""
    if options.read_rows is not None:
        if model is not None and model.extractor is None:
            raise ValueError(
                f"{options.ckpt_path} was fitted on embeddings: give the command a PATH to some"
            )
        return options.read_rows(None if model is None else model.classes)

    assert options.path is not None
    path = require(options.path, "the path")
    images = path.is_dir() or folders.is_image(path)
    if not (images or path.suffix.lower() in (*ARCHIVES, *folders.TABLES) or is_libsvm(path)):
        raise ValueError(
            f"{path} is neither a folder of images nor a file of embeddings "
            f"({' '.join((*ARCHIVES, *folders.TABLES))}, or LIBSVM's text). Unpack an archive first"
        )
    if model is not None and images != (model.extractor is not None):
        held, fitted = ("images", "embeddings") if images else ("embeddings", "images")
        raise ValueError(f"{options.ckpt_path} was fitted on {fitted}, and {path} holds {held}")
    given = [name for name in ("backbone", "weights", "image_size") if getattr(options, name)]
    if given and (model is not None or not images):
        raise ValueError(
            f"--{given[0]} has no use with {'--ckpt_path' if images else 'embeddings'}"
        )
    if images:
        return read_images(path, options.reading()) if labelled else list_images(path)

    from torchl01.files.embeddings import read_embeddings  # Images need no Arrow.

    if options.batch_size is not None:
        warnings.warn("--batch_size has no effect on embeddings", stacklevel=2)
    rows = read_embeddings(
        path,
        options.reading(),
        labelled,
        columns=None if model is None else model.columns,
        width=None if model is None else model.head.in_features,
    )
    assert rows.features is not None
    if model is not None and rows.features.shape[1] != model.head.in_features:
        raise ValueError(
            f"{options.ckpt_path} takes {model.head.in_features} features, and {path} has "
            f"{rows.features.shape[1]}"
        )
    return rows


def report_problems(rows: Rows, path: Path | None, *, skip_bad: bool) -> None:
    """Raise if the readers found any problem; or, with `skip_bad`, warn of them."""
    if not rows.problems:
        return
    report = rows.report(_MAX_CASES_SHOWN)
    if not skip_bad:
        raise ValueError(
            f"{path} cannot be used as it is.\n{report}\n"
            "Mend these, or add --skip_bad to go on without them."
        )
    warnings.warn(f"going on without these.\n{report}", stacklevel=2)


def features_for(
    rows: Rows,
    chosen: list[int],
    options: Options,
    model: SavedModel | None,
    check: Callable[[], None],
) -> Features:
    """Report the problems and what was read, `check` what is left, and only then run a backbone."""

    def report_and_check() -> None:
        report_problems(rows, options.path, skip_bad=options.skip_bad)
        printing.print_read(rows, options.path, labelled=options.command != "predict")
        check()

    if rows.features is not None:
        report_and_check()
        return Features(values=rows.features, extractor=None)
    with needs_extra("cli"):
        from torchl01.cli import embedding
    if rows.problems and not options.skip_bad:  # It will stop, so it need not fetch a backbone.
        embedding.reject_broken(rows, chosen)
        report_and_check()
    extractor = embedding.pretrained_extractor(options) if model is None else model.extractor
    assert extractor is not None
    values = embedding.embed_images(
        rows,
        chosen,
        extractor,
        options,
        device=choose_device(options.device),
        once_checked=report_and_check,
    )
    return Features(values=values, extractor=extractor)


def embed_again(
    rows: Rows, chosen: list[int], extractor: "Extractor", options: Options
) -> Features:
    """Return the features of images that have been checked, by a backbone that has changed."""
    from torchl01.cli import embedding

    values = embedding.embed_images(
        rows,
        chosen,
        extractor,
        replace(options, no_cache=True),
        device=choose_device(options.device),
        once_checked=lambda: None,
    )
    return Features(values=values, extractor=extractor)


def rows_in_split(rows: Rows, split: str | None) -> list[int]:
    """Return the labelled rows of a split, which must have some; or with None, of all splits."""
    if split is None:
        return rows.labelled()
    if not rows.labelled(split):
        others = short_list(dict.fromkeys(rows.splits[row] for row in rows.labelled()))
        raise ValueError(f"there is no labelled {split} split, only: {others or 'none'}")
    return rows.labelled(split)


def reject_unknown(rows: Rows, chosen: list[int], classes: Sequence[str], kind: str) -> None:
    """Rule out, as a problem of this `kind`, the chosen rows whose label is none of the classes.

    A label that differs from just one of the classes only in case becomes that class.
    """

    def loosely(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    known, counts = set(classes), Counter(map(loosely, classes))
    spelt = {loosely(name): name for name in classes if counts[loosely(name)] == 1}
    unknown = Counter[str]()
    for row in chosen:
        if (label := rows.labels[row]) not in known:
            rows.labels[row] = spelt.get(loosely(label), "")
            if not rows.labels[row]:
                unknown[label] += 1
                rows.unusable.add(row)
    for label, count in unknown.items():
        rows.reject(f"{kind} ({short_list(classes)})", f"{label!r}, on {count:,} row(s)")


def check_classes(rows: Rows, chosen: list[int], *, allow_one_shot: bool = False) -> None:
    """Raise unless the chosen rows' labels look like classes, and warn of classes of one row."""
    counts = Counter(rows.labels[row] for row in chosen)
    if len(counts) < 2:
        raise ValueError(
            f"at least two classes are needed, and there is {short_list(counts) or 'none'}"
        )
    if len(counts) > len(chosen) / 2 and not allow_one_shot:
        raise ValueError(
            f"there are {len(counts):,} classes in {len(chosen):,} rows "
            f"({short_list(counts, 3)}), and each needs several rows. If these are names or "
            "measurements, give --label_column"
        )
    if lone := [repr(label) for label, count in counts.items() if count == 1]:
        warnings.warn(f"classes of one row may be typos: {short_list(lone)}", stacklevel=2)
