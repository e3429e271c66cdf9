"""The first half of a refit: run the backbone over one epoch of the loader."""

import contextlib
from dataclasses import replace
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchl01.data.fingerprint import Fingerprint
from torchl01.data.ranks import Ranks
from torchl01.heads.base import Head
from torchl01.heads.registry import AnyHead
from torchl01.lightning import batches, internals
from torchl01.lightning.both_packages import overrides
from torchl01.lightning.distributed import synchronise_buffers
from torchl01.lightning.features import CollectedFeatures, collect
from torchl01.lightning.isolation import borrowed_statistics, evaluating, private_rng
from torchl01.lightning.loaders.plan import KeptWorkers, LoaderPass, Subsample, plan_pass
from torchl01.lightning.loaders.stream_limit import StreamLimit
from torchl01.lightning.lookup import find_attribute, find_loader, trains_by_loss
from torchl01.lightning.options import RefitOptions, RefitSettings

_BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


class FeatureReader:
    """Reads a callback's features, and remembers within a run what earlier passes showed."""

    def __init__(self, options: RefitOptions, settings: RefitSettings) -> None:
        self.options, self.settings = options, settings
        self.stream_rows: int | None = None
        """How many the last whole pass of a stream gave."""
        self.training_loader_ends = False
        """Whether training has reached the end of its loader."""
        self.kept_workers = KeptWorkers()

    def read(
        self,
        trainer: pl.Trainer,
        head: AnyHead,
        ranks: Ranks,
        *,
        device: torch.device,
        interim: bool,
        progress: bool,
    ) -> CollectedFeatures:
        """Return this rank's eval-mode features and labels. Every rank must call this."""
        options, module = self.options, trainer.lightning_module
        # Augmentation depends on the step alone, so that a resumed run draws the same.
        step = 0 if options.cache_features else trainer.global_step
        borrows = options.borrow_statistics
        if borrows is None:
            borrows = trains_by_loss(module, head)
        borrows = borrows and trainer.global_step == 0
        synchronise_buffers(trainer)
        with private_rng(module.device, seed=step * ranks.size + ranks.rank):
            # Unshuffled, rows that are sorted by class would each borrow other statistics.
            plan = self._plan(trainer, head, ranks, interim=interim, shuffle=borrows)

            def read_pass(plan: LoaderPass) -> CollectedFeatures:
                return collect(
                    plan,
                    lambda batch: embed(
                        options, trainer, head, internals.transferred(trainer, batch)
                    ),
                    ranks,
                    stream_limit=self._stream_limit(trainer, head),
                    keeps_order=options.batch_fn is None and not _changes_batches(trainer),
                    width=head.in_features,
                    label_shape=() if isinstance(head, Head) else (head.num_labels,),
                    dtype=options.storage_dtype,
                    device=device,
                    progress=progress,
                )

            statistics = borrowed_statistics(module) if borrows else contextlib.nullcontext()
            with statistics, evaluating(trainer, module):
                rows = read_pass(plan)
                # A copy of a stream that remembers its place gives only the rest of the epoch.
                if rows.ran_out and self._may_be_partial(rows.total, trainer):
                    again = read_pass(replace(plan, restarted=True))
                    rows = again if again.total > rows.total else rows
        self.stream_rows = rows.total
        return rows

    def _plan(
        self, trainer: pl.Trainer, head: AnyHead, ranks: Ranks, *, interim: bool, shuffle: bool
    ) -> LoaderPass:
        options = self.options
        with ranks.failing_together():
            loader = find_loader(trainer, options.loader)
        subsample = None
        if interim and not options.cache_features:
            least = self.settings.fewest_rows(head.num_classes)
            # A training run remembers each row, so its samples take turns.
            takes_turns = trains_by_loss(trainer.lightning_module, head) and not options.max_rows
            turn = trainer.current_epoch if takes_turns else 0
            subsample = Subsample(share=options.interim_share, least=least, turn=turn)
        limited = options.loader is None or trainer.fast_dev_run  # type: ignore[attr-defined]
        plan = plan_pass(
            loader,
            ranks,
            shard_across_ranks=internals.splits_loaders(trainer),
            max_rows=options.max_rows,
            limit_batches=trainer.limit_train_batches if limited else 1.0,
            subsample=subsample,
            shuffle=shuffle,
        )
        # Kept workers go on with their random numbers, which a resumed run could not repeat. So
        # they are only for a loader of the callback's own, which seldom augments.
        return plan if options.loader is None else replace(plan, kept_workers=self.kept_workers)

    def _stream_limit(self, trainer: pl.Trainer, head: AnyHead) -> StreamLimit | None:
        is_training_loader = self.options.loader is None
        if is_training_loader and self.training_loader_ends:
            return None
        return StreamLimit.of(
            trainer,
            is_training_loader=is_training_loader,
            min_rows=self.settings.fewest_rows(head.num_classes),
            max_rows=self.settings.stream_rows(head.num_classes),
        )

    def _may_be_partial(self, rows: int, trainer: pl.Trainer) -> bool:
        """Whether a stream that ended after so many rows may have begun in mid-epoch."""
        if self.stream_rows:
            return rows < self.stream_rows
        return trainer.global_step > 0 or rows == 0


def embed(
    options: RefitOptions, trainer: pl.Trainer, head: AnyHead, batch: Any
) -> tuple[Tensor, ...]:
    """Return the features and hard labels of a batch on the device, and any indices that it has."""
    module, inputs, indices = trainer.lightning_module, None, list[Tensor]()
    with trainer.precision_plugin.val_step_context():
        if options.batch_fn is not None:
            output, labels, *indices = options.batch_fn(module, batch)
        else:
            if isinstance(module, batches.RefitHooks):
                advice = batches.ADVICE_FOR_CLASSIFIER
                inputs, labels = module.inputs_and_labels(batch)
            else:
                advice = batches.ADVICE_FOR_CALLBACK
                inputs, labels = batches.split_batch(batch, advice)
            backbone = find_attribute(module, options.backbone, "backbone")
            output = batches.run_backbone(backbone, inputs, advice)
        features = batches.features_of(output, inputs, head.in_features)
    labels = batches.label_tensor(labels, features.device)
    labels = batches.hard_labels(labels, features.shape[:1], head)
    return features, labels, *indices


def fingerprint_backbone(
    options: RefitOptions, module: pl.LightningModule, *, for_cache: bool = False
) -> Fingerprint:
    """Return a fingerprint of the weights that the features come from, as far as that is known.

    A `batch_fn` may use any of the model's weights; or, for cached features, any frozen ones.
    """
    backbone = None if options.batch_fn else find_attribute(module, options.backbone, "backbone")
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


def _changes_batches(trainer: pl.Trainer) -> bool:
    """Whether the user's code stands between the loader's batches and the backbone."""
    owners = (trainer.lightning_module, trainer.datamodule)  # type: ignore[attr-defined]
    hooked = any(overrides(owner, hook) for owner in owners for hook in _BATCH_HOOKS)
    return hooked or batches.splits_its_own_way(trainer.lightning_module)
