"""The linear heads."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchl01.guide.columns import Columns
from torchl01.heads import selection
from torchl01.heads.base import Head
from torchl01.heads.fitting import Begun, Outcome, begin_warm, fit_tuned, mark_of
from torchl01.heads.trusted import Trusted
from torchl01.heads.tuned import refit_tuned
from torchl01.solver.api import Method
from torchl01.solver.inputs import ClassWeight, TrainingSet, check_count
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
        method: Method = "path",
        sigma: float | None = None,
    ) -> None:
        settings = (class_weight, ignore_index, tol, max_iter, method, sigma, ridge)
        super().__init__(in_features, num_classes, C, *settings)
        self.register_buffer("weight", torch.zeros(num_classes, in_features))

    def _feature_map(self, data: TrainingSet) -> FeatureMap:
        return LinearMap(data.x, data.ranks)

    def _sees_raw_distances(self) -> bool:
        evened = self.result is not None and self.result.column_scale is not None
        return (self.C is not None or bool(self.ridge)) and self._sigma is None and not evened

    def _start(self) -> tuple[Tensor, Tensor]:
        weight, bias = self.weight.float(), self.bias.float()
        return (
            (weight[1] - weight[0], bias[1] - bias[0]) if self.num_classes == 2 else (weight, bias)
        )

    def _has_judged(self, data: TrainingSet) -> bool:
        """Whether the last fit gave a verdict on these labels and weights, on every rank."""
        return all(data.ranks.share(self._verdict is not None and self._mark == mark_of(data)))

    def _begin(self, data: TrainingSet, features: FeatureMap, warm_start: bool = False) -> Begun:
        if warm_start and self.C is None and self._has_judged(data):
            assert self.result is not None
            if fit := begin_warm(data, features, self.result, self._settings):
                return Begun(fit, verdict=self._verdict)
        return super()._begin(data, features, warm_start)

    def _tensors(self, result: Result, data: TrainingSet) -> dict[str, Tensor]:
        return {"weight": self._by_class(result.weight), "bias": self._by_class(result.bias)}

    def _weights(self) -> tuple[Tensor, ...]:
        return self.weight, self.bias

    def _scores(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features, self.weight.to(features), self.bias.to(features))

    def to_linear(self) -> nn.Linear:
        """A plain nn.Linear with the same scores, for serving without torchl01."""
        self._require_fit()
        linear = nn.Linear(self.in_features, self.num_classes, device="meta")
        linear.weight, linear.bias = (
            nn.Parameter(self.weight.clone()),
            nn.Parameter(self.bias.clone()),
        )
        return linear


class L01SVMHeadCV(L01SVMHead):
    """The most accurate linear head: a certified 0/1 SVM with a ridge, tuned on held-out rows.

    A softmax that expects wrong labels judges each label as if it had not seen it. That softmax
    chooses the rows to give up and weighs the others, and its best C on held-out rows sets the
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

    ridge: float | None = None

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
        self._search = selection.Search(
            selection.check_costs(Cs), check_count(folds, "folds", 2), True
        )

    def _solve(
        self, data: TrainingSet, trusted: Trusted | None, warm_start: bool, progress: bool | None
    ) -> Outcome:
        assert self._search is not None
        features, plan = LinearMap(data.x, data.ranks), self._search.plan()
        if warm_start and trusted is None and self._has_judged(data):
            assert self.result is not None
            if result := refit_tuned(data, features, self.result, self.tol, self.max_iter):
                return Outcome(result, self.selection, self._verdict)
        scale = Columns(features.rows, data.labels, len(data.present)).evening_scale()
        if scale is None:
            return fit_tuned(data, features, plan, self._settings, trusted, progress)

        data = replace(data, x=data.x * scale)
        trusted = trusted and trusted._replace(x=trusted.x * scale)
        features = LinearMap(data.x, data.ranks)
        found = fit_tuned(data, features, plan, self._settings, trusted, progress)
        scale = scale.to(found.result.weight)
        result = replace(found.result, weight=found.result.weight * scale, column_scale=scale)
        return found._replace(result=result)
