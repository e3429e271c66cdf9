"""The rival to beat in speed: a softmax with the covariance divided out."""

from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from torch import Tensor

from torchl01.linalg.products import chunks, combine, project, project_across

_RANK, _SAMPLE = 96, 2048
_SCORES_A_BLOCK = 1 << 18


def _leading_axes(x: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance's largest eigenvalues and their vectors, by one pass of subspace iteration."""
    sample = x[:: max(len(x) // _SAMPLE, 1)].contiguous()
    probe = sample[:: max(len(sample) // _RANK, 1)][: min(_RANK, x.shape[1])]
    basis = torch.linalg.qr(combine(sample, project(sample, probe)).T).Q.T.contiguous()
    images = project(sample, basis)
    values, rotation = torch.linalg.eigh(images.T @ images / len(sample))
    return values.clamp_min(0), rotation.T @ basis


class Softmax(ClassifierMixin, BaseEstimator):
    """Logistic regression on unit-scale rows, by torch's L-BFGS and the heads' own fast products.

    With `q` above 0 the loss is generalised cross-entropy (Zhang and Sabuncu).
    """

    def __init__(self, C: float = 1.0, q: float = 0.0, steps: int = 20) -> None:
        self.C, self.q, self.steps = C, q, steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None, start: Any = None) -> "Softmax":
        x, y = torch.as_tensor(X), torch.as_tensor(y).long()
        costs = x.new_ones(len(x)) if sample_weight is None else torch.as_tensor(sample_weight)
        costs, classes = self.C * costs.to(x), int(y.max()) + 1
        self.classes_ = np.arange(classes)
        (values, axes), load = _leading_axes(x), self.C * len(x) / classes
        shrink = (1 + load * values).rsqrt()

        def root(matrix: Tensor, power: int = 1) -> Tensor:
            """Times (I + load·covariance)^(-power/2), which is symmetric."""
            weight = matrix[:, :-1]
            weight = weight + (weight @ axes.T * (shrink**power - 1)) @ axes
            return torch.cat([weight, matrix[:, -1:] * (1 + load) ** (-power / 2)], 1)

        free = x.new_zeros(classes, x.shape[1] + 1) if start is None else root(start, -1)
        optimizer = torch.optim.LBFGS(
            [free], max_iter=self.steps, history_size=10, line_search_fn="strong_wolfe"
        )

        def objective() -> Tensor:
            model = root(free)
            weight, gradient = model[:, :-1].contiguous(), model.clone()
            value, gradient[:, -1] = weight.square().sum() / 2, 0
            for part in chunks(len(x), classes, _SCORES_A_BLOCK):
                logs = project_across(x[part], weight).add_(model[:, -1:]).log_softmax(0)
                own = logs.gather(0, y[None, part])[0]
                pulls = (self.q * own).exp()
                value += ((1 - pulls) / self.q if self.q else -own) @ costs[part]
                errors = logs.exp_().scatter_(0, y[None, part], own.expm1()[None])
                errors *= pulls * costs[part]
                gradient[:, :-1] += combine(x[part], errors.T)
                gradient[:, -1] += errors.sum(1)
            free.grad = root(gradient)
            return value

        optimizer.step(objective)
        self.model_ = root(free)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = torch.addmm(self.model_[:, -1], torch.as_tensor(X), self.model_[:, :-1].T)
        return scores.softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        return self.predict_proba(X).argmax(1)
