"""The linear heads."""

import torch
from torch import Tensor, nn

from torchl01.heads.base import Head
from torchl01.heads.costs import default_costs
from torchl01.solver.inputs import ClassWeight, TrainingSet, check_positive
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.linear.rows import Rows
from torchl01.solver.result import Result
from torchl01.solver.task import Task


class L01SVMHead(Head):
    """A linear classifier that minimises ½‖w‖² + C·(the number of rows that miss the margin)."""

    _kind = "linear"
    weight: Tensor

    def __init__(self, in_features: int, num_classes: int, C: float | None = None, *, class_weight: ClassWeight = None,
        ignore_index: int = -100, tol: float = 1e-3, max_iter: int = 500) -> None:
        super().__init__(in_features, num_classes, class_weight, ignore_index, tol, max_iter)
        self.C = None if C is None else check_positive(C, "C")
        self.register_buffer("weight", torch.zeros(num_classes, in_features))

    def _solve(self, data: TrainingSet, warm_start: bool, progress: bool | None) -> Result:
        features = LinearMap(Rows(data.x, data.ranks))
        data, C = default_costs(data) if self.C is None else (data, self.C)
        start = (self.weight, self.bias) if self.num_classes > 2 else (self.weight[1] - self.weight[0], self.bias[1] - self.bias[0])
        return Task(data, features, C / features.scale**2, self.tol).solve(self.max_iter, start if warm_start else None, progress)

    def _tensors(self, result: Result, data: TrainingSet) -> dict[str, Tensor]:
        return {"weight": self._by_class(result.weight), "bias": self._by_class(result.bias)}

    def _scores(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features, self.weight.to(features.dtype), self.bias.to(features.dtype))

    def to_linear(self) -> nn.Linear:
        """A plain nn.Linear with the same scores, for serving without torchl01."""
        if not self.is_fitted:
            raise RuntimeError(f"this {type(self).__name__} is not fitted: call fit first")
        linear = nn.Linear(self.in_features, self.num_classes, device="meta")
        linear.weight, linear.bias = nn.Parameter(self.weight.clone()), nn.Parameter(self.bias.clone())
        return linear


class L01SVMHeadCV(L01SVMHead):
    pass
