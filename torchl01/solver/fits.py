"""From a run of the loop to certified weights, of which `Result` and `BatchResult` are made."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchl01.solver.admm import Admm
from torchl01.solver.certificate import Verdicts, check
from torchl01.solver.finish import SLOW_ITERATIONS
from torchl01.solver.margins import unit_scores
from torchl01.solver.problems import Problems
from torchl01.solver.state import State


class Fits(NamedTuple):
    """The outcome of a batch of problems. Each tensor has a leading axis of them."""

    weight: Tensor
    """(problems, width, columns), rounded to the input's precision."""
    bias: Tensor
    """(problems, width)"""
    keys: Tensor
    multipliers: Tensor
    """Those constraints', in the units of the input."""
    verdicts: Verdicts
    iterations: Tensor


def rounded_and_checked(
    problems: Problems,
    model: Tensor,
    keys: Tensor,
    multipliers: Tensor,
    *,
    dtype: torch.dtype,
    iterations: Tensor,
    free_intercept: bool = True,
) -> Fits:
    """Round models to `dtype` in the input's units, and check the certificate of just that."""
    feature_map, model = problems.feature_map, problems.ranks.from_first(model)
    weight, bias = feature_map.export(model)
    weight = weight.to(dtype)
    # Rounding the weight moves the scores of features with an offset; the bias takes that up.
    bias = (bias + (model - feature_map.load(weight, bias))[..., -1]).to(dtype)
    if not weight.isfinite().all() & bias.isfinite().all():
        raise ValueError(f"the weights overflow {dtype}: rescale the features")
    rounded = feature_map.load(weight, bias)
    verdicts = check(problems, rounded, keys, multipliers, free_intercept=free_intercept)
    return Fits(weight, bias, keys, multipliers / feature_map.scale**2, verdicts, iterations)


def fits_of(run: Admm, *, dtype: torch.dtype, goes_on: bool = False) -> Fits:
    """Return the current points if the run `goes_on`, and else the best that it has found."""
    problems, state, progress = run.problems, run.state, run.progress
    if run.on_path:
        state = state._replace(solved=torch.zeros_like(state.solved))
    if progress.restarts > 1:
        leaders = run.leaders()
        problems, state = problems.take(leaders), state.take(leaders)
    if progress.best_mixture is not None and not (goes_on or state.solved):
        problems.feature_map.mixture = progress.best_mixture
    fits = _fits_at(problems, state, dtype=dtype, goes_on=goes_on)
    failed = state.solved[:, 0] & ~fits.verdicts.certified & fits.weight.flatten(1).any(1)
    if goes_on or not len(places := failed.nonzero()[:, 0]):
        return fits

    # Rounding has cost these their certificate, so they are solved more finely.
    finer = replace(problems, solved_tol=problems.solved_tol / 10)
    progress = replace(progress, restarts=1, exact=True, samples=False)
    polish = Admm(problems=finer, state=state, progress=progress, live=places)
    while not polish.done:
        polish.iterate(max_iter=int(state.iterations.max()) + SLOW_ITERATIONS)
    improved = polish.state.solved[:, 0].nonzero()[:, 0]
    state = state.put(improved, polish.state.take(improved))
    return _fits_at(finer, state, dtype=dtype, goes_on=False)


def _fits_at(problems: Problems, state: State, *, dtype: torch.dtype, goes_on: bool) -> Fits:
    # A solved fit is scaled up by the little that brings every kept row to a hard margin.
    factor = (1 + problems.solved_tol / 4) / (1 - state.gap.clamp_max(problems.tol))
    factor = factor.where(state.solved & (problems.ridge == 0), 1)
    model, multipliers = state.model * factor[..., None], state.multipliers * factor
    if not (goes_on or problems.has_own_costs):
        model = model.where(state.solved[..., None], state.best_model)
        multipliers = multipliers * state.solved

    # The constant solution takes the place of one that keeps a single class, or is no better.
    by_class = problems.sum_by_class(state.kept.double())
    constant = by_class.count_nonzero(1)[:, None] < 2
    if not problems.has_own_costs:
        by_class = problems.sum_by_class(problems.costs)
        lost = by_class.sum(1, keepdim=True) - by_class.amax(1, keepdim=True)
        constant |= lost <= state.objective * (1 + 1e-9)
    constant &= state.solved
    intercepts = unit_scores(by_class.argmax(1), problems.width)[..., None]
    constant_model = torch.nn.functional.pad(intercepts, (problems.feature_map.size, 0))
    model = constant_model.where(constant[..., None], model)
    if problems.width > 1:  # The intercepts can all shift as one.
        present = problems.class_weights > 0
        shift = (model[..., -1] * present).sum(1) / present.sum(1).clamp_min(1)
        model[..., -1] -= shift[:, None]
    return rounded_and_checked(
        problems,
        model,
        state.keys,
        multipliers * ~constant,
        dtype=dtype,
        iterations=state.iterations[:, 0],
    )


def with_absent_classes_last(
    weight: Tensor, bias: Tensor, present: Tensor
) -> tuple[Tensor, Tensor]:
    """Let each class outside a mask score 1 below the others' mean, so that it never wins."""
    shares = (present / present.sum(-1, keepdim=True).clamp_min(1)).to(weight.dtype)
    mean_weight = (shares[..., None] * weight).sum(-2, keepdim=True)
    mean_bias = (shares * bias).sum(-1, keepdim=True)
    return weight.where(present[..., None], mean_weight), bias.where(present, mean_bias - 1)
