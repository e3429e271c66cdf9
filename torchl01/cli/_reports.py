"""The files that ``predict`` and ``audit`` write for a config's data."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchl01.cli import _summary
from torchl01.cli._audit_files import suspects_of, write_review
from torchl01.cli._lightning_cli import ImageCLI
from torchl01.cli._outputs import free_name
from torchl01.cli._page import Review
from torchl01.cli._scoring import confusions
from torchl01.cli._summary import say
from torchl01.cli._table import write_table
from torchl01.files.rows import Rows
from torchl01.vision._images import Images

PREDICTIONS = ("file", "class", "score")
AUDIT = ("index", "file", "given", "suggested", "margin")


class _Forward(pl.LightningModule):
    """Lets a Trainer run a module on its device and in its precision, keeping ``reduce`` of it."""

    def __init__(self, module: nn.Module, reduce: Callable[[Tensor], Any]) -> None:
        super().__init__()
        self.module = module
        self.reduce = reduce

    def predict_step(self, batch: list[Tensor]) -> Any:
        return self.reduce(self.module(batch[0]))


def write_predictions(cli: ImageCLI, images: Images, output: Path) -> None:
    """Write the best class of each image, and its score."""
    forward = _Forward(cli.model, lambda scores: tuple(scores.max(1)))
    batches: Any = cli.trainer.predict(forward, cli.data.loader(images))
    scores, winners = (torch.cat(column).tolist() for column in zip(*batches, strict=True))
    rows = (
        (name, cli.model.classes[winner], round(score, 4))
        for name, winner, score in zip(images.names, winners, scores, strict=True)
    )
    write_table(output, PREDICTIONS, rows, cli.config.plain_csv)
    say(f"Wrote {len(images)} predictions to {output}")


def write_audit(cli: ImageCLI, images: Images, output: Path) -> None:
    """Write the suspect labels, worst first, and a page and a contact sheet beside them.

    The head judges images that it was not trained on. It may have memorised the others' labels.
    """
    config, head, classes = cli.config, cli.model.head, cli.model.classes
    forward = _Forward(cli.model.backbone, lambda features: features)
    batches: Any = cli.trainer.predict(forward, cli.data.loader(images))
    judge = head._out_of_sample_audit if config.split == "train" else head.audit
    audit = judge(torch.cat(batches), images.labels)
    suspects, names = suspects_of(audit, range(len(images))), images.names
    table = (
        (row, names[row], classes[given], classes[better], round(margin, 4))
        for row, given, better, margin, _ in suspects
    )
    write_table(output, AUDIT, table, config.plain_csv)
    say(f"{len(suspects)} of {len(images)} labels look wrong; wrote them to {output}")
    _summary.print_confusions(confusions(audit.given, audit.suggested), classes, "suggested")

    root = Path(config.data.root).expanduser() if images.pixels is None else None
    labels = [classes[label] for label in images.labels.tolist()]
    rows = Rows(labels, [config.split] * len(images), list(names), root)
    corrected = free_name(Path("corrected.csv")).name
    options = ("--labels", corrected, "--ckpt_path", config.ckpt_path)
    then = _summary.command_line("fit", root, *options) if root else ""
    title = str(root or config.data.source)
    review = Review(title, rows, classes, suspects, len(images), images.read, corrected, then)
    write_review(output, review, config.sheet_size)
