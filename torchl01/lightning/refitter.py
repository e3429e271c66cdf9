"""One refit: take the features, fit the head, report."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchl01 import Audit
from torchl01.heads.base import Head
from torchl01.lightning import batches, internals
from torchl01.lightning.compat import overrides
from torchl01.lightning.distributed import synchronise_buffers, trainer_ranks
from torchl01.lightning.features import Rows, collect
from torchl01.lightning.glimpse import Glimpse
from torchl01.lightning.horizon import Horizon
from torchl01.lightning.isolation import borrowed_statistics, evaluating, private_rng
from torchl01.lightning.loading import Pass, Sample, plan_pass
from torchl01.lightning.report import STATUSES, log_figures, summarise
from torchl01.lightning.sources import find_attribute, find_loader
from torchl01.solver.ranks import Ranks

_LEAST_INTERIM_ROWS, _INTERIM_ROWS_A_CLASS = 2000, 50
_BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


@dataclasses.dataclass
class Refitter:
    """How to refit, by the options of `L01RefitCallback`, which decides when."""

    backbone: str
    batch_fn: Callable[[Any, Any], tuple[Tensor, ...]] | None
    loader: str | Iterable[Any] | None
    max_rows: int | None
    dtype: torch.dtype | None
    device: torch.device | None
    cache_features: bool
    warm_start: bool
    on_bad_features: str
    progress: bool | None
    borrow_statistics: bool
    interim_share: float = 1.0
    sampled: bool = False
    """Whether the last fit read only a sample."""
    cache: Rows | None = None
    cached_for: Glimpse | None = None
    stream_rows: int | None = None
    """How many the last whole pass of a stream gave."""
    training_ends: bool = False
    """Whether the training loader has been seen to end."""
    audit: Audit | None = None
    caveat: str | None = None
    """On the audit's indices."""
    figures: dict[str, float] = dataclasses.field(default_factory=dict)

    def refit(self, trainer: pl.Trainer, head: Head, name: str, interim: bool) -> None:
        """Fit `head` on the model as it is now, and log the outcome. Every rank must call this."""
        started = time.perf_counter()
        bar = trainer.progress_bar_callback
        progress = self.progress
        if progress is None:
            progress = bar is not None and getattr(bar, "is_enabled", True)
        progress = progress and trainer.is_global_zero
        device = self.device or trainer.lightning_module.device
        with trainer_ranks(trainer, device) as ranks:
            if self.cache_features:
                frozen = self.glimpse(trainer.lightning_module, cached=True)
                if not all(ranks.share(self.cached_for and frozen.matches(self.cached_for))):
                    self.cache, self.cached_for = None, frozen
            rows = self.cache or self._extract(trainer, head, ranks, device, progress, interim)
            try:
                head.fit(
                    rows.features,
                    rows.labels,
                    # The guide's verdict is in no checkpoint, and each refit needs a fresh one.
                    warm_start=self.warm_start and head.C is not None,
                    process_group=ranks.group,
                    progress=None if progress else False,
                )
            except ValueError as error:
                if rows.sampled:  # It may have missed a rare class.
                    return self.refit(trainer, head, name, interim=False)
                self._reject(trainer, head, name, error)
                figures: dict[str, float] = {"status": STATUSES.index("failed")}
            else:
                figures, self.audit = summarise(head, rows, ranks)
                if head is getattr(trainer.lightning_module, "_l01_calibrated_head", None):
                    head._calibrate_by_guide(rows.features, rows.labels)
                self.sampled, self.caveat = rows.sampled, rows.caveat
                self.cache = rows if self.cache_features else None
        figures["seconds"] = time.perf_counter() - started
        self.figures = {f"{name}_{key}": float(value) for key, value in figures.items()}
        return log_figures(trainer, self.figures)

    def _reject(self, trainer: pl.Trainer, head: Head, name: str, error: ValueError) -> None:
        message = f"L01RefitCallback[{name}] could not refit at step {trainer.global_step}: {error}"
        # With no head to keep, training would learn nothing; but a debugging run, whose few
        # batches may hold one class, should go on.
        debugging = trainer.fast_dev_run or str(trainer.limit_train_batches) != "1.0"  # type: ignore[attr-defined]
        if self.on_bad_features == "raise" or not (head.is_fitted or debugging):
            raise ValueError(message) from error
        warnings.warn(f"{message}. The head stays as it was.", RuntimeWarning, stacklevel=2)

    def _extract(
        self,
        trainer: pl.Trainer,
        head: Head,
        ranks: Ranks,
        device: torch.device,
        progress: bool,
        interim: bool,
    ) -> Rows:
        module = trainer.lightning_module
        limited = self.loader is None or trainer.fast_dev_run  # type: ignore[attr-defined]
        # Augmentation depends on the step alone, so that a resumed run draws the same.
        step = 0 if self.cache_features else trainer.global_step
        least = max(_LEAST_INTERIM_ROWS, _INTERIM_ROWS_A_CLASS * head.num_classes)
        sample = Sample(self.interim_share, least) if interim and not self.cache_features else None
        synchronise_buffers(trainer)
        with private_rng(module.device, seed=step * ranks.size + ranks.rank):
            with ranks.failing_together():
                loader = find_loader(trainer, self.loader)
            plan = plan_pass(
                loader,
                ranks,
                split=internals.splits_loaders(trainer),
                max_rows=self.max_rows,
                limit=trainer.limit_train_batches if limited else 1.0,
                sample=sample,
            )
            opening = self.borrow_statistics and trainer.global_step == 0
            statistics = borrowed_statistics(module) if opening else contextlib.nullcontext()
            hooked = (module, trainer.datamodule)  # type: ignore[attr-defined]
            custom = any(overrides(owner, hook) for owner in hooked for hook in _BATCH_HOOKS)
            custom |= getattr(module, "_l01_splits_its_own_way", False)
            trains = self.loader is None
            ends = trains and self.training_ends

            def read(plan: Pass) -> Rows:
                return collect(
                    plan,
                    lambda batch: self.embed(trainer, internals.transferred(trainer, batch), head),
                    ranks,
                    horizon=None if ends else Horizon.of(trainer, trains, least, head.num_classes),
                    trusted=self.batch_fn is None and not custom,
                    width=head.in_features,
                    dtype=self.dtype,
                    device=device,
                    progress=progress,
                )

            with statistics, evaluating(trainer, module):
                return self._whole_epoch(read, plan, trainer.global_step > 0)

    def _whole_epoch(self, read: Callable[[Pass], Rows], plan: Pass, under_way: bool) -> Rows:
        """A copy of a stream that remembers its place gives only the rest of training's epoch."""
        rows = read(plan)
        expected = self.stream_rows or (math.inf if under_way or not rows.total else 0)
        if rows.ran_out and rows.total < expected:
            again = read(dataclasses.replace(plan, restarted=True))
            rows = again if again.total > rows.total else rows
        self.stream_rows = rows.total
        return rows

    def glimpse(self, module: pl.LightningModule, cached: bool = False) -> Glimpse:
        """Of the weights that the features come from, as far as that can be known.

        A `batch_fn` may use any of the model's; if its features are `cached`, any frozen ones.
        """
        source = None if self.batch_fn else find_attribute(module, self.backbone, "backbone")
        if isinstance(source, nn.Module):
            return Glimpse([*source.parameters(), *source.buffers()])
        statistics = [each for name, each in module.named_buffers() if "running_" in name]
        weights = [each for each in module.parameters() if not (cached and each.requires_grad)]
        return Glimpse(weights if cached else weights + statistics)

    def embed(self, trainer: pl.Trainer, batch: Any, head: Head) -> tuple[Tensor, ...]:
        """The features and hard labels of a batch that is already on the device."""
        module, inputs, indices = trainer.lightning_module, None, list[Tensor]()
        with trainer.precision_plugin.val_step_context():
            if self.batch_fn is not None:
                output, labels, *indices = self.batch_fn(module, batch)
            else:
                split = getattr(module, "_l01_split", None)
                cure = batches.FOR_THE_CLASSIFIER if split else batches.FOR_THE_CALLBACK
                inputs, labels = split(batch) if split else batches.split_batch(batch, cure)
                backbone = find_attribute(module, self.backbone, "backbone")
                output = batches.run_backbone(backbone, inputs, cure)
            features = batches.features_of(output, inputs, head.in_features)
        labels = batches.label_tensor(labels, features.device)
        return features, batches.hard_labels(labels, features.shape[:1], head.num_classes), *indices
