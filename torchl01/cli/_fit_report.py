"""What a fit from a config prints before and after it trains."""

import pytorch_lightning as pl

from torchl01.cli import _summary
from torchl01.cli._scoring import confusions
from torchl01.cli._summary import say
from torchl01.lightning import L01RefitCallback
from torchl01.vision._data import ImageData


class FitReport(pl.Callback):
    """Prints on the first rank only."""

    def __init__(self, refit: L01RefitCallback) -> None:
        self.refit = refit

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if trainer.is_global_zero:
            data: ImageData = trainer.datamodule  # type: ignore[attr-defined]
            labels, options = data.images("train").labels.tolist(), data.options
            source = options.root if options.source == "folder" else options.source
            say(f"Read {len(labels):,} training images from {source}")
            _summary.print_classes(data.classes[label] for label in labels)

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        data: ImageData = trainer.datamodule  # type: ignore[attr-defined]
        if not trainer.is_global_zero or pl_module.head.result is None:  # type: ignore[union-attr]
            return
        if (accuracy := trainer.callback_metrics.get("val_acc")) is not None:
            labels = data.held_out_labels()
            chance = float((labels.bincount() / len(labels)).square().sum())
            batches = sum(trainer.num_val_batches) * trainer.world_size
            rows = int(min(len(labels), batches * data.options.batch_size))
            _summary.print_accuracy("Held-out accuracy", float(accuracy), chance, rows)
        _summary.print_status(pl_module.head.result)  # type: ignore[union-attr, arg-type]
        audit = self.refit.audit()
        assert audit.error_probability is not None
        _summary.print_audit(audit, len(audit.error_probability))
        _summary.print_confusions(
            confusions(audit.given, audit.suggested), data.classes, "suggested"
        )
