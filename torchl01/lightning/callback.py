"""The callback that refits a head on a backbone's features during training."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Literal

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from torch import Tensor

from torchl01 import compat
from torchl01.audit.audit import Audit
from torchl01.data.checks import check_count
from torchl01.data.fingerprint import Fingerprint
from torchl01.data.ranks import Ranks
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.registry import AnyHead
from torchl01.lightning.averaging import Averager, follow_averaging
from torchl01.lightning.batches import RefitHooks
from torchl01.lightning.both_packages import Callback
from torchl01.lightning.distributed import on_any_rank, trainer_ranks
from torchl01.lightning.features import CollectedFeatures, FeatureReader
from torchl01.lightning.internals import logging_step, saves_after_batches, state_not_restored
from torchl01.lightning.lookup import find_head, find_losses, trains_by_loss
from torchl01.lightning.probing import ProbeScores
from torchl01.lightning.report import STATUSES, RefitAudit, fit_figures
from torchl01.lightning.schedule import Schedule

_FORMAT = 1


class L01RefitCallback(Callback):
    """Refit a head on eval-mode features, before training and ahead of each validation.

    With no arguments it fits `pl_module.head` on what `pl_module.backbone` makes of the training
    batches' inputs. Given a head that is no part of the model it is a passive probe: it
    owns and saves that head, logs its accuracy, and leaves the training run as it would have been.
    It tells any `L01Loss` of that head in the model about the epochs, the refits and the ranks.

    Args:
        head: The head's attribute path in the LightningModule, or a head.
        name: Prefix of the logged figures and key of the saved state. By default "l01", or
            "probe" for a probe.
        backbone: The backbone's attribute path in the LightningModule.
        batch_fn: Replaces `backbone`. Maps `(pl_module, batch)` to `(features, labels)` or
            `(features, labels, data-set indices)`.
        loader: Data to fit on in place of the training loader, or the name of the method of the
            data module or LightningModule that returns it.
        every_n_epochs: Refit in every n-th epoch, before its validations and at its end. With 0
            here and in `every_n_steps` the head is fitted only before training.
        every_n_steps: Also refit after every n-th optimiser step, unless 0.
        max_rows: Fit on at most this many rows, over all ranks.
        interim_share: The share of the rows that refits read before the last, which reads all.
            They read at least 2000 rows, and 50 for each class. Under an `L01Loss` the first
            reads all too.
        storage_dtype: The dtype in which features are kept; by default the backbone's.
        storage_device: Where features are kept and the fit is solved; by default with the model.
        cache_features: Keep the features for as long as the backbone is frozen.
        warm_start: Start each refit from the last, if the head was given a number for C, or is
            tuned and reads a sample under an `L01Loss`.
        borrow_statistics: In the fit before training, let BatchNorm layers that have seen no data
            use that pass's statistics. By default they do if an `L01Loss` trains the backbone.
        on_bad_features: If a refit rejects its data, "warn" and keep the last head, or "raise".
        progress: Show progress bars; by default if the Trainer shows its own.
    """

    def __init__(
        self,
        head: str | AnyHead = "head",
        *,
        name: str | None = None,
        backbone: str = "backbone",
        batch_fn: Callable[[Any, Any], tuple[Tensor, ...]] | None = None,
        loader: str | Iterable[Any] | None = None,
        every_n_epochs: int = 1,
        every_n_steps: int = 0,
        max_rows: int | None = None,
        interim_share: float = 1.0,
        storage_dtype: str | torch.dtype | None = None,
        storage_device: str | torch.device | None = None,
        cache_features: bool = False,
        warm_start: bool = True,
        borrow_statistics: bool | None = None,
        on_bad_features: Literal["warn", "raise"] = "warn",
        progress: bool | None = None,
    ) -> None:
        if not 0 < interim_share <= 1:
            raise ValueError(f"interim_share must be above 0 and at most 1, got {interim_share!r}")
        if on_bad_features not in ("warn", "raise"):
            raise ValueError(f"on_bad_features must be 'warn' or 'raise', got {on_bad_features!r}")
        self._target, self._name = head, name
        self._warm_start, self._on_bad_features = warm_start, on_bad_features
        self._schedule = Schedule(every_n_epochs=every_n_epochs, every_n_steps=every_n_steps)
        self._reader = FeatureReader(
            backbone=backbone,
            batch_fn=batch_fn,
            loader=loader,
            max_rows=None if max_rows is None else check_count(max_rows, "max_rows", least=2),
            interim_share=interim_share,
            storage_dtype=None if storage_dtype is None else _float_dtype(storage_dtype),
            storage_device=None if storage_device is None else torch.device(storage_device),
            cache_features=cache_features,
            borrow_statistics=borrow_statistics,
            progress=progress,
        )
        self._head = None if isinstance(head, str) else head

        # The last refit
        self._figures: dict[str, float] = {}
        self._audit: RefitAudit | None = None
        self._sampled = False  # whether it read only a sample of the rows
        self._rough = False  # whether it went without a certificate

        # Whether the head is behind the backbone
        self._stale = True  # whether the backbone has trained since the last refit
        self._fitted_on: Fingerprint | None = None  # the backbone at the last refit
        self._restored = False  # whether this run resumes a checkpoint
        self._step_before_batch = 0
        self._losses_epoch = -1  # the last epoch that the losses were told of

        # Under weight averaging
        self._averager: Averager | None = None
        self._averaged_updates = -1  # how many steps were in the average at its last refit

        # For a probe
        self._is_probe = self._head is not None
        self._pairing: tuple[Fingerprint, Fingerprint] | None = None  # of head and backbone
        self._scores: ProbeScores | None = None

    @property
    def name(self) -> str:
        """The prefix of the logged figures."""
        return self._name or ("probe" if self._is_probe else "l01")

    @property
    def head(self) -> AnyHead:
        """The head that this callback refits."""
        if self._head is None:
            raise RuntimeError("the head is looked up in the model when a Trainer starts")
        return self._head

    def audit(self) -> Audit:
        """The rows whose labels the last refit doubts, worst first, by data-set index.

        Rows are judged out of sample, as by `audit_labels` but without its neighbours' votes;
        and under an `L01Loss` also by its layer and the earlier refits.
        `error_probability` is in the order of their indices. The audit covers every rank's rows, is
        on the CPU, and may be asked for on one rank alone. If the head has a number for C, the
        first call after a refit may do the work.
        """
        if self._audit is None:
            raise RuntimeError("there is no audit until this callback has refitted its head")
        if self._audit.caveat:
            warnings.warn(f"in this audit, {self._audit.caveat}", stacklevel=2)
        return self._audit.get()

    # Setting up, saving and restoring

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if not isinstance(self._target, str):
            self._head = find_head(pl_module, self._target)
            self._is_probe = all(part is not self._head for part in pl_module.modules())
        if str(trainer.precision).endswith("16-true"):  # Rounding would cost the certificate.
            with contextlib.suppress(AttributeError, TypeError):  # The model may build it later.
                self._head = find_head(pl_module, self._target)
                self._head.keeps_precision = True
        if stage == "fit":
            self._stale, self._restored = True, False
            self._fitted_on = self._pairing = None
            self._reader.reset()

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._averager = None
        self._reader.reset()
        if self._head is not None:
            self._head.keeps_precision = False

    @property
    def state_key(self) -> str:
        return f"L01RefitCallback[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {"format": _FORMAT, "stale": self._stale}
        state["averaged_updates"] = self._averaged_updates
        if self._is_probe:
            state["head"] = self.head.state_dict()
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("format") != _FORMAT:
            raise ValueError(
                f"the saved state of {self.state_key} has format {state_dict.get('format')!r}, "
                f"and this torchl01 reads format {_FORMAT}: upgrade it if the file is newer"
            )
        if self._is_probe:
            if "head" not in state_dict:
                raise ValueError(f"the saved state of {self.state_key} is not that of a probe")
            self.head.load_state_dict(state_dict["head"])
        self._stale, self._averaged_updates = state_dict["stale"], state_dict["averaged_updates"]
        self._restored, self._pairing = True, None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(compat.upgrade_callback(state))

    # Training

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._attach(pl_module)
        self._averager, self._losses_epoch = follow_averaging(trainer, pl_module), -1
        for loss in find_losses(pl_module, self.head):
            loss.head.training_run = loss.run
            loss.run.is_refitted |= self._schedule.repeats
            loss.process_group = dist.group.WORLD if trainer.world_size > 1 else None

    def on_sanity_check_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # The user's validation step may call head.predict, which needs a fit.
        if not self._is_probe and not self.head.is_fitted and trainer.limit_train_batches:
            self._refit_if_stale(trainer)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # A resumed run goes on with the head it had, as the unbroken run did.
        if not (self._restored and self.head.is_fitted):
            self._stale |= self._restored
            self._refit_if_stale(trainer)
            self._show_figures(trainer)  # a sanity check has cleared them

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Stale here only when resuming a run that died during the last epoch's refit.
        if self._schedule.due_after(trainer.current_epoch):
            self._refit_if_stale(trainer)

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._stale, self._step_before_batch = True, trainer.global_step
        if self._losses_epoch != trainer.current_epoch:  # once an epoch, also in a resumed one
            self._inform_losses(trainer)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._reader.training_loader_ends |= trainer.is_last_batch
        if self._schedule.due_after_batch(trainer, self._step_before_batch):
            watched = trainer.enable_validation or bool(trainer.checkpoint_callbacks)
            self._refit_if_stale(trainer, needs_certificate=watched and trainer.is_last_batch)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._schedule.due_in_epoch(trainer):
            self._refit_if_changed(trainer, needs_certificate=bool(trainer.checkpoint_callbacks))

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._schedule.repeats:
            self._stale |= self._sampled
            self._refit_if_changed(trainer, needs_certificate=True, last=True)

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._is_probe:
            self._pairing = self.head.fingerprint(), self._reader.fingerprint(pl_module)

    # Validation, test and prediction

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.sanity_checking:
            self._scores = None
            return
        if trainer.state.fn == "fit" and self._schedule.due_in_epoch(trainer):
            self._refit_if_stale(trainer, needs_certificate=True)
        self._start_scoring(trainer, "val", len(trainer.num_val_batches))  # type: ignore[arg-type]

    def on_validation_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # The model or a later callback may have just swapped other weights in.
        fitting = trainer.state.fn == "fit" and not trainer.sanity_checking
        if fitting and self._averager is None and self._schedule.due_in_epoch(trainer):
            self._refit_if_changed(trainer, needs_certificate=True)

    def on_test_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._start_scoring(trainer, "test", len(trainer.num_test_batches))

    def on_validation_batch_start(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._scores is not None:
            self._scores.update(self._reader, batch, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._scores is not None:
            self._scores.log(pl_module)
            self._scores = None

    on_test_batch_start = on_validation_batch_start
    on_test_epoch_end = on_validation_epoch_end

    # Helpers

    def _attach(self, module: pl.LightningModule) -> None:
        """Find the head. This waits until after `setup`, in which a model may build it."""
        self._head = find_head(module, self._target)
        if self._is_probe:
            with torch.inference_mode(False):
                self._head.to(module.device)

    def _start_scoring(self, trainer: pl.Trainer, stage: str, n_loaders: int) -> None:
        """Prepare to score a probe, or warn of why it cannot be."""
        self._attach(trainer.lightning_module)
        self._scores, evaluating = None, self._is_probe and trainer.state.fn != "fit"
        if evaluating and (state := state_not_restored(trainer, self.state_key)):
            self.load_state_dict(state)
        if not self.head.is_fitted:
            warnings.warn(
                f"the head of {self.state_key} is not fitted, and is never fitted on {stage} "
                "data: call trainer.fit or load a checkpoint first",
                stacklevel=2,
            )
        elif evaluating and self._has_other_weights(trainer):
            warnings.warn(
                f"{self.state_key} is not scored, since it was fitted on other weights than the "
                "model now has. A checkpoint holds the probe unless it has save_weights_only=True",
                stacklevel=2,
            )
        elif self._is_probe:
            self._scores = ProbeScores(trainer, self.head, f"{self.name}_{stage}", n_loaders)

    def _has_other_weights(self, trainer: pl.Trainer) -> bool:
        """Whether the model's weights have changed without the probe's."""
        probe, now = self.head.fingerprint(), self._reader.fingerprint(trainer.lightning_module)
        if self._pairing is None or not self._pairing[0].matches(probe):
            self._pairing = probe, now  # A new probe is taken to have come with them.
        return on_any_rank(trainer, not now.matches(self._pairing[1]))

    def _show_figures(self, trainer: pl.Trainer) -> None:
        for name, value in self._figures.items():
            trainer.callback_metrics[name] = torch.tensor(value)

    def _inform_losses(self, trainer: pl.Trainer) -> None:
        self._losses_epoch = trainer.current_epoch
        for loss in find_losses(trainer.lightning_module, self.head):
            loss.set_epoch(trainer.current_epoch)

    # Refitting

    def _refit_if_changed(
        self, trainer: pl.Trainer, *, needs_certificate: bool, last: bool = False
    ) -> None:
        """Refit if stale, or if the weights have moved outside a batch, as by pruning or a swap."""
        if not self._stale and self._averager is None:
            now = self._reader.fingerprint(trainer.lightning_module)
            changed = self._fitted_on is not None and not now.matches(self._fitted_on)
            self._stale = on_any_rank(trainer, changed)
        self._refit_if_stale(trainer, needs_certificate=needs_certificate, last=last)

    def _refit_if_stale(
        self, trainer: pl.Trainer, *, needs_certificate: bool = False, last: bool = False
    ) -> None:
        """Refit the head if the backbone has trained, and likewise the averaged model's.

        `needs_certificate` says that the head is about to be validated, saved or served.
        """
        self._stale |= needs_certificate and self._rough
        needs_certificate = needs_certificate or saves_after_batches(trainer)
        module, averager = trainer.lightning_module, self._averager
        more_will_come = not last and self._schedule.more_will_come(trainer)
        # Only the averaged weights are ever scored, so a probe has no use for the others.
        if self._stale and (averager is None or not self._is_probe):
            self._refit(trainer, more_will_come=more_will_come, needs_certificate=needs_certificate)
            self._fitted_on = self._reader.fingerprint(module)
            self._inform_losses(trainer)  # now, since a checkpoint does not hold the head's noise
        if averager is not None and (self._stale or averager.updates != self._averaged_updates):
            with averager.swapped_in(module):
                self._refit(
                    trainer, more_will_come=more_will_come, needs_certificate=needs_certificate
                )
            self._averaged_updates = averager.updates
        self._stale = False

    def _refit(self, trainer: pl.Trainer, *, more_will_come: bool, needs_certificate: bool) -> None:
        """Fit the head on the model as it is now, and log the outcome. Every rank must call this.

        If `more_will_come`, a refit may read only a share of the rows.
        Under an `L01Loss` it also goes without a certificate, unless it `needs_certificate`.
        """
        started, head, module = time.perf_counter(), self.head, trainer.lightning_module
        run = head.training_run if trains_by_loss(module, head) else None
        # Only the first fit can judge labels that the backbone has not seen, so it reads them all.
        may_sample = more_will_come and (run is None or run.trained)
        rough = more_will_come and run is not None and not needs_certificate
        with trainer_ranks(trainer, self._reader.device(trainer)) as ranks:
            rows = self._reader.read(trainer, head, ranks, may_sample=may_sample)
            arguments: dict[str, Any] = {"process_group": ranks.group}
            if isinstance(head, SingleLabelHead):
                arguments["warm_start"] = self._warm_start and _starts_warm(head, rows)
                arguments["progress"] = None if self._reader.shows_progress(trainer) else False
            if run is not None:
                arguments |= {"indices": rows.indices, "interim": rough}
            try:
                head.fit(rows.features, rows.labels, **arguments)
            except ValueError as error:
                if rows.sampled:  # The sample may have missed a rare class.
                    self._refit(trainer, more_will_come=False, needs_certificate=True)
                    return
                self._reject(trainer, error)
                figures: dict[str, float] = {"status": STATUSES.index("failed")}
            else:
                if isinstance(head, SingleLabelHead):
                    _fit_label_model_if_needed(module, head, rows, ranks)
                figures = fit_figures(head, rows, ranks)
                self._audit = RefitAudit(head, rows, ranks)
                self._sampled, self._rough = rows.sampled, rough
        figures["seconds"] = time.perf_counter() - started
        self._figures = {f"{self.name}_{key}": float(value) for key, value in figures.items()}
        # Not by `module.log`, which is barred from some hooks, and would average an epoch's refits.
        self._show_figures(trainer)
        for logger in trainer.loggers:
            line = {**self._figures, "epoch": trainer.current_epoch}
            logger.log_metrics(line, step=logging_step(trainer))

    def _reject(self, trainer: pl.Trainer, error: ValueError) -> None:
        """Raise or warn that the head refused its rows."""
        self._reader.cache = None  # The next pass may give better ones.
        message = f"{self.state_key} could not refit at step {trainer.global_step}: {error}"
        # With no head to keep, training would learn nothing; but a debugging run, whose few
        # batches may hold one class, should go on.
        # As text, the float 1.0 (all batches) differs from the int 1 (one batch).
        debugging = trainer.fast_dev_run or str(trainer.limit_train_batches) != "1.0"  # type: ignore[attr-defined]
        if self._on_bad_features == "raise" or not (self.head.is_fitted or debugging):
            raise ValueError(message) from error
        warnings.warn(f"{message}. The head stays as it was.", RuntimeWarning, stacklevel=2)


def _starts_warm(head: SingleLabelHead, rows: CollectedFeatures) -> bool:
    """Whether a warm start would need no more of the last fit than a checkpoint holds.

    That is so with a given C, and where a training run chooses the rows. The latter skips the label
    model, so it is only for a sample: a fit on all rows may be served, and should ask that too.
    """
    run = head.training_run
    return head.C is not None or (rows.sampled and run is not None and run.trained)


def _fit_label_model_if_needed(
    module: pl.LightningModule, head: SingleLabelHead, rows: CollectedFeatures, ranks: Ranks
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


def _float_dtype(given: str | torch.dtype) -> torch.dtype:
    """Return the floating-point dtype of a name such as "float16"."""
    dtype = getattr(torch, str(given).removeprefix("torch."), None)
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise ValueError(f"storage_dtype must be a floating-point dtype, got {given!r}")
    return dtype
