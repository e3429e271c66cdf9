"""The heads and their peers behind one interface: prepare, fit (which is timed), then predict."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC, LinearSVC
from torch import Tensor

from benchmarks.data import Split
from torchl01 import L01KernelHead, L01SVMHead, L01SVMHeadCV


@dataclass
class Model:
    predict: Callable[[Tensor], Any]
    support: Callable[[], int] | None = None
    status: str = ""

    def accuracy(self, data: Split, balanced: bool = False) -> float:
        right = (torch.as_tensor(self.predict(data.x_test)) == data.y_test).double()
        if balanced:
            right = torch.bincount(data.y_test, right) / torch.bincount(data.y_test)
        return 100 * right.mean().item()


Fit = Callable[[], Model]


def _head(kind: Any, data: Split, **options: Any) -> Fit:
    def fit() -> Model:
        head = kind(data.x.shape[1], data.classes, **options).fit(data.x, data.y, progress=False)
        return Model(head.predict, lambda: len(head.result.support), head.result.status.value)

    return fit


head = partial(_head, L01SVMHead)
head_cv = partial(_head, L01SVMHeadCV)
kernel_head = partial(_head, L01KernelHead)


def half_head(data: Split) -> Fit:
    return head(replace(data, x=data.x.half()))


def _one_vs_rest(data: Split, weight: np.ndarray, bias: np.ndarray) -> Model:
    """A squared-hinge model, whose support vectors are the rows inside any of its margins."""
    weight_, bias_ = torch.tensor(weight).float(), torch.tensor(bias).float()

    def scores(x: Tensor) -> Tensor:
        found = x @ weight_.T + bias_
        return torch.cat([-found, found], 1) if len(weight) == 1 else found

    def support() -> int:
        signs = 2 * torch.nn.functional.one_hot(data.y, data.classes) - 1
        return int((scores(data.x) * signs < 1).any(1).sum())

    return Model(lambda x: scores(x).argmax(1), support)


def linear_svc(data: Split, C: float, dual: bool) -> Fit:
    def fit() -> Model:
        model = LinearSVC(C=C, dual=dual, random_state=0).fit(data.x.numpy(), data.y.numpy())
        return _one_vs_rest(data, model.coef_, model.intercept_)

    return fit


def liblinear(data: Split, C: float, solver: int = 1) -> Fit:
    """Multi-core LIBLINEAR. Copying the rows into its own format is not timed."""
    from liblinear import liblinearutil

    problem = liblinearutil.problem(data.y.numpy(), scipy.sparse.csr_matrix(data.x.numpy()))
    options = f"-s {solver} -c {C} -B 1 -m {torch.get_num_threads()} -q"

    def fit() -> Model:
        model = liblinearutil.train(problem, options)
        order = np.argsort(model.get_labels())[1 if data.classes == 2 else 0 :]
        weights, biases = zip(*(model.get_decfun(int(index)) for index in order), strict=True)
        return _one_vs_rest(data, np.array(weights), np.array(biases))

    return fit


def logistic(data: Split, C: float) -> Fit:
    def fit() -> Model:
        model = LogisticRegression(C=C, max_iter=1000).fit(data.x.numpy(), data.y.numpy())
        return Model(lambda x: model.predict(x.numpy()))

    return fit


def svc(data: Split) -> Fit:
    def fit() -> Model:
        model = SVC(cache_size=2000).fit(data.x.numpy(), data.y.numpy())
        return Model(lambda x: model.predict(x.numpy()), lambda: int(model.n_support_.sum()))

    return fit


def softmax_weights(
    data: Split, C: float, class_weight: str | None = None
) -> tuple[Tensor, Tensor]:
    """LogisticRegression's objective by up to 100 steps of torch's L-BFGS."""
    x, rows = data.x, torch.arange(len(data.y))
    shares = torch.full((len(x), 1), 1 / len(x))
    if class_weight == "balanced":
        shares = 1 / (data.classes * torch.bincount(data.y))[data.y, None]
    # The intercept is the weight of a column of 0.3, which matches the features' scale.
    model = torch.zeros(data.classes, x.shape[1] + 1)
    optimizer = torch.optim.LBFGS(
        [model], max_iter=100, history_size=10, tolerance_change=1e-7, line_search_fn="strong_wolfe"
    )

    def objective() -> Tensor:
        weight, ridge = model[:, :-1].contiguous(), 1 / (C * len(x))
        logs = torch.addmm(0.3 * model[:, -1], x, weight.T).log_softmax(1)
        value = ridge * weight.square().sum() / 2 - logs[rows, data.y] @ shares[:, 0]
        errors = logs.exp_()
        errors[rows, data.y] -= 1
        errors *= shares
        model.grad = torch.cat([errors.T @ x + ridge * weight, 0.3 * errors.sum(0)[:, None]], 1)
        return value

    optimizer.step(objective)
    return model[:, :-1], 0.3 * model[:, -1]


def softmax(data: Split, C: float, class_weight: str | None = None) -> Fit:
    def fit() -> Model:
        weight, bias = softmax_weights(data, C, class_weight)
        return Model(lambda x: (x @ weight.T + bias).argmax(1))

    return fit
