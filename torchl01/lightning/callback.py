"""The callback that refits a head on a backbone's features during training."""

import contextlib
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from torch import Tensor

from torchl01 import Audit
from torchl01.heads.base import Head
from torchl01.lightning.averaging import Averager, follow_averaging
from torchl01.lightning.compat import Callback
from torchl01.lightning.glimpse import Glimpse
from torchl01.lightning.internals import state_not_restored
from torchl01.lightning.probing import ProbeScores
from torchl01.lightning.refitter import Refitter
from torchl01.lightning.report import show_to_callbacks
from torchl01.lightning.schedule import Schedule
from torchl01.lightning.sources import find_head, find_losses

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
            They read at least 2000 rows, and 50 for each class.
        storage_dtype: The dtype in which features are kept; by default the backbone's.
        storage_device: Where features are kept and the fit is solved; by default with the model.
        cache_features: Keep the features for as long as the backbone is frozen.
        warm_start: Start each refit from the last, if the head was given a number for C.
        borrow_statistics: In the fit before training, let BatchNorm layers that have seen no data
            use that pass's statistics. For a backbone trained from scratch through the head.
        on_bad_features: If a refit rejects its data, "warn" and keep the last head, or "raise".
        progress: Show progress bars; by default if the Trainer shows its own.
    """

    _fitted_on: Glimpse | None = None
    """The backbone at the last refit."""
    _paired_with: tuple[Glimpse, int] | None = None
    """The backbone that the last run or checkpoint left with the probe, and the head's stamp."""

    def __init__(
        self,
        head: str | Head = "head",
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
        borrow_statistics: bool = False,
        on_bad_features: Literal["warn", "raise"] = "warn",
        progress: bool | None = None,
    ) -> None:
        _check_count("every_n_epochs", every_n_epochs, least=0)
        _check_count("every_n_steps", every_n_steps, least=0)
        if max_rows is not None:
            _check_count("max_rows", max_rows, least=2)
        if not 0 < interim_share <= 1:
            raise ValueError(f"interim_share must be above 0 and at most 1, got {interim_share!r}")
        if on_bad_features not in ("warn", "raise"):
            raise ValueError(f"on_bad_features must be 'warn' or 'raise', got {on_bad_features!r}")
        self._target, self._name = head, name
        self._schedule = Schedule(every_n_epochs, every_n_steps)
        self._refitter = Refitter(
            backbone=backbone,
            batch_fn=batch_fn,
            loader=loader,
            max_rows=max_rows,
            interim_share=interim_share,
            dtype=None if storage_dtype is None else _float_dtype(storage_dtype),
            device=None if storage_device is None else torch.device(storage_device),
            cache_features=cache_features,
            warm_start=warm_start,
            on_bad_features=on_bad_features,
            progress=progress,
            borrow_statistics=borrow_statistics,
        )

        self._head = None if isinstance(head, str) else head
        self._is_probe = self._head is not None
        self._stale = True  # whether the backbone has trained since the last refit
        self._restored = False
        self._step_before_batch = 0
        self._epoch = -1  # the last that the losses were told of
        self._averager: Averager | None = None
        self._averaged_updates = -1  # how many steps were in the average at its last refit
        self._scores: ProbeScores | None = None

    @property
    def name(self) -> str:
        """The prefix of the logged figures."""
        return self._name or ("probe" if self._is_probe else "l01")

    @property
    def head(self) -> Head:
        """The head that this callback refits."""
        if self._head is None:
            raise RuntimeError("the head is looked up in the model when a Trainer starts")
        return self._head

    def audit(self) -> Audit:
        """The rows whose labels the last refit doubts, worst first, by data-set index.

        Rows are judged out of sample, as by `audit_labels`, and `error_probability` is in the order
        of their indices. It covers every rank's rows, is on the CPU, and may be called on one rank
        alone.
        """
        if self._refitter.audit is None:
            raise RuntimeError("there is no audit until this callback has refitted its head")
        if self._refitter.caveat:
            warnings.warn(f"in this audit, {self._refitter.caveat}", stacklevel=2)
        return self._refitter.audit

    # Setting up, saving and restoring

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if not isinstance(self._target, str):
            self._head = find_head(pl_module, self._target)
            self._is_probe = all(part is not self._head for part in pl_module.modules())
        if str(trainer.precision).endswith("16-true"):  # Rounding would cost the certificate.
            with contextlib.suppress(AttributeError, TypeError):  # The model may build it later.
                self._head = find_head(pl_module, self._target)
                self._head._keeps_precision = True
        if stage == "fit":
            self._stale, self._restored, self._refitter.cache = True, False, None
            self._fitted_on = self._paired_with = self._refitter.stream_rows = None
            self._refitter.training_ends = False

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._refitter.cache = self._averager = None
        if self._head is not None:
            self._head._keeps_precision = False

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
        self._restored, self._paired_with = True, None

    # Training

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._attach(pl_module)
        self._averager, self._epoch = follow_averaging(trainer, pl_module), -1
        for loss in find_losses(pl_module, self.head):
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
            show_to_callbacks(trainer, self._refitter.figures)  # a sanity check has cleared them

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Stale here only when resuming a run that died during the last epoch's refit.
        if self._schedule.due_after(trainer.current_epoch):
            self._refit_if_stale(trainer)

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._stale, self._step_before_batch = True, trainer.global_step
        if self._epoch != trainer.current_epoch:  # a resumed run may skip an epoch's first hook
            self._inform_losses(trainer)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._refitter.training_ends |= trainer.is_last_batch
        if self._schedule.due_after_batch(trainer, self._step_before_batch):
            self._refit_if_stale(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._schedule.due_in_epoch(trainer):
            self._refit_if_changed(trainer)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._schedule.repeats:
            self._stale |= self._refitter.sampled
            self._refit_if_changed(trainer, last=True)

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._is_probe:
            self._paired_with = self._refitter.glimpse(pl_module), self.head._stamp_now()

    # Validation, test and prediction

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.sanity_checking:
            self._scores = None
            return
        if trainer.state.fn == "fit" and self._schedule.due_in_epoch(trainer):
            self._refit_if_stale(trainer)
        self._start_scoring(trainer, "val", len(trainer.num_val_batches))  # type: ignore[arg-type]

    def on_validation_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # The model or a later callback may have just swapped other weights in.
        fitting = trainer.state.fn == "fit" and not trainer.sanity_checking
        if fitting and self._averager is None and self._schedule.due_in_epoch(trainer):
            self._refit_if_changed(trainer)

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
            embed = partial(self._refitter.embed, trainer, head=self.head)
            self._scores.update(embed, batch, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._scores is not None:
            self._scores.log(pl_module)
            self._scores = None

    on_test_batch_start = on_validation_batch_start
    on_test_epoch_end = on_validation_epoch_end

    def _attach(self, module: pl.LightningModule) -> None:
        """Find the head. This waits until after `setup`, in which a model may build it."""
        self._head = find_head(module, self._target)
        if self._is_probe:
            with torch.inference_mode(False):
                self._head.to(module.device)

    def _start_scoring(self, trainer: pl.Trainer, stage: str, n_loaders: int) -> None:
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
        elif self._is_probe and (not evaluating or self._still_paired(trainer)):
            self._scores = ProbeScores(trainer, self.head, f"{self.name}_{stage}", n_loaders)

    def _still_paired(self, trainer: pl.Trainer) -> bool:
        """Whether the probe belongs to these weights. It warns if they changed without it."""
        now, stamp = self._refitter.glimpse(trainer.lightning_module), self.head._stamp_now()
        if self._paired_with is None or self._paired_with[1] != stamp:
            self._paired_with = now, stamp
        if _on_any_rank(trainer, not now.matches(self._paired_with[0])):
            warnings.warn(
                f"{self.state_key} is not scored, since it was fitted on other weights than the "
                "model now has. A checkpoint holds the probe unless it has save_weights_only=True",
                stacklevel=2,
            )
            return False
        return True

    def _inform_losses(self, trainer: pl.Trainer) -> None:
        self._epoch = trainer.current_epoch
        for loss in find_losses(trainer.lightning_module, self.head):
            loss.set_epoch(trainer.current_epoch)

    def _refit_if_changed(self, trainer: pl.Trainer, last: bool = False) -> None:
        """Also if the weights have moved outside a training batch, as by pruning or a swap."""
        if not self._stale and self._averager is None:
            now = self._refitter.glimpse(trainer.lightning_module)
            self._stale = _on_any_rank(trainer, not now.matches(self._fitted_on or now))
        self._refit_if_stale(trainer, last)

    def _refit_if_stale(self, trainer: pl.Trainer, last: bool = False) -> None:
        averager, interim = self._averager, not last and self._schedule.more_will_come(trainer)
        # Only the averaged weights are ever scored, so a probe has no use for the others.
        if self._stale and (averager is None or not self._is_probe):
            self._refitter.refit(trainer, self.head, self.name, interim)
            self._fitted_on = self._refitter.glimpse(trainer.lightning_module)
            self._inform_losses(trainer)  # now, since a checkpoint does not hold the head's noise
        if averager is not None and (self._stale or averager.updates != self._averaged_updates):
            with averager.swapped_in(trainer.lightning_module):
                self._refitter.refit(trainer, self.head, self.name, interim)
            self._averaged_updates = averager.updates
        self._stale = False


def _on_any_rank(trainer: pl.Trainer, flag: bool) -> bool:
    return trainer.strategy.reduce_boolean_decision(flag, all=False)


def _check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, int) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")


def _float_dtype(given: str | torch.dtype) -> torch.dtype:
    dtype = getattr(torch, str(given).removeprefix("torch."), None)
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise ValueError(f"storage_dtype must be a floating-point dtype, got {given!r}")
    return dtype
