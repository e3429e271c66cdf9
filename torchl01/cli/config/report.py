"""What a fit from a config prints before and after it trains."""

import pytorch_lightning as pl

from torchl01.cli import printing
from torchl01.cli.accuracy import print_accuracy
from torchl01.cli.config.data_module import ImageData
from torchl01.cli.printing import say
from torchl01.cli.report import print_label_confusions
from torchl01.lightning import L01RefitCallback


class FitReport(pl.Callback):
    """Prints on the first rank only."""

    def __init__(self, refit: L01RefitCallback) -> None:
        self.refit = refit

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if trainer.is_global_zero:
            data: ImageData = trainer.datamodule  # type: ignore[attr-defined]
            labels, options = data.splits.whole("train").labels, data.options
            source = options.root if options.source == "folder" else options.source
            say(f"Device: {trainer.strategy.root_device}")
            say(f"Read {len(labels):,} training images from {source}")
            printing.print_classes(labels)

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        data: ImageData = trainer.datamodule  # type: ignore[attr-defined]
        if not trainer.is_global_zero or pl_module.head.result is None:  # type: ignore[union-attr]
            return
        if (accuracy := trainer.callback_metrics.get("val_acc")) is not None:
            held_out = data.splits.validation()
            labels = held_out.class_numbers(held_out.labelled(), data.splits.classes)
            chance = float((labels.bincount() / len(labels)).square().sum())
            batches = sum(trainer.num_val_batches) * trainer.world_size
            rows = int(min(len(labels), batches * data.options.batch_size))
            print_accuracy("Held-out accuracy", float(accuracy), chance, rows)
        printing.print_status(pl_module.head.result)  # type: ignore[union-attr, arg-type]
        audit = self.refit.audit()
        assert audit.error_probability is not None
        printing.print_audit(audit, len(audit.error_probability))
        print_label_confusions(audit, data.splits.classes)
