"""A head's fit, an iteration at a time. It is all that the optimizer knows of the solver."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch
from torch.utils._pytree import tree_map_only

from torchl01.guide.verdict import Verdict
from torchl01.heads.fitting import Begun, Outcome
from torchl01.heads.linear import L01SVMHead, L01SVMHeadCV
from torchl01.linalg.precision import full_precision
from torchl01.solver import saved
from torchl01.solver.fit import Fit
from torchl01.solver.inputs import TrainingSet
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.result import Result
from torchl01.solver.saved import Saved

_SAME, _SAME_SUM = 1e-5, 1e-3
"""The relative change of a size, and the change of a sum, that rounding could make."""


class Step(NamedTuple):
    result: Result
    done: bool
    bookmark: Saved
    """What the next step goes on from."""


def can_step(head: object) -> bool:
    return isinstance(head, L01SVMHead) and not isinstance(head, L01SVMHeadCV) and not head._sigma


def _fingerprint(data: TrainingSet, features: FeatureMap) -> list[float]:
    """Numbers that change with any row's features, label, weight or place.

    They are compared to within rounding, so that a fit resumes on another device. The first four
    are those of earlier formats, which had no others.
    """
    rows, columns = data.x.shape
    places = torch.arange(rows, dtype=torch.float64, device=data.x.device)
    direction = torch.arange(1, columns + 2, dtype=torch.float64, device=data.x.device).sin()
    along = features.scores(direction[None], slice(None), exact=True)[:, 0]
    weights = torch.ones_like(places) if data.weights is None else data.weights
    values = torch.stack([along - direction[-1], data.labels.double(), weights / data.mean_weight])
    # Each sum is about the square root of the rows, and one row's change moves it by about 1.
    sums = (values @ torch.stack([places.square().sin(), places.square().cos()], 1)).flatten()
    labels = float(data.labels.double().cumsum(0).sum())
    return [rows, columns, features.scale, labels, data.mean_weight, *sums.tolist()]


def _same(now: list[float], then: list[float]) -> bool:
    first = all(abs(a - b) <= _SAME * abs(a) for a, b in zip(now[:5], then[:5], strict=False))
    return first and all(abs(a - b) <= _SAME_SUM for a, b in zip(now[5:], then[5:], strict=False))


def step(head: L01SVMHead, rows: tuple[Any, Any, Any], bookmark: Saved | None) -> Step | None:
    """Advance the fit on (features, labels, weights), and write its point to the head.

    A fit that has ended gives None, once the rows have been checked.
    """
    with full_precision():
        data = head._training_set(*rows, None)
        features = head._feature_map(data)
        mark = _fingerprint(data, features)
        if bookmark is None:
            fit, verdict = head._begin(data, features)
        elif not _same(mark, bookmark["rows"]):
            raise ValueError(
                "step needs the same rows every time, in the same order and with the same "
                "weights, not mini-batches or new features: call reset() to begin a fit on others"
            )
        elif bookmark["fit"] is None:
            return None
        else:
            fit, verdict = _resumed(head, data, features, bookmark)
        following: Saved = {"rows": mark, **dict.fromkeys(("weights", "C", "verdict", "fit"))}
        if isinstance(fit, Fit):
            fit.step()
            if not fit.done:
                weights = fit.problem.data.weights
                following |= {
                    "weights": None if weights is data.weights else weights,
                    "C": fit.problem.given_C,
                    "verdict": verdict and asdict(verdict),
                    "fit": saved.save(fit),
                }
        result = fit.result() if isinstance(fit, Fit) else fit
        head._adopt_outcome(Outcome(result, verdict=verdict), data)
    return Step(head.result or result, following["fit"] is None, following)


def _resumed(head: L01SVMHead, data: TrainingSet, features: FeatureMap, bookmark: Saved) -> Begun:
    if bookmark["weights"] is not None:
        data = replace(data, weights=bookmark["weights"].to(data.x.device))
    ridge = (head.ridge or 0.0) * features.scale**2
    problem = Problem(data, features, bookmark["C"], head.tol, ridge)
    verdict = bookmark.get("verdict")  # Formats 1 to 3 have none.
    if verdict is not None:
        verdict = Verdict(**tree_map_only(torch.Tensor, lambda each: each.to(data.device), verdict))
    return Begun(saved.restore(bookmark["fit"], problem, head.max_iter), verdict)


def upgraded(old: Saved) -> Saved:
    """The bookmark of an optimizer's state in format 1 or 2."""
    fitting = old["fitting"]
    return {
        "rows": old["data"],
        # Format 1 raised the costs of small classes, and saved them as row weights.
        "weights": fitting.get("weights"),
        "C": fitting["C"] / old["data"][2] ** 2,
        "fit": None if old["done"] else saved.from_flat(fitting["state"]),
    }
