"""The kernel and multiple-kernel heads."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from torchl01.data.checks import check_costs, check_positive
from torchl01.data.columns import ColumnStatistics
from torchl01.data.training_set import ClassWeight, TrainingSet
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.relevance import spreads_by_relevance
from torchl01.kernels import (
    Gaussian,
    Kernel,
    KernelLike,
    NarrowingGaussian,
    Normalised,
    finds_its_scale,
    resolve,
    weighs_all_columns,
    with_gains,
)
from torchl01.linalg.products import chunks
from torchl01.linalg.stored import Matrix, dense
from torchl01.solver.api import MethodName
from torchl01.solver.columns import Columns
from torchl01.solver.kernel.assembly import MEMORY_MB, SPARSE_REFUSAL, gather_rows, kernel_map
from torchl01.solver.problems import FeatureMap
from torchl01.solver.result import Result

Cost = float | Sequence[float] | Literal["cv"] | None

_DEFAULT_BANDWIDTHS = (1.0, 2.0, 4.0, 8.0)
"""The default bandwidths of `L01MKLHead`, as multiples of `Gaussian`'s."""


class _ExpansionHead(SingleLabelHead):
    """Scores Σ_l d_l·K_l(x, support_vectors)·dual_weightᵀ + bias."""

    support_vectors: Tensor
    dual_weight: Tensor

    def __init__(
        self, in_features: int, num_classes: int, *, C: Cost, memory_mb: float, **options: Any
    ) -> None:
        single_cost = None if isinstance(C, Sequence) else C
        super().__init__(in_features, num_classes, C=single_cost, **options)
        if isinstance(C, Sequence):
            if self._sigma is not None:
                raise ValueError("method='paper' takes a single C")
            self._costs = None if C == "cv" else check_costs(cast(Sequence[float], C))
        self.memory_mb = check_positive(memory_mb, "memory_mb")

    def _register_weights(self) -> None:
        self.register_buffer("support_vectors", torch.zeros(0, self.in_features))
        self.register_buffer("dual_weight", torch.zeros(self.num_classes, 0))

    def _terms(self) -> list[tuple[Kernel, Tensor | float]]:
        """The kernels in use, with their weights."""
        raise NotImplementedError

    def _given_kernels(self) -> list[Kernel]:
        """Return the kernels as the user gave them."""
        raise NotImplementedError

    def _resolve(self, kernel: KernelLike) -> Kernel:
        """Return the kernel's module. "rbf" may narrow if wrong labels are set aside first."""
        return NarrowingGaussian() if self.judges_labels and kernel == "rbf" else resolve(kernel)

    @property
    def _rescales_columns(self) -> bool:
        return self.judges_labels and all(map(finds_its_scale, self._given_kernels()))

    def _kernels_for(self, data: TrainingSet) -> list[Kernel]:
        """Return the kernels to fit. Where large columns hide the others, each is rescaled."""
        kernels = self._given_kernels()
        columns = ColumnStatistics.of(data) if self._rescales_columns else None
        if columns is not None and columns.large_columns_hide_signal():
            gains = columns.gains(to_median=True)
            assert gains is not None
            return [with_gains(each, gains) for each in kernels]
        return kernels

    def _uses_raw_distances(self) -> bool:
        raw = self._sigma is None and not self._rescales_columns
        return raw and all(map(weighs_all_columns, self._given_kernels()))

    def training_set(self, *args: Any, **kwargs: Any) -> TrainingSet:
        """Also gather the rows of all ranks, since a kernel needs every pair."""
        return gather_rows(super().training_set(*args, **kwargs))

    def _buffers_for(self, result: Result, data: TrainingSet) -> dict[str, Tensor]:
        weight = self._by_class(result.weight).to(data.x.device)
        weight = weight if data.index is None else weight[:, data.index]
        rows = weight.any(0).nonzero()[:, 0]
        return {
            "support_vectors": dense(data.x[rows]),
            "dual_weight": weight[:, rows],
            "bias": self._by_class(result.bias),
        }

    def _weights(self) -> tuple[Tensor, ...]:
        return self.dual_weight, self.bias

    def variable_buffers(self) -> list[str]:
        return [
            name
            for name, _ in self.named_buffers()
            if name not in ("bias", "temperature", "kernel_weights")
        ]

    def _shape_fault(self, state: Mapping[str, Tensor]) -> str | None:
        vectors, weight = state["support_vectors"].shape, state["dual_weight"].shape
        if vectors[1:] != (self.in_features,) or weight != (self.num_classes, vectors[0]):
            return f"its vectors and their weights have shapes {tuple(vectors)} and {tuple(weight)}"
        if odd := [name for name in set(state) ^ set(self.state_dict()) if "." in name]:
            return f"it was saved with another kernel, or is truncated: see {min(odd)}"
        return super()._shape_fault(state)

    def _scores(self, features: Matrix) -> Tensor:
        if not isinstance(features, Tensor):
            raise ValueError(SPARSE_REFUSAL)
        rows, dtype = features.reshape(-1, self.in_features), features.dtype
        vectors, weight = self.support_vectors.to(dtype), self.dual_weight.to(dtype)

        def expand(part: Tensor) -> Tensor:
            scores = self.bias.to(dtype) + 0 * part[:, :1]
            for kernel, share in self._terms() if len(vectors) else []:
                scores = scores + share * (kernel(part, vectors) @ weight.T)
            return scores

        if torch.compiler.is_compiling() or not len(rows):
            scores = expand(rows)
        else:
            scores = torch.cat([expand(rows[p]) for p in chunks(len(rows), len(vectors), 1 << 23)])
        return scores.view(*features.shape[:-1], self.num_classes)


def _fitted_buffers_of(kernel: nn.Module, prefix: str) -> dict[str, Tensor]:
    """The buffers that `Kernel.fitted` sets, without those of a user's own module."""
    owners = [
        (name, each)
        for name, each in kernel.named_modules(prefix=prefix)
        if isinstance(each, Kernel)
    ]
    return {
        name: value for at, each in owners for name, value in each.named_buffers(at, recurse=False)
    }


class L01KernelHead(_ExpansionHead):
    """The kernel 0/1 SVM of Liu et al., with a free intercept. It keeps only its support vectors.

    Args:
        kernel: "rbf", "poly", "linear", "sigmoid", a module from `torchl01.kernels`, or a function
            from two batches of rows to their kernel matrix. "rbf" is `Gaussian()`, but it narrows
            with many rows if the head chooses which to keep, since it then memorises none.
        C: As in `L01SVMHead`, for the kernel scaled to unit spread. "cv" is the same as None, and
            a list is the `Cs` of `L01SVMHeadCV`.
        memory_mb: The budget for kernel values during a fit.

    The other arguments are `L01SVMHead`'s.
    """

    _kind = "kernel"

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        kernel: KernelLike = "rbf",
        C: Cost = None,
        *,
        ridge: float | None = None,
        class_weight: ClassWeight = None,
        ignore_index: int = -100,
        tol: float = 1e-3,
        max_iter: int | None = None,
        method: MethodName = "path",
        sigma: float | None = None,
        memory_mb: float = MEMORY_MB,
    ) -> None:
        super().__init__(
            in_features,
            num_classes,
            C=C,
            memory_mb=memory_mb,
            ridge=ridge,
            class_weight=class_weight,
            ignore_index=ignore_index,
            tol=tol,
            max_iter=max_iter,
            method=method,
            sigma=sigma,
        )
        self.kernel = self._resolve(kernel)

    def _given_kernels(self) -> list[Kernel]:
        return [self.kernel]

    def prepare(self, data: TrainingSet) -> tuple[Columns, TrainingSet, FeatureMap]:
        return Columns(), data, kernel_map(data, self._kernels_for(data)[0], self.memory_mb)

    def _buffers_for(self, result: Result, data: TrainingSet) -> dict[str, Tensor]:
        return {**super()._buffers_for(result, data), **_fitted_buffers_of(result.kernel, "kernel")}

    def _terms(self) -> list[tuple[Kernel, Tensor | float]]:
        return [(self.kernel, 1.0)]


class L01MKLHead(_ExpansionHead):
    """The multiple-kernel 0/1 SVM of Shi and Zhu, which learns `kernel_weights` on the simplex.

    Args:
        kernels: Anything that `L01KernelHead` takes as its kernel; by default Gaussians of four
            bandwidths. Each is scaled to unit spread, or muted if it shows no dependence on the
            labels. Those of weight 0 are skipped in prediction.

    The other arguments are `L01KernelHead`'s.
    """

    _kind = "multiple-kernel"
    kernel_weights: Tensor

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        kernels: Sequence[KernelLike] | None = None,
        C: Cost = None,
        *,
        ridge: float | None = None,
        class_weight: ClassWeight = None,
        ignore_index: int = -100,
        tol: float = 1e-3,
        max_iter: int | None = None,
        method: MethodName = "path",
        sigma: float | None = None,
        memory_mb: float = MEMORY_MB,
    ) -> None:
        super().__init__(
            in_features,
            num_classes,
            C=C,
            memory_mb=memory_mb,
            ridge=ridge,
            class_weight=class_weight,
            ignore_index=ignore_index,
            tol=tol,
            max_iter=max_iter,
            method=method,
            sigma=sigma,
        )
        if kernels is None:
            kernels = [Gaussian(factor=factor) for factor in _DEFAULT_BANDWIDTHS]
        if isinstance(kernels, str) or not isinstance(kernels, Sequence) or not kernels:
            raise ValueError(f"kernels must be a list of at least one kernel, not {kernels!r}")
        wrap = Normalised if method == "path" else resolve
        self.kernels = nn.ModuleList(wrap(self._resolve(kernel)) for kernel in kernels)
        self.register_buffer("kernel_weights", torch.full((len(kernels),), 1 / len(kernels)))
        self._in_use: list[int] = []
        self.register_load_state_dict_post_hook(_note_kernels_in_use)

    def _given_kernels(self) -> list[Kernel]:
        kernels: list[Any] = list(self.kernels)
        return [each.kernel for each in kernels] if self._sigma is None else kernels

    def prepare(self, data: TrainingSet) -> tuple[Columns, TrainingSet, FeatureMap]:
        kernels = self._kernels_for(data)
        if self._sigma is None:
            kernels = list(map(Normalised, kernels, spreads_by_relevance(kernels, data)))
        return Columns(), data, kernel_map(data, kernels, self.memory_mb)

    def _buffers_for(self, result: Result, data: TrainingSet) -> dict[str, Tensor]:
        assert result.kernel_weights is not None
        fitted = _fitted_buffers_of(nn.ModuleList(result.kernel), "kernels")
        return {
            **super()._buffers_for(result, data),
            **fitted,
            "kernel_weights": result.kernel_weights,
        }

    def _assign(self, tensors: dict[str, Tensor]) -> None:
        super()._assign(tensors)
        _note_kernels_in_use(self)

    def _terms(self) -> list[tuple[Kernel, Tensor | float]]:
        return [(self.kernels[index], self.kernel_weights[index]) for index in self._in_use]  # type: ignore[misc]


def _note_kernels_in_use(head: L01MKLHead, *_: Any) -> None:
    """List the kernels of nonzero weight, so that a compiled forward skips the others too."""
    if not head.kernel_weights.is_meta:
        head._in_use = head.kernel_weights.nonzero()[:, 0].tolist()
