"""From a command's options to rows with features, with every problem told at once."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from torchl01.cli import printing
from torchl01.cli.config.rows import apply_data_options
from torchl01.cli.options import Options
from torchl01.extras import needs_extra
from torchl01.files import folders, headings
from torchl01.files.archives import ARCHIVES
from torchl01.files.images import list_images, read_images
from torchl01.files.libsvm import is_libsvm
from torchl01.files.reviews import read_reviewed
from torchl01.files.rows import (
    TAG_SEPARATOR,
    Expected,
    Kind,
    Reading,
    Rows,
    needs_float64,
    require,
    short_list,
)
from torchl01.heads.registry import TAGS, build_head
from torchl01.linalg import precision
from torchl01.linalg.stored import Matrix
from torchl01.models import saved_model
from torchl01.models.saved_model import SavedModel

if TYPE_CHECKING:
    from torchl01.backbones.extractor import Extractor
    from torchl01.backbones.text_encoder import TextEncoder

_BACKBONE_OPTIONS: dict[Kind, tuple[str, ...]] = {
    "images": ("backbone", "weights", "image_size"),
    "texts": ("backbone",),
    "embeddings": (),
}


@dataclass(frozen=True, kw_only=True)
class Features:
    """A feature vector for every row, and the backbone that made them, if any did."""

    values: Matrix
    """(rows, width), on the CPU. Those of images or texts that were not asked for may be zeros."""
    extractor: "Extractor | None" = None
    encoder: "TextEncoder | None" = None
    is_trained: bool = False
    """Whether `fit` has trained the backbone, perhaps on these very labels."""

    def take(self, chosen: list[int], device: torch.device | str) -> Matrix:
        """Return the features of some ascending rows."""
        everything = len(chosen) == len(self.values)
        values = self.values if everything else self.values[chosen]
        if values.dtype == torch.float64 and not precision.has_float64(torch.device(device)):
            values = values.to(torch.float32)
        return values.to(device)

    def new_head(self, kind: str, outputs: int, options: dict[str, Any] | None = None) -> Any:
        """Build a head for these features, in float64 if they need its digits."""
        x = self.values
        head = build_head(kind, x.shape[1], outputs, options)
        if isinstance(x, torch.Tensor) and x.dtype == torch.float64 and needs_float64(x.numpy()):
            head.double()
        return head


def load_model(options: Options) -> SavedModel | None:
    """Load the model that `--ckpt_path` names, if it names one."""
    return None if options.ckpt_path is None else saved_model.load(options.ckpt_path)


def read_rows(options: Options, model: SavedModel | None, *, labelled: bool = True) -> Rows:
    """Read the rows that the options name, and check that they suit the model."""
    if model is not None and options.scores:  # It knows its classes.
        options = replace(options, no_label=options.no_label or "")
    rows = _rows_as_stored(options, model, labelled=labelled)
    if labelled and (rows.has_tags or (model and model.kind == TAGS and options.scores)):
        _check_takes_tags(rows, options, model)
        rows.mark_untagged()
    elif labelled:
        apply_data_options(rows, options)
    return rows


def _check_takes_tags(rows: Rows, options: Options, model: SavedModel | None) -> None:
    """Raise if something needs one label a row."""
    needs_one = {
        "training the backbone": options.trains,
        "a head other than the default": options.head != "linear" or options.head_options,
        "a config's noise, classes or val_fraction": (
            options.noise or options.classes or options.val_fraction
        ),
        "a spot check": options.spot_check,
        "a review or several annotators": rows.records or rows.answers(),
        str(options.ckpt_path): model and model.kind != TAGS and options.scores,
    }
    if found := next((what for what, applies in needs_one.items() if applies), None):
        row = next((row for row, label in enumerate(rows.labels) if TAG_SEPARATOR in label), 0)
        name, tags = rows.names[row] or f"row {row}", rows.labels[row].split(TAG_SEPARATOR)
        raise ValueError(f"{found} needs one label a row, but {name} has {short_list(tags)}")


def _rows_as_stored(options: Options, model: SavedModel | None, *, labelled: bool) -> Rows:
    if options.text is not None:
        from torchl01.files.embeddings import rows_of_texts

        _check_kind("texts", options, model)
        return rows_of_texts(options.text)

    if options.source != "folder":
        from torchl01.files.published import read_published

        _check_kind("images", options, model)
        return read_published(options.source, options.root, options.label_set)

    assert options.path is not None
    path = require(options.path, "the path")
    if folders.is_image(path) or (path.is_dir() and not folders.find_shards(path)):
        _check_kind("images", options, model)
        return (
            _labelled(partial(read_images, path), options, model) if labelled else list_images(path)
        )
    if not (
        path.is_dir() or path.suffix.lower() in (*ARCHIVES, *folders.TABLES) or is_libsvm(path)
    ):
        raise ValueError(
            f"{path} is neither a folder of images nor a file of embeddings or texts "
            f"({' '.join((*ARCHIVES, *folders.TABLES))}, or LIBSVM's text). Unpack an archive first"
        )
    may_hold_images = path.is_dir() or path.suffix.lower() in folders.SHARDS
    if model is not None and model.takes == "images" and not may_hold_images:
        _check_kind("embeddings", options, model)

    with needs_extra("cli"):
        from torchl01.files.embeddings import read_embeddings  # Images need no Arrow.

    expected = Expected()
    if model is not None:
        expected = Expected(
            kind=model.takes,
            columns=model.columns,
            width=model.head.in_features,
            label_column=model.label_column,
            float64=model.head.bias.dtype == torch.float64,
        )
    rows = _labelled(
        partial(read_embeddings, path, labelled=labelled, expected=expected), options, model
    )
    _check_kind(rows.kind, options, model)
    if rows.features is not None and expected.width not in (None, rows.features.shape[1]):
        raise ValueError(
            f"{options.ckpt_path} takes {expected.width} features, and {path} has "
            f"{rows.features.shape[1]}"
        )
    return rows


def _labelled(read: Callable[[Reading], Rows], options: Options, model: SavedModel | None) -> Rows:
    reading = options.reading()
    if model is not None and options.scores:
        reading = replace(reading, known_labels=set(model.classes), has_tags=model.kind == TAGS)
    rows = read_reviewed(read, reading, options.tables)
    if options.annotator_column and headings.ANSWERS not in rows.own_columns:
        where = short_list([options.path, *options.tables])
        raise ValueError(f"--annotator_column {options.annotator_column} is no column of {where}")
    return rows


def _check_kind(kind: Kind, options: Options, model: SavedModel | None) -> None:
    """Raise unless the model and the options are for this kind of row."""
    if model is not None and model.takes != kind:
        raise ValueError(
            f"{options.ckpt_path} was fitted on {model.takes}, and {options.path or '--text'} "
            f"holds {kind}"
        )
    useful = _BACKBONE_OPTIONS[kind] if model is None else ()
    for name in _BACKBONE_OPTIONS["images"]:
        if getattr(options, name) != getattr(Options, name) and name not in useful:
            reason = kind if model is None or kind == "embeddings" else "--ckpt_path"
            raise ValueError(f"--{name} has no use with {reason}")


def features_for(
    rows: Rows, chosen: list[int], options: Options, model: SavedModel | None, device: torch.device
) -> Features:
    """Report the problems and what was read, check what is left, and only then run a backbone."""
    check = partial(_report_and_check, rows, chosen, options)
    if rows.features is not None:
        check()
        return Features(values=rows.features)
    if rows.kind == "texts":
        check()
        from torchl01.cli.text_embedding import embed_texts, pretrained_encoder

        assert rows.texts is not None
        encoder = pretrained_encoder(rows.texts, options) if model is None else model.encoder
        assert encoder is not None
        values = embed_texts(rows.texts, chosen, encoder, options, device=device)
        return Features(values=values, encoder=encoder)
    with needs_extra("cli"):
        from torchl01.cli import embedding
    if rows.problems and not options.skip_bad:  # It will stop, so it need not fetch a backbone.
        embedding.reject_broken(rows, chosen)
        check()
    extractor = embedding.pretrained_extractor(options) if model is None else model.extractor
    assert extractor is not None
    values = embedding.embed_images(rows, chosen, extractor, options, device=device, check=check)
    is_trained = model is not None and model.has_trained_backbone
    return Features(values=values, extractor=extractor, is_trained=is_trained)


def _report_and_check(rows: Rows, chosen: list[int], options: Options) -> None:
    """Raise on any problem, or with `--skip_bad` warn; and raise if too little is left."""
    report = rows.report(printing.MAX_LISTED)
    if rows.problems and not options.skip_bad:
        raise ValueError(
            f"{options.path} cannot be used as it is.\n{report}\n"
            "Mend these, or add --skip_bad to go on without them"
            + (", or --ignore_column NAME for a whole column." if rows.columns else ".")
        )
    if rows.problems:
        message = f"going on without the rows that these leave in doubt.\n{report}"
        warnings.warn(message, stacklevel=2)
    if options.text is None:
        printing.print_read(rows, options.path, labelled=options.command != "predict")
    if options.command == "fit":
        _check_classes(rows, rows.labelled("train"))
    elif options.command == "audit":
        _check_classes(rows, rows_in_split(rows, options.split))
    elif rows.unusable.issuperset(chosen):
        raise ValueError("no row is left")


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

    A label that differs from just one of the classes only in case becomes that class. So does
    one whose stored number is a class, for a model that was fitted on those numbers.
    """

    def loosely(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    known, counts = set(classes), Counter(map(loosely, classes))
    spelt = {loosely(name): name for name in classes if counts[loosely(name)] == 1}
    unknown = Counter[str]()
    for row in chosen:
        if (label := rows.labels[row]) not in known:
            code = rows.class_codes.get(label)
            rows.labels[row] = spelt.get(loosely(label), code if code in known else "") or ""
            if not rows.labels[row]:
                unknown[label] += 1
                rows.lost_labels[row] = label
                rows.unusable.add(row)
    for label, count in unknown.items():
        rows.reject(f"{kind} ({short_list(classes)})", f"{label!r}, on {count:,} row(s)")


def _check_classes(rows: Rows, chosen: list[int]) -> None:
    """Raise unless the chosen rows' labels look like classes, and warn of classes of one row."""
    counts = printing.count_classes(rows.labels[row] for row in chosen)
    if len(counts) < 2:
        raise ValueError(
            f"at least two classes are needed, and there is {short_list(counts) or 'none'}"
        )
    if len(counts) > counts.total() / 2:
        raise ValueError(
            f"there are {len(counts):,} classes in {len(chosen):,} rows "
            f"({short_list(counts, 3)}), and each needs several rows. If these are names or "
            "measurements, give --label_column"
        )
    if lone := [repr(label) for label, count in counts.items() if count == 1]:
        warnings.warn(f"classes of one row may be typos: {short_list(lone)}", stacklevel=2)
