"""The linear heads."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchl01.data.checks import check_costs, check_count
from torchl01.data.training_set import ClassWeight, TrainingSet
from torchl01.heads.base import Head
from torchl01.heads.records import FitRecord
from torchl01.linalg.products import project
from torchl01.linalg.stored import Matrix
from torchl01.solver.api import MethodName
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problem import FeatureMap
from torchl01.solver.result import Result


class L01SVMHead(Head):
    """A linear classifier that minimises ½‖w‖² + C·(the number of rows that miss the margin).

    A "certified" fit is a local minimiser. That does not show that the best rows were given up.

    Args:
        in_features: The length of a feature row.
        num_classes: At least 2.
        C: The cost of giving up a row, for features centred and scaled to a mean squared norm of 1.
            Given a number, the head minimises the objective. Given None, it keeps the rows that a
            softmax which expects wrong labels clearly agrees with, and solves their SVM.
        ridge: As in `solve`, on the same scale as C. With 0 the margin is hard.
        class_weight: "balanced", or a weight for each class as a sequence or mapping.
        ignore_index: Rows with this label count in neither `fit` nor `loss`.
        tol, max_iter, method, sigma: As in `solve`. The paper's method does not scale the features.
    """

    _kind = "linear"
    weight: Tensor

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        C: float | None = None,
        *,
        ridge: float | None = 0.0,
        class_weight: ClassWeight = None,
        ignore_index: int = -100,
        tol: float = 1e-3,
        max_iter: int | None = None,
        method: MethodName = "path",
        sigma: float | None = None,
    ) -> None:
        super().__init__(
            in_features,
            num_classes,
            C=C,
            ridge=ridge,
            class_weight=class_weight,
            ignore_index=ignore_index,
            tol=tol,
            max_iter=max_iter,
            method=method,
            sigma=sigma,
        )
        self.register_buffer("weight", torch.zeros(num_classes, in_features))

    def feature_map(self, data: TrainingSet) -> FeatureMap:
        return LinearMap(data.x, data.ranks)

    def _uses_raw_distances(self) -> bool:
        evened = self.last_fit is not None and self.last_fit.result.column_scale is not None
        return (self.C is not None or bool(self.ridge)) and self._sigma is None and not evened

    def _warm_start(self) -> tuple[FitRecord | None, tuple[Tensor, Tensor] | None]:
        previous, result = self.last_fit, self.result
        if previous is not None and result is not None:
            previous = replace(previous, result=result)  # Uncertified, if the weights have changed.
        weight, bias = self.weight.float(), self.bias.float()
        if self.num_classes == 2:
            weight, bias = weight[1] - weight[0], bias[1] - bias[0]
        return previous, (weight, bias)

    def _buffers_for(self, result: Result, data: TrainingSet) -> dict[str, Tensor]:
        return {"weight": self._by_class(result.weight), "bias": self._by_class(result.bias)}

    def _weights(self) -> tuple[Tensor, ...]:
        return self.weight, self.bias

    def _scores(self, features: Matrix) -> Tensor:
        weight, bias = self.weight.to(features.dtype), self.bias.to(features.dtype)
        if isinstance(features, Tensor):
            return nn.functional.linear(features, weight, bias)
        return project(features, weight) + bias

    def to_linear(self) -> nn.Linear:
        """A plain nn.Linear with the same scores, for serving without torchl01."""
        self._require_fit()
        linear = nn.Linear(self.in_features, self.num_classes, device="meta")
        linear.weight = nn.Parameter(self.weight.clone())
        linear.bias = nn.Parameter(self.bias.clone())
        return linear


class L01SVMHeadCV(L01SVMHead):
    """The most accurate linear head: a certified 0/1 SVM with a ridge, tuned on held-out rows.

    A softmax that expects wrong labels judges each label as if it had not seen it. That softmax
    chooses the rows to give up and weighs the others, and the C that held-out rows give it sets the
    ridge. The ADMM then solves the SVM. The certificate shows that the weights are that SVM's
    optimum. It does not show that the right rows were given up, nor that the head is accurate.

    Args:
        Cs: The softmax's values of C to try; by default it searches for as long as it gains.
        folds: Into how many stratified parts to cut the rows. They are held out in turn, until
            some thousands of rows have been.
        ridge: A ridge to use in the place of the one that the search chooses.

    The other arguments are `L01SVMHead`'s. After a fit, `selection` says what was chosen,
    `result.ridge` holds each row's ridge, and `noise_matrix` which class is mistaken for which.
    """

    _searches = True

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        Cs: Sequence[float] | None = None,
        *,
        folds: int = 3,
        ridge: float | None = None,
        class_weight: ClassWeight = None,
        ignore_index: int = -100,
        tol: float = 1e-3,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            in_features,
            num_classes,
            ridge=ridge,
            class_weight=class_weight,
            ignore_index=ignore_index,
            tol=tol,
            max_iter=max_iter,
        )
        self._costs = check_costs(Cs)
        self._folds = check_count(folds, "folds", least=2)
