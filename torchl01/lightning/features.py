"""The first half of a refit: run the backbone over one epoch of the loader, into one matrix."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torchl01.data.fingerprint import Fingerprint
from torchl01.data.ranks import Ranks
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.registry import AnyHead
from torchl01.lightning import batches, internals
from torchl01.lightning.distributed import synchronise_buffers
from torchl01.lightning.isolation import borrowed_statistics, evaluating, private_rng
from torchl01.lightning.loaders.order import OrderCheck
from torchl01.lightning.loaders.plan import KeptWorkers, LoaderPass, plan_pass
from torchl01.lightning.loaders.stream_limit import StreamLimit
from torchl01.lightning.lookup import find_attribute, find_loader, trains_by_loss

_MIN_ROWS = 2000
"""A refit on fewer would give the loss a poor estimate of the noise."""
_MIN_ROWS_PER_CLASS = 50
"""Or so many for each class, if that makes more."""

_GIVE_INDICES = "have L01RefitCallback's batch_fn return each row's index as a third item"
_UNKNOWN = f"an index of -1 is a row that the loader or a hook moved or made: {_GIVE_INDICES}"
_POSITIONS = f"the loader has no indices, so these are positions in one pass of it: {_GIVE_INDICES}"


@dataclass(kw_only=True)
class CollectedFeatures:
    """This rank's share of the rows that a head is fitted on."""

    features: Tensor
    labels: Tensor
    indices: Tensor
    """Each row's index in the data set, or -1 if that is unknown."""
    sampled: bool
    """Whether any rank read only a sample."""
    total: int
    """Over all ranks."""
    ran_out: bool
    """Whether any rank's stream ended by itself, and not at its length or a limit."""
    caveat: str | None
    """Why the indices may not be the data set's."""


@dataclass(kw_only=True)
class FeatureReader:
    """Reads features as the arguments of `L01RefitCallback` with these names ask."""

    backbone: str
    batch_fn: Callable[[Any, Any], tuple[Tensor, ...]] | None
    loader: str | Iterable[Any] | None
    max_rows: int | None
    interim_share: float
    storage_dtype: torch.dtype | None
    storage_device: torch.device | None
    cache_features: bool
    borrow_statistics: bool | None
    progress: bool | None

    def __post_init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget what the passes of a run showed, and let their features and workers go."""
        self.cache: tuple[Fingerprint, CollectedFeatures] | None = None
        self.training_loader_ends = False  # whether training has reached the end of its loader
        self._last_total = 0  # the rows of the last pass
        self._kept_workers = KeptWorkers()

    def device(self, trainer: pl.Trainer) -> torch.device:
        """Return where the features are kept."""
        return self.storage_device or trainer.lightning_module.device

    def shows_progress(self, trainer: pl.Trainer) -> bool:
        bar = trainer.progress_bar_callback
        has_bar = bar is not None and getattr(bar, "is_enabled", True)
        return trainer.is_global_zero and (has_bar if self.progress is None else self.progress)

    def fingerprint(self, module: pl.LightningModule, *, for_cache: bool = False) -> Fingerprint:
        """Return a fingerprint of the weights that the features come from, as far as that is known.

        A `batch_fn` may use any of the model's weights; or, for cached features, any frozen ones.
        """
        backbone = None if self.batch_fn else find_attribute(module, self.backbone, "backbone")
        tensors: list[Tensor]
        if isinstance(backbone, nn.Module):
            tensors = [*backbone.parameters(), *backbone.buffers()]
        elif for_cache:
            tensors = [each for each in module.parameters() if not each.requires_grad]
        else:
            statistics = [each for name, each in module.named_buffers() if "running_" in name]
            tensors = [*module.parameters(), *statistics]
        return Fingerprint.of(
            each for each in tensors if not nn.parameter.is_lazy(each) and each.is_floating_point()
        )

    def embed(self, trainer: pl.Trainer, head: AnyHead, batch: Any) -> tuple[Tensor, ...]:
        """Return the features and hard labels of a batch on the device, and any indices it has."""
        module, inputs, indices = trainer.lightning_module, None, list[Tensor]()
        with trainer.precision_plugin.val_step_context():
            if self.batch_fn is not None:
                output, labels, *indices = self.batch_fn(module, batch)
            else:
                if isinstance(module, batches.RefitHooks):
                    advice = batches.ADVICE_FOR_CLASSIFIER
                    inputs, labels = module.inputs_and_labels(batch)
                else:
                    advice = batches.ADVICE_FOR_CALLBACK
                    inputs, labels = batches.split_batch(batch, advice)
                backbone = find_attribute(module, self.backbone, "backbone")
                output = batches.run_backbone(backbone, inputs, advice)
            features = batches.features_of(output, inputs, head.in_features)
        labels = batches.label_tensor(labels, features.device)
        return features, batches.hard_labels(labels, features.shape[:1], head), *indices

    def read(
        self, trainer: pl.Trainer, head: AnyHead, ranks: Ranks, *, may_sample: bool
    ) -> CollectedFeatures:
        """Return this rank's eval-mode features and labels. Every rank must call this."""
        if not self.cache_features:
            share = self.interim_share if may_sample else 1.0
            # Augmentation depends on the step alone, so that a resumed run draws the same.
            return self._read(trainer, head, ranks, share=share, seed=trainer.global_step)
        now = self.fingerprint(trainer.lightning_module, for_cache=True)
        if self.cache is None or not all(ranks.all_gather(now.matches(self.cache[0]))):
            self.cache = None  # The old features make room for the new.
            self.cache = now, self._read(trainer, head, ranks, share=1.0, seed=0)
        return self.cache[1]

    def _read(
        self, trainer: pl.Trainer, head: AnyHead, ranks: Ranks, *, share: float, seed: int
    ) -> CollectedFeatures:
        module = trainer.lightning_module
        under_loss = trains_by_loss(module, head)
        borrows = under_loss if self.borrow_statistics is None else self.borrow_statistics
        borrows = borrows and trainer.global_step == 0
        limited = self.loader is None or trainer.fast_dev_run  # type: ignore[attr-defined]
        synchronise_buffers(trainer)
        with private_rng(module.device, seed=seed * ranks.size + ranks.rank):
            with ranks.failing_together():
                loader = find_loader(trainer, self.loader)
            plan = plan_pass(
                loader,
                ranks,
                shard_across_ranks=internals.splits_loaders(trainer),
                max_rows=self.max_rows,
                limit_batches=trainer.limit_train_batches if limited else 1.0,
                share=share,
                min_rows=_min_rows(head),
                # A training run remembers each row, so its samples take turns.
                turn=trainer.current_epoch if under_loss and not self.max_rows else 0,
                # Unshuffled, rows that are sorted by class would each borrow other statistics.
                shuffle=borrows,
            )
            # Kept workers go on with their random numbers, which a resumed run could not repeat.
            # So they are only for a loader of the callback's own, which seldom augments.
            plan.kept_workers = None if self.loader is None else self._kept_workers
            statistics = borrowed_statistics(module) if borrows else contextlib.nullcontext()
            with statistics, evaluating(trainer, module):
                rows = self._collect(trainer, head, plan, ranks)
                # A copy of a stream that remembers its place gives only the rest of the epoch.
                if rows.ran_out and self._may_be_partial(rows.total, trainer):
                    again = self._collect(trainer, head, replace(plan, restarted=True), ranks)
                    rows = again if again.total > rows.total else rows
        self._last_total = rows.total
        return rows

    def _may_be_partial(self, rows: int, trainer: pl.Trainer) -> bool:
        """Whether a stream that ended after so many rows may have begun in mid-epoch."""
        if self._last_total:
            return rows < self._last_total
        return trainer.global_step > 0 or rows == 0

    def _stream_limit(
        self, trainer: pl.Trainer, head: AnyHead, plan: LoaderPass
    ) -> StreamLimit | None:
        """Return where to stop, unless the pass is sure to end."""
        is_training_loader = self.loader is None
        has_limit = plan.n_batches is not None or plan.max_rows is not None
        if has_limit or (is_training_loader and self.training_loader_ends):
            return None
        return StreamLimit(trainer, is_training_loader=is_training_loader, min_rows=_min_rows(head))

    def _collect(
        self, trainer: pl.Trainer, head: AnyHead, plan: LoaderPass, ranks: Ranks
    ) -> CollectedFeatures:
        """Return the rows of one pass. Every rank must call this."""
        device, width = self.device(trainer), head.in_features
        label_shape = () if isinstance(head, SingleLabelHead) else (head.num_labels,)

        def embed(batch: Any) -> tuple[Tensor, ...]:
            x, y, *own_indices = self.embed(trainer, head, internals.transferred(trainer, batch))
            if x.shape[1:] != (width,) or y.shape != (len(x), *label_shape):
                raise ValueError(
                    f"the head needs features of shape (batch, {width}) and labels of shape "
                    f"(batch,{''.join(f' {size}' for size in label_shape)}), "
                    f"got {tuple(x.shape)} and {tuple(y.shape)}"
                )
            return x, y, *own_indices

        hooked = self.batch_fn is not None or batches.has_batch_hooks(trainer)
        order_check = OrderCheck(plan, embed, hooked=hooked)
        limit = self._stream_limit(trainer, head, plan)
        matrix = _GrowingMatrix(plan.n_rows, self.storage_dtype, device)
        labels, indices = [], [torch.empty(0, dtype=torch.long, device="cpu")]
        own_indices: list[Tensor] = []
        ran_out, quiet = False, not self.shows_progress(trainer)
        bar = tqdm(desc="Features", total=plan.n_batches, leave=False, disable=quiet)
        with ranks.failing_together(), bar:
            with contextlib.closing(plan.read()) as loaded:
                for batch, planned in loaded:
                    x, y, *own_indices = order_check.embed(batch)
                    index = _batch_indices(own_indices, planned, start=matrix.length, count=len(x))
                    room = None if plan.max_rows is None else plan.max_rows - matrix.length
                    matrix.append(x[:room])
                    labels.append(y[:room].to(device, copy=True))  # a view would pin its batch
                    indices.append(index[:room].clone())
                    bar.update()
                    at_limit = limit is not None and limit.reached(len(labels), matrix.length)
                    if at_limit or matrix.length == plan.max_rows:
                        break
                else:
                    ran_out = plan.batches is None and len(labels) != plan.n_batches
            features, index, caveat = matrix.whole(), torch.cat(indices), None
            if features is not None and not own_indices:
                if plan.batches is None:
                    caveat = _POSITIONS
                elif not order_check.passed(features, torch.cat(labels), index):
                    index, caveat = torch.full_like(index, -1), _UNKNOWN
                elif (index < 0).any():
                    caveat = _UNKNOWN

        own_dtypes = None if features is None else (features.dtype, labels[0].dtype)
        dtypes = next(filter(None, ranks.all_gather(own_dtypes)), (torch.float32, torch.long))
        if features is None:  # A rank with no rows takes the dtypes of the others.
            features = torch.empty(0, width, dtype=dtypes[0], device=device)
            labels = [torch.empty(0, *label_shape, dtype=dtypes[1], device=device)]
        lengths = ranks.all_gather(plan.local_length or len(features))
        if not (plan.shared or own_indices):  # Each rank's indices run on from the last rank's.
            index = index.where(index < 0, index + sum(lengths[: ranks.rank]))
        return CollectedFeatures(
            features=features,
            labels=torch.cat(labels),
            indices=index,
            sampled=any(ranks.all_gather(plan.sampled)),
            total=sum(ranks.all_gather(len(features))),
            ran_out=any(ranks.all_gather(ran_out)),
            caveat=next(filter(None, ranks.all_gather(caveat)), None),
        )


def _min_rows(head: AnyHead) -> int:
    """Return the rows that a refit reads at least, if there are so many."""
    return max(_MIN_ROWS, _MIN_ROWS_PER_CLASS * head.num_classes)


def _batch_indices(
    own: list[Tensor], planned: Sequence[int] | None, *, start: int, count: int
) -> Tensor:
    """Return the indices of a batch's rows: its own, the plan's, or a stream's positions."""
    if own:
        return torch.as_tensor(own[0]).cpu().long().reshape(count)
    if planned is None:
        return torch.arange(start, start + count, device="cpu")
    if len(planned) != count:  # Rows were added or left out, so which is which is unknown.
        planned = [-1] * count
    return torch.tensor(planned, dtype=torch.long, device="cpu")


class _GrowingMatrix:
    """A matrix filled batch by batch, in place as far as its number of rows was foreseen."""

    def __init__(self, expected: int, dtype: torch.dtype | None, device: torch.device) -> None:
        self.expected, self.dtype, self.device = expected, dtype, device
        self.length = 0
        self.filled = 0
        self.matrix: Tensor | None = None
        self.overflow: list[Tensor] = []

    def append(self, rows: Tensor) -> None:
        if self.matrix is None:
            self.matrix = rows.new_empty(
                self.expected, rows.shape[1], dtype=self.dtype or rows.dtype, device=self.device
            )
        self.length += len(rows)
        if self.length <= self.expected:
            self.matrix[self.filled : self.length] = rows
            self.filled = self.length
        else:
            self.overflow.append(rows.to(self.matrix, copy=True))

    def whole(self) -> Tensor | None:
        """Return all rows as one matrix, or None if there were no batches."""
        if self.matrix is None:
            return None
        if not self.overflow:
            return self.matrix[: self.length]
        pieces, self.overflow = [self.matrix[: self.filled], *self.overflow], []
        self.matrix = self.matrix.new_empty(self.length, self.matrix.shape[1])
        end = self.length
        while pieces:  # unlike torch.cat, this frees each piece as soon as it is copied
            piece = pieces.pop()
            self.matrix[end - len(piece) : end] = piece
            end -= len(piece)
        return self.matrix
