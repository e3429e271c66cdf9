"""Where a config's images come from: a folder, or a published data set."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from torchl01.cli import embedding, inputs
from torchl01.cli.config.data_options import DataOptions
from torchl01.cli.options import Options
from torchl01.data.folds import hold_out_share
from torchl01.files.images import read_images
from torchl01.files.published import PublishedSource, open_published
from torchl01.files.rows import Reading, Rows, require, sorted_classes
from torchl01.vision.noise import flip_labels


class FolderSource:
    """Images below a folder, read and checked as those of a PATH are."""

    def __init__(self, root: Path, reading: Reading, *, skip_bad: bool, decode: bool) -> None:
        """With `decode`, each split's broken images are found when it is loaded."""
        self.root, self.reading, self.skip_bad, self.decode = root, reading, skip_bad, decode

    @cached_property
    def _rows(self) -> Rows:
        if not require(self.root, "the image folder (data.root)").is_dir():
            raise ValueError(f"{self.root} is a file, and data.root must be a folder of images")
        rows = read_images(self.root, self.reading)
        self._report(rows)
        return rows

    def _report(self, rows: Rows) -> None:
        inputs.report_problems(rows, self.root, skip_bad=self.skip_bad)
        rows.problems.clear()

    def classes(self) -> list[str]:
        """Return the classes of the training split."""
        training = self._rows.labelled("train")
        inputs.check_classes(self._rows, training, allow_one_shot=True)
        return sorted_classes(self._rows.labels[row] for row in training)

    def download(self) -> None:
        """There is nothing to fetch."""

    def load(self, split: str, classes: Sequence[str]) -> Rows | None:
        """Return a split's labelled rows, or None if it has none. `classes` are the model's."""
        rows = self._rows
        inputs.reject_unknown(rows, rows.labelled(split), classes, "labels that the model lacks")
        if self.decode:
            embedding.reject_broken(rows, rows.labelled(split))
        self._report(rows)
        chosen = rows.labelled(split)
        return rows.subset(chosen) if chosen else None


Source = FolderSource | PublishedSource


def open_source(data: DataOptions, options: Options) -> Source:
    """Return the source that a config names, without reading or fetching anything yet."""
    if data.source != "folder":
        if data.labels is not None:
            raise ValueError(
                f"data.labels is for a folder of images, not for the source {data.source}"
            )
        return open_published(data.source, data.root, data.label_set)
    labels = None if data.labels is None else Path(data.labels).expanduser()
    return FolderSource(
        Path(data.root).expanduser(),
        options.reading(labels, lenient=True),
        skip_bad=options.skip_bad,
        decode=options.command == "fit",
    )


class Splits:
    """A source's rows by split, with the wrong labels and the held-out rows that a config asks."""

    def __init__(self, source: Source, data: DataOptions, classes: Sequence[str]) -> None:
        self.source, self.data, self.classes = source, data, classes
        self._loaded: dict[str, Rows | None] = {}

    def whole(self, split: str) -> Rows:
        """Return a whole split. The training split includes its noise and its held-out rows."""
        rows = self._load(split)
        if rows is None:
            raise ValueError(f"the data at {self.data.root} has no {split} folder")
        return rows

    def training(self) -> Rows:
        """Return the rows to train on."""
        return self._part_of_training(held_out=False)

    def validation(self) -> Rows:
        """Return the validation split, or else the held-out training rows, which may be none."""
        return self._load("val") or self._part_of_training(held_out=True)

    def _part_of_training(self, *, held_out: bool) -> Rows:
        rows = self.whole("train")
        share = self.data.val_fraction if self._load("val") is None else 0.0
        # With the seed of the noise, the same permutation would hold out only wrong labels.
        mask = hold_out_share(
            rows.class_numbers(rows.labelled(), self.classes), share, self.data.seed + 1
        )
        return rows.subset((mask == held_out).nonzero().flatten().tolist())

    def _load(self, split: str) -> Rows | None:
        if split not in self._loaded:
            rows, data = self.source.load(split, self.classes), self.data
            if rows is not None and split == "train" and data.noise:
                labels = rows.class_numbers(rows.labelled(), self.classes)
                noisy = flip_labels(
                    labels, len(self.classes), data.noise_kind, data.noise, data.seed
                )
                rows.labels = [self.classes[label] for label in noisy.tolist()]
            self._loaded[split] = rows
        return self._loaded[split]
