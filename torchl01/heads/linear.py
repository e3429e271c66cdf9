"""The linear heads."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchl01.data.checks import check_costs, check_count
from torchl01.data.training_set import ClassWeight, TrainingSet
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.records import FitRecord
from torchl01.heads.scoring import LinearScorer
from torchl01.noise.judge import FOLDS
from torchl01.solver.columns import Columns, linear_columns
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.problems import FeatureMap
from torchl01.solver.result import Result


class L01SVMHead(LinearScorer, SingleLabelHead):
    """A linear SVM that may give up a row, at a cost, rather than bend towards its label.

    By default a softmax that expects wrong labels judges each label as if it had not seen it, and
    that gives each row a weight and a cost. The ADMM then decides which rows to give up. A
    "certified" fit is a local minimiser. That does not show that the right rows were given up.

    Args:
        in_features: The length of a feature row.
        num_classes: At least 2.
        C: One cost for every row, in the place of the judge's. This is the papers' problem,
            ½‖w‖² + C·(rows that miss the margin), for features centred and scaled to a mean squared
            norm of 1.
        ridge: Softens the margin, as in `solve` and on the same scale as C. 0 is a hard margin.
            None leaves it to held-out rows, or with a number for C means 0.
        class_weight: "balanced", or a weight for each class as a sequence or mapping.
        ignore_index: Rows with this label count in neither `fit` nor `loss`.
        tol, max_iter, method, sigma: As in `solve`. The paper's method does not scale the features.
    """

    _kind = "linear"

    def prepare(self, data: TrainingSet) -> tuple[Columns, TrainingSet, FeatureMap]:
        if self._sigma is not None:
            return Columns(), data, LinearMap(data.x, data.ranks)
        return linear_columns(data, rescales=self.judges_labels)

    def _uses_raw_distances(self) -> bool:
        return self.C is not None and self._sigma is None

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


class L01SVMHeadCV(L01SVMHead):
    """`L01SVMHead`'s default fit, with the label model's search laid open.

    Args:
        Cs: The values to try for the label model's inverse regularisation, as in scikit-learn's
            `LogisticRegressionCV`. By default it searches for as long as it gains.
        folds: Into how many stratified parts to cut the rows. They are held out in turn, until
            some thousands of rows have been.

    The other arguments are `L01SVMHead`'s. After a fit, `selection` says what was chosen.
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        Cs: Sequence[float] | None = None,
        *,
        folds: int = FOLDS,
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
