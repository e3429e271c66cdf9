"""The linear heads."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchl01.guide.features import view_of
from torchl01.guide.final import refit_blend
from torchl01.guide.search import fit_guide
from torchl01.guide.verdict import judge
from torchl01.heads import selection
from torchl01.heads.base import Head, Outcome
from torchl01.heads.fitting import Begun, begin_warm, mark_of
from torchl01.heads.uncertified import guide_result
from torchl01.solver.api import Method
from torchl01.solver.inputs import ClassWeight, TrainingSet, check_count
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problem import FeatureMap
from torchl01.solver.result import Result


class L01SVMHead(Head):
    """A linear classifier that minimises ½‖w‖² + C·(the number of rows that miss the margin).

    Args:
        in_features: The length of a feature row.
        num_classes: At least 2.
        C: The cost of giving up a row, for features centred and scaled to a mean squared norm of 1.
            Given a number, the head minimises the objective. Given None, it keeps the rows that a
            noise-aware model believes, which is a local minimiser that generalises better.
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
        class_weight: ClassWeight = None,
        ignore_index: int = -100,
        tol: float = 1e-3,
        max_iter: int | None = None,
        method: Method = "path",
        sigma: float | None = None,
    ) -> None:
        super().__init__(
            in_features, num_classes, C, class_weight, ignore_index, tol, max_iter, method, sigma
        )
        self.register_buffer("weight", torch.zeros(num_classes, in_features))

    def _feature_map(self, data: TrainingSet) -> FeatureMap:
        return LinearMap(data.x, data.ranks)

    def _sees_raw_distances(self) -> bool:
        return self.C is not None and self._sigma is None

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
            if fit := begin_warm(data, features, self.result, self.tol, self.max_iter):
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
    """The most accurate linear head: a noise-aware softmax, tuned on held-out training rows.

    Args:
        Cs: The softmax's values of C to try; by default it searches for as long as it gains.
        folds: Into how many stratified parts to cut the rows.

    After a fit, `selection` says what was chosen, and `noise_matrix` which class is mistaken for
    which. The fit is no minimiser of the 0/1 objective, and its status is "early_stopped".
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        Cs: Sequence[float] | None = None,
        *,
        folds: int = 3,
        class_weight: ClassWeight = None,
        ignore_index: int = -100,
        tol: float = 1e-3,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            in_features,
            num_classes,
            class_weight=class_weight,
            ignore_index=ignore_index,
            tol=tol,
            max_iter=max_iter,
        )
        self._search = selection.Search(
            selection.check_costs(Cs), check_count(folds, "folds", 2), True
        )

    def _solve(self, data: TrainingSet, warm_start: bool, progress: bool | None) -> Outcome:
        assert self._search is not None
        features, plan = self._feature_map(data), self._search.plan(self.max_iter)
        view, recipe = view_of(features, data), self._recipe
        same = warm_start and self._has_judged(data)
        if same and recipe and (blend := refit_blend(view, data, recipe, plan.max_iter)):
            result = guide_result(blend, data, features, self.tol)
            return Outcome(result, self.selection, self._verdict, recipe)
        guide = fit_guide(view, data, plan)
        result = guide_result(guide, data, features, self.tol)
        chosen = selection.selection_of(guide, (1, result.n_iter))
        return Outcome(result, chosen, judge(guide, data), guide.recipe)
