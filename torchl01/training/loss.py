"""The loss that trains a backbone for a head: cross-entropy at first, and then harder."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from torchl01.data.arrays import without_unit_axes
from torchl01.data.ranks import Ranks
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.linear import L01SVMHead
from torchl01.heads.state_format import drop_if_partial
from torchl01.heads.training_run import TrainingRun
from torchl01.linalg.precision import no_autocast
from torchl01.noise.judgement import Judgement
from torchl01.training.layer import Layer, finite_sum

_MAX_HARDNESS = 3.0
"""At 1 the loss is bounded, but Adam learns wrong labels from its tail; in a long run, at 2."""
_LOOK_AHEAD_EPOCHS = 3
"""Wrong labels must be doubted before they are learnt, not after."""
_HEAD_START_EPOCHS = 12
"""For a backbone of full skill before training. It learns wrong labels within one pass, which
hides them from every fit but the first."""
_ASSUMED_NOISE = 0.25
"""The share of labels taken to be random until a fit gives an estimate."""
_SMOOTHING = 0.2
"""Of the targets, which keeps the layer from growing sure of wrong labels."""
_MAX_DROPOUT = 0.5
"""Of the features, reached at hardness 1. It slows the memorising of single rows."""
_MIN_BAYES_POWER = 1.5
"""Smoothing and dropout soften the layer's probabilities, so Bayes' rule takes them to this
power, or to the hardness if that is more. A higher one would confirm the layer's errors."""
_MEMORY_ROWS_PER_CLASS = 200
"""Of the running counts: enough for a steady estimate, few enough to follow training."""

_FORMAT = 1
_RUN_KEY = "torchl01_run_1"


class L01Loss(nn.Module):
    """Trains a backbone on labels that may be wrong, for `head` to be refitted on.

    It is cross-entropy through a linear layer of its own, with each label weighted by p^hardness,
    where p is the layer's probability of that label. Each epoch adds to the hardness the noise that
    the head's last fit estimated, times the layer's skill. So it needs no length of the run.

    The layer lives in buffers and learns during each call in training mode, as BatchNorm's
    statistics do, so there is nothing to give to an optimiser.

    Args:
        head: Any torchl01 head. It does not become a submodule. Its fits from now on also use
            the layer and the earlier fits, so make the loss before the first.
        process_group: Share the layer and the counts among its ranks, which must make the same
            calls. `L01RefitCallback` sets it to the Trainer's.
    """

    counts: Tensor
    """For each class, running sums of its labels, of its weights and of its labels predicted."""
    noise: Tensor
    """The noise matrix that the head's last fit estimated."""
    hardened: Tensor
    """What past epochs have added to the hardness."""

    def __init__(
        self, head: SingleLabelHead, *, process_group: "dist.ProcessGroup | None" = None
    ) -> None:
        super().__init__()
        if not isinstance(head, SingleLabelHead):
            raise TypeError(
                f"head must be a single-label torchl01 head, got a {type(head).__name__}"
            )
        self._head, self.process_group, self._epoch = (head,), process_group, 0
        self.layer = Layer(head.in_features, head.num_classes)
        clean = torch.eye(head.num_classes, dtype=torch.float32, device="cpu")
        self.register_buffer("counts", clean.new_zeros(3, head.num_classes))
        self.register_buffer("noise", clean.lerp(clean.mean(), _ASSUMED_NOISE))
        self.register_buffer("hardened", clean.new_zeros(()))
        self._begin_run()

    def _begin_run(self) -> None:
        self._learnt = False  # in the last call outside a backward pass
        self.run = self.head.training_run = TrainingRun(
            layer=self.layer, trained=self.layer.steps > 0
        )
        self.register_state_dict_post_hook(_save_run)

    @property
    def head(self) -> SingleLabelHead:
        return self._head[0]

    @property
    def hardness(self) -> Tensor:
        """0 is cross-entropy, 1 a smooth 0/1 loss, and from 2 a doubted label barely counts."""
        ahead = _LOOK_AHEAD_EPOCHS * self._hardening_rate()
        return (self.hardened + ahead).clamp_max(_MAX_HARDNESS)

    def _hardening_rate(self) -> Tensor:
        """Return an epoch's hardening: the share of wrong labels times the layer's skill.

        Skill is how far above chance the layer predicts the labels. Its confidence would not do:
        hardening raises it, and the two would run away.
        """
        labels, _, hits = self.counts / self.counts[0].sum().clamp_min(1e-6)
        skill = (hits.sum() - labels.max()) / (1 - labels.max()).clamp_min(1e-6)
        return skill.clamp(0, 1) * (labels * (1 - self.noise.diagonal())).sum()

    def _initial_hardening_rate(self, judgement: Judgement) -> Tensor:
        """Estimate that rate from the head's first fit alone.

        Skill counts twice, because a weak fit takes its own errors for noise.
        """
        wrong, chance = -judgement.log_prob_correct.expm1(), 1 / self.head.num_classes
        sums = [wrong.isfinite().sum(), wrong.nansum(), wrong.new_tensor(len(judgement.suspects))]
        # As plain numbers, since the fit may have been on a device that the group cannot carry.
        peers = Ranks(self.process_group).all_gather(torch.stack(sums).tolist())
        rows, errors, given_up = torch.tensor(peers, dtype=torch.float32, device="cpu").sum(0)
        return (1 - given_up / rows / (1 - chance)).clamp_min(0).square() * errors / rows

    @torch.no_grad()
    def set_epoch(self, epoch: int) -> None:
        """Call before each epoch, after any refit. A second call for an epoch adds no hardness."""
        if (fit := self.head.last_fit) is not None and (judgement := fit.judgement) is not None:
            rate = self._hardening_rate()
            self.noise.copy_(judgement.noise if fit.layer_noise is None else fit.layer_noise)
            # Wrong labels that have been learnt hide from a refit, so none may soften the loss.
            self.hardened += _LOOK_AHEAD_EPOCHS * (rate - self._hardening_rate()).clamp_min(0)
            if not self.layer.steps:
                self.hardened.copy_(_HEAD_START_EPOCHS * self._initial_hardening_rate(judgement))
        self.hardened += max(epoch - self._epoch, 0) * self._hardening_rate()
        self._epoch = epoch

    def forward(self, features: Tensor, labels: Tensor) -> Tensor:
        """The mean loss of (..., in_features) features.

        Labels are what the head's `fit` takes, or (..., num_classes) probabilities.
        """
        if torch.compiler.is_compiling():  # Each step has a seed of its own, and would recompile.
            return torch.compiler.disable(self._loss)(features, labels)
        return self._loss(features, labels)

    def _loss(self, features: Tensor, labels: Tensor) -> Tensor:
        head, layer, ranks = self.head, self.layer, Ranks(self.process_group)
        if features.ndim > 2 and features.shape[-1] != head.in_features:
            features = without_unit_axes(features, 2)
        labels = without_unit_axes(labels, features.ndim - 1)
        targets = _targets(head, features, labels)
        if self.counts.device != features.device:
            with torch.inference_mode(False):
                self.to(features.device)
        learning = self._should_learn()
        # The layer will have moved on, so activation checkpointing must not recompute this part.
        keeping: AbstractContextManager[Any] = nullcontext()
        if self.training and torch.is_grad_enabled():
            keeping = saved_tensors_hooks(Tensor.detach, lambda saved: saved)
        with no_autocast(), keeping:
            rows = features.reshape(-1, head.in_features).float()
            rows = nn.functional.pad(rows, (0, 1), value=1.0)
            with torch.no_grad():
                if learning and not layer.steps:
                    self._begin(rows, ranks)
                hardness, shares = self.hardness, layer(rows).softmax(1)
                targets = self._weighted_targets(
                    targets, shares, hardness, ranks if learning else None
                )
            if learning:
                rows = layer.dropped(rows, _MAX_DROPOUT * hardness.clamp_max(1), ranks)
            logs = layer(rows).log_softmax(1)
            if learning:
                errors = logs.detach().exp() * targets.sum(1, keepdim=True) - targets
                layer.descend(errors, rows.detach(), ranks)
            if learning and features.requires_grad:
                self.run.trained, self.run.rows_trained = True, self.run.rows_trained + len(rows)
                head.training_run = self.run  # Another loss of this head may have been made since.
            return -(targets * logs).sum()

    def _should_learn(self) -> bool:
        """Whether the layer takes a step in this call, which may be a repeat in a backward pass.

        Reentrant checkpointing makes the first call without gradients, so there the repeat learns.
        """
        learning = self.training and torch.is_grad_enabled()
        if torch._C._current_graph_task_id() != -1:
            return learning and not self._learnt
        self._learnt = learning
        return learning

    def _begin(self, rows: Tensor, ranks: Ranks) -> None:
        """Set the first hardness and the layer's first weights.

        A first fit cannot tell a new network from a weak pretrained one, but the features can: a
        new network's are nearly the same for every row, and it must give nothing up yet.
        """
        totals, energy = finite_sum(rows.sum(0), ranks), rows[:, :-1].square().sum()
        shared = totals[:-1].square().sum() / totals[-1] / finite_sum(energy, ranks)
        self.run.maturity = (1 - shared.nan_to_num(1)).square()
        self.hardened *= self.run.maturity
        # Under a random layer, the first steps would spoil a pretrained backbone.
        if isinstance(head := self.head, L01SVMHead) and head.is_fitted:
            self.layer.start_from(head.weight, rows, ranks)

    def _weighted_targets(
        self, targets: Tensor, shares: Tensor, hardness: Tensor, ranks: Ranks | None
    ) -> Tensor:
        """Return the (rows, classes) targets of the cross-entropy, divided by the number of rows.

        Given `ranks`, the batch is also added to the running counts.
        """
        weights = self._corrected_targets(targets, shares.clamp_min(1e-10), hardness)
        hits = targets * torch.zeros_like(shares).scatter_(1, shares.argmax(1, keepdim=True), 1.0)
        batch = torch.stack([targets, weights, hits]).sum(1)
        fresh = batch if ranks is None else finite_sum(batch, ranks)
        counts = self.counts * torch.exp(-fresh[0].mean() / _MEMORY_ROWS_PER_CLASS) + fresh
        if ranks is not None:
            self.counts.copy_(counts)
        # Every class keeps its share of the weight, or one that lags would be given up whole.
        weights *= counts[0] / counts[1].clamp_min(1e-30) / batch[0].sum().clamp_min(1)
        return weights.lerp(weights.mean(1, keepdim=True), _SMOOTHING)

    def _corrected_targets(self, targets: Tensor, shares: Tensor, hardness: Tensor) -> Tensor:
        """Each label, shared by Bayes' rule among the classes it may stand for, times p^hardness.

        The parts of a soft label are judged one by one, as the labels of mixed images need.
        """
        sources = hardness.clamp_max(1) * self._one_way_errors()
        odds = shares ** hardness.clamp_min(_MIN_BAYES_POWER)
        sources.diagonal().fill_(1)
        totals = odds @ sources
        doubted = targets * ((odds * shares) @ sources / totals) ** hardness
        # A row that counts for another class confirms the layer's view, right or wrong. So as the
        # loss hardens past 1, it counts only as far as that error is common.
        return odds * ((doubted / totals) @ sources.T ** hardness.clamp_min(1))

    def _one_way_errors(self) -> Tensor:
        """(true, given): a label's chance in each class, less the reverse, over that in its own.

        Errors that go both ways are left out: equally many, as classes that merely overlap make,
        or at equal rates, as random labels do.
        """
        sizes = self.counts[0] + 1
        net = self.noise - self.noise.T * (sizes / sizes[:, None]).clamp_min_(1)
        return net.div_(self.noise.diagonal().clamp_min(1e-6)).clamp_(0, 1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "L01Loss":
        """Follow a model to its device, but not to a precision in which small steps are lost."""

        def in_float32(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(in_float32, recurse)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([_FORMAT, self.layer.steps, self._epoch], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        version, *progress = state.long().tolist()
        if version > _FORMAT:
            raise ValueError(
                f"this L01Loss has format {version}, newer than {_FORMAT}: upgrade torchl01"
            )
        self.layer.steps, self._epoch = progress

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        drop_if_partial(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        if f"{prefix}counts" in state_dict:
            without_history = TrainingRun(layer=self.layer, trained=self.layer.steps > 0)
            self.run.load(metadata.get(_RUN_KEY) or without_history.state())
            self.head.training_run = self.run

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "run" in state:
            self.head.training_run = self.run
        else:  # An earlier release pickled it.
            self._begin_run()

    def __getstate__(self) -> dict[str, Any]:
        """A process group can be neither copied nor pickled."""
        return {**super().__getstate__(), "process_group": None}


def _save_run(loss: L01Loss, state: dict[str, Any], prefix: str, metadata: dict[str, Any]) -> None:
    """Put the run in the state dict's metadata: a growing entry would break weight averaging."""
    metadata[_RUN_KEY] = loss.run.state()


def _targets(head: SingleLabelHead, features: Tensor, labels: Tensor) -> Tensor:
    """(rows, classes) probabilities, all 0 for an ignored row. It does not wait for the device."""
    rows, classes = features.shape[:-1], head.num_classes
    if features.shape[-1:] != (head.in_features,):
        shape = tuple(features.shape)
        raise ValueError(f"features must have shape (..., {head.in_features}), not {shape}")
    if labels.shape == (*rows, classes):
        return labels.detach().reshape(-1, classes).float()
    if labels.shape != rows:
        raise ValueError(
            f"labels must have shape {tuple(rows)}, or {(*rows, classes)} as probabilities, "
            f"not {tuple(labels.shape)}"
        )
    indices = labels.reshape(-1, 1).long()
    counted = indices != head.ignore_index
    indices = indices.where(counted & (indices != -1) if classes == 2 else counted, 0)
    targets = indices.new_zeros(len(indices), classes, dtype=torch.float32)
    return targets.scatter_(1, indices, counted.float())
