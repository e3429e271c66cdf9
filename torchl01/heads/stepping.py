"""A head's fit, an iteration at a time. It is all that the optimizer knows of the solver."""

from dataclasses import replace
from typing import Any, NamedTuple

from torchl01.heads.linear import L01SVMHead, L01SVMHeadCV
from torchl01.linalg.precision import full_precision
from torchl01.solver import saved
from torchl01.solver.fit import Fit
from torchl01.solver.problem import Problem
from torchl01.solver.result import Result
from torchl01.solver.saved import Saved

_SAME = 1e-5


class Step(NamedTuple):
    result: Result
    done: bool
    bookmark: Saved
    """What the next step goes on from."""


def can_step(head: object) -> bool:
    return isinstance(head, L01SVMHead) and not isinstance(head, L01SVMHeadCV) and not head._sigma


def step(head: L01SVMHead, rows: tuple[Any, Any, Any], bookmark: Saved | None) -> Step | None:
    """Advance the fit on (features, labels, weights), and write its point to the head.

    A fit that has ended gives None, once the rows have been checked.
    """
    with full_precision():
        data = head._training_set(*rows, None)
        features = head._feature_map(data)
        mark = [*data.x.shape, features.scale, float(data.labels.double().cumsum(0).sum())]
        weights = None if bookmark is None else bookmark["weights"]
        if bookmark is None:
            fit = head._begin(data, features).fit
        elif any(abs(a - b) > _SAME * abs(a) for a, b in zip(mark, bookmark["rows"], strict=True)):
            raise ValueError(
                "step needs the same rows every time, not mini-batches or new features: "
                "call reset() to begin a fit on other rows"
            )
        elif bookmark["fit"] is None:
            return None
        else:
            data = data if weights is None else replace(data, weights=weights.to(data.x.device))
            problem = Problem(data, features, bookmark["C"], head.tol)
            fit = saved.restore(bookmark["fit"], problem, head.max_iter)
        following = {"rows": mark, "weights": weights, "C": None, "fit": None}
        if isinstance(fit, Fit):
            fit.step()
            if not fit.done:
                following |= {"C": fit.problem.given_C, "fit": saved.save(fit)}
        result = fit.result() if isinstance(fit, Fit) else fit
        head._adopt(result, data)
    return Step(head.result or result, following["fit"] is None, following)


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
