"""One refit: take the features, fit the head, report. The callback decides when."""

import time
import warnings
from typing import Any

import pytorch_lightning as pl

from torchl01.data.fingerprint import Fingerprint
from torchl01.data.ranks import Ranks
from torchl01.heads.base import Head
from torchl01.heads.registry import AnyHead
from torchl01.lightning.batches import RefitHooks
from torchl01.lightning.distributed import trainer_ranks
from torchl01.lightning.extraction import FeatureReader, fingerprint_backbone
from torchl01.lightning.features import CollectedFeatures
from torchl01.lightning.lookup import trains_by_loss
from torchl01.lightning.options import RefitOptions, RefitSettings
from torchl01.lightning.report import STATUSES, RefitAudit, fit_figures, log_figures


class Refitter:
    """Refits a head, and keeps the figures and the audit of the last refit."""

    def __init__(self, options: RefitOptions) -> None:
        self.options = options
        self.figures: dict[str, float] = {}
        self.audit: RefitAudit | None = None
        self.sampled = False
        """Whether the last fit read only a sample of the rows."""
        self.rough = False
        """Whether it was made without a certificate."""
        self.start_run(RefitSettings())

    def start_run(self, settings: RefitSettings) -> None:
        """Forget what the passes of an earlier run showed."""
        self.reader = FeatureReader(self.options, settings)
        self.cache: CollectedFeatures | None = None
        self._cached_for: Fingerprint | None = None

    def refit(
        self,
        trainer: pl.Trainer,
        head: AnyHead,
        name: str,
        *,
        interim: bool,
        needs_certificate: bool,
    ) -> None:
        """Fit `head` on the model as it is now, and log the outcome. Every rank must call this.

        An `interim` refit will be followed by another, and may read only a share of the rows.
        Under an `L01Loss` it also goes without a certificate, unless it `needs_certificate`.
        """
        started = time.perf_counter()
        options, module = self.options, trainer.lightning_module
        progress, device = (
            _shows_progress(options, trainer),
            options.storage_device or module.device,
        )
        run = head.training_run if trains_by_loss(module, head) else None
        # Only the first fit can judge labels that the backbone has not seen, so it reads them all.
        may_sample = interim and (run is None or run.trained)
        rough = interim and run is not None and not needs_certificate
        with trainer_ranks(trainer, device) as ranks:
            rows = self._cached_rows(module, ranks) or self.reader.read(
                trainer, head, ranks, device=device, interim=may_sample, progress=progress
            )
            arguments: dict[str, Any] = {"process_group": ranks.group}
            if isinstance(head, Head):
                arguments["warm_start"] = options.warm_start and _starts_warm(head, rows)
                arguments["progress"] = None if progress else False
            if run is not None:
                arguments |= {"indices": rows.indices, "interim": rough}
            try:
                head.fit(rows.features, rows.labels, **arguments)
            except ValueError as error:
                if rows.sampled:  # The sample may have missed a rare class.
                    self.refit(trainer, head, name, interim=False, needs_certificate=True)
                    return
                self._reject(trainer, head, name, error)
                figures: dict[str, float] = {"status": STATUSES.index("failed")}
            else:
                if isinstance(head, Head):
                    _fit_label_model_if_needed(module, head, rows, ranks)
                figures = fit_figures(head, rows, ranks)
                self.audit, self.sampled = RefitAudit(head, rows, ranks), rows.sampled
                self.rough = rough
                self.cache = rows if options.cache_features else None
        figures["seconds"] = time.perf_counter() - started
        self.figures = {f"{name}_{key}": float(value) for key, value in figures.items()}
        log_figures(trainer, self.figures)

    def _cached_rows(self, module: pl.LightningModule, ranks: Ranks) -> CollectedFeatures | None:
        """Return the last features, if they are cached and no rank's backbone has changed."""
        if self.options.cache_features:
            now = fingerprint_backbone(self.options, module, for_cache=True)
            unchanged = self._cached_for is not None and now.matches(self._cached_for)
            if not all(ranks.all_gather(unchanged)):
                self.cache, self._cached_for = None, now
        return self.cache

    def _reject(self, trainer: pl.Trainer, head: AnyHead, name: str, error: ValueError) -> None:
        """Raise or warn that the head refused its rows."""
        message = f"L01RefitCallback[{name}] could not refit at step {trainer.global_step}: {error}"
        # With no head to keep, training would learn nothing; but a debugging run, whose few
        # batches may hold one class, should go on.
        # As text, the float 1.0 (all batches) differs from the int 1 (one batch).
        debugging = trainer.fast_dev_run or str(trainer.limit_train_batches) != "1.0"  # type: ignore[attr-defined]
        if self.options.on_bad_features == "raise" or not (head.is_fitted or debugging):
            raise ValueError(message) from error
        warnings.warn(f"{message}. The head stays as it was.", RuntimeWarning, stacklevel=2)


def _starts_warm(head: Head, rows: CollectedFeatures) -> bool:
    """Whether a warm start would need no more of the last fit than a checkpoint holds.

    That is so with a given C, and where a training run chooses the rows. But that way spares the
    label model, which a head on all rows should hear too.
    """
    run = head.training_run
    return head.C is not None or (rows.sampled and run is not None and run.trained)


def _fit_label_model_if_needed(
    module: pl.LightningModule, head: Head, rows: CollectedFeatures, ranks: Ranks
) -> None:
    """Fit a label model after a fit that had none, if a loss or a temperature needs it."""
    calibrates = (
        isinstance(module, RefitHooks) and module.l01_calibrates_head and module.head is head
    )
    if calibrates or trains_by_loss(module, head):
        judgement = head.ensure_judgement(
            rows.features, rows.labels, indices=rows.indices, process_group=ranks.group
        )
        if calibrates:
            head.calibrate_by(judgement, rows.features, rows.labels, ranks.group)


def _shows_progress(options: RefitOptions, trainer: pl.Trainer) -> bool:
    if not trainer.is_global_zero:
        return False
    if options.progress is not None:
        return options.progress
    bar = trainer.progress_bar_callback
    return bar is not None and getattr(bar, "is_enabled", True)
