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
from benchmarks.softmax import Softmax
from torchl01 import L01KernelHead, L01SVMHead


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
        head = kind(data.x.shape[1], data.classes, **options)
        head.fit(data.x, data.y, progress=False)
        return Model(head.predict, lambda: len(head.result.support), head.result.status.value)

    return fit


head = partial(_head, L01SVMHead)
hard_head = partial(_head, L01SVMHead, ridge=0)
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


def softmax(data: Split, C: float, class_weight: str | None = None, steps: int = 20) -> Fit:
    balanced = len(data.y) / (data.classes * torch.bincount(data.y))
    weights = balanced[data.y] if class_weight == "balanced" else None
    return lambda: Model(Softmax(C, steps=steps).fit(data.x, data.y, weights).predict)
