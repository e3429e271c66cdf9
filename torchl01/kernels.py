"""Kernels, as small modules. A setting left as None is taken from the data at each fit."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchl01.linalg.moments import kernel_spread, moments, working_dtype
from torchl01.linalg.products import project

__all__ = ["Columns", "Gaussian", "Kernel", "Linear", "Polynomial", "Sigmoid"]

_LANDMARKS = 256
"""Training rows that stand for all when a kernel measures itself."""


def _positive(value: float | None, name: str) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    return value


def _products(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right.T`, by the fastest route that autograd and tracing allow."""
    traced = torch.compiler.is_compiling() or torch.is_grad_enabled()
    return left @ right.T if traced else project(left, right)


class Kernel(nn.Module):
    """Maps rows of shapes (p, n) and (q, n) to their (p, q) kernel matrix."""

    def fitted(self, x: Tensor) -> "Kernel":
        """This kernel with its settings taken from the training rows. `self` is unchanged."""
        return self


class _Centred(Kernel):
    """A kernel of (x - center) / scale. Centring keeps an offset in x from costing precision."""

    center: Tensor
    _scale_name = "scale"
    """Each kind of kernel has buffers of its own names, so that none loads another's state."""
    _gains: Tensor | None = None
    """Factors on the columns that keep their spread. With them the scale is one for each column."""

    def __init__(self, scale: float | None, factor: float = 1.0) -> None:
        super().__init__()
        self._fixed_scale, self._factor = scale, factor
        self.register_buffer("center", torch.zeros((), device="cpu"))
        self.register_buffer(self._scale_name, torch.tensor(float(scale or factor), device="cpu"))

    def fitted(self, x: Tensor) -> "_Centred":
        mean, spread, _ = moments(x)
        kernel = copy.deepcopy(self).to(x.device, working_dtype(x))
        kernel.center = mean.to(kernel.center)
        scale = self._fixed_scale or self._factor_for(len(x)) * (spread or 1.0)
        gains = kernel.center.new_ones(()) if self._gains is None else self._gains.to(kernel.center)
        setattr(kernel, self._scale_name, scale / gains)
        return kernel

    def _factor_for(self, rows: int) -> float:
        return self._factor

    def _standard(self, x: Tensor) -> Tensor:
        return (x - self.center.to(x)) / getattr(self, self._scale_name).to(x)


class Gaussian(_Centred):
    """exp(-‖x - x'‖² / (2·bandwidth²))

    By default the bandwidth is `factor` times the rows' root-mean-square distance from their mean,
    over √2. For centred columns, `factor=1` is scikit-learn's gamma="scale"; the wider default
    needs about half the support vectors.
    """

    bandwidth: Tensor
    _scale_name = "bandwidth"

    def __init__(self, bandwidth: float | None = None, *, factor: float = 1.5) -> None:
        _positive(factor, "factor")
        super().__init__(_positive(bandwidth, "bandwidth"), factor / math.sqrt(2))

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        left, right = self._standard(left), self._standard(right)
        exponent = _products(left, right).sub_(left.square().sum(1, keepdim=True) / 2)
        # The floor keeps exp from denormal results, which are slow on every later product.
        return exponent.sub_(right.square().sum(1) / 2).clamp(-40, 0).exp_()


class NarrowingGaussian(Gaussian):
    """More rows bear a finer kernel: `factor` falls from 1.5 at 1000 rows to 1 at 10,000."""

    def _factor_for(self, rows: int) -> float:
        return self._factor / 1.5 ** min(max(math.log10(rows / 1000), 0), 1)


class Linear(_Centred):
    """<x - mean, x' - mean>. With a free intercept, the centring changes no prediction."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return _products(self._standard(left), self._standard(right))


class Polynomial(_Centred):
    """(<x - mean, x' - mean> / scale² + offset)^degree; by default scale is the rows' spread."""

    degree: Tensor
    offset: Tensor

    def __init__(self, degree: int = 3, *, offset: float = 1.0, scale: float | None = None) -> None:
        if degree != int(degree) or degree < 1 or not 0 <= offset < math.inf:
            raise ValueError(f"need a whole degree >= 1 and offset >= 0, not {degree} and {offset}")
        super().__init__(_positive(scale, "scale"))
        self.register_buffer("degree", torch.tensor(float(degree), device="cpu"))
        self.register_buffer("offset", torch.tensor(float(offset), device="cpu"))

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        products = _products(self._standard(left), self._standard(right))
        return (products + self.offset.to(products)).pow(self.degree.to(products).round())


class Sigmoid(_Centred):
    """The positive part of tanh(<x - mean, x' - mean> / scale² + offset).

    That function is indefinite, so that ‖w‖² would have no lower bound. The kernel is its Nyström
    extension from the positive eigenvalues on up to 256 training rows.
    """

    offset: Tensor
    landmarks: Tensor
    whitening: Tensor

    def __init__(self, *, offset: float = -1.0, scale: float | None = None) -> None:
        super().__init__(_positive(scale, "scale"))
        self.register_buffer("offset", torch.tensor(float(offset), device="cpu"))
        self.register_buffer("landmarks", torch.zeros(0, device="cpu"))
        self.register_buffer("whitening", torch.zeros(0, device="cpu"))

    def _tanh(self, x: Tensor) -> Tensor:
        if self.landmarks.ndim != 2:
            raise RuntimeError("a Sigmoid kernel needs training rows: use kernel.fitted(x)")
        products = _products(self._standard(x), self._standard(self.landmarks.to(x)))
        return torch.tanh(products + self.offset.to(x))

    def fitted(self, x: Tensor) -> "Sigmoid":
        kernel = super().fitted(x)
        assert isinstance(kernel, Sigmoid)
        kernel.landmarks = x[:: math.ceil(len(x) / _LANDMARKS)].to(kernel.center, copy=True)
        values, vectors = torch.linalg.eigh(kernel._tanh(kernel.landmarks.double()))
        positive = values > 1e-4 * values.abs().max()
        kernel.whitening = (vectors[:, positive] / values[positive].sqrt()).to(kernel.center)
        return kernel

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        left, right = self._tanh(left), self._tanh(right)
        whitening = self.whitening.to(left)
        return (left @ whitening) @ (right @ whitening).T


class _Function(Kernel):
    """A user's function, which sees the features as they were given."""

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        matrix = self.function(left, right)
        wanted = (left.shape[0], right.shape[0])
        if not isinstance(matrix, Tensor) or matrix.shape != wanted:
            found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
            raise ValueError(f"the kernel must return a tensor of shape {wanted}, not {found}")
        return matrix.to(left.dtype)


KernelLike = str | Kernel | Callable[[Tensor, Tensor], Tensor]


class Columns(Kernel):
    """`kernel` on the feature columns from `start` up to `stop`."""

    def __init__(self, kernel: KernelLike, start: int, stop: int) -> None:
        super().__init__()
        if not 0 <= start < stop:
            raise ValueError(f"need 0 <= start < stop, not {start} and {stop}")
        self.kernel, self.start, self.stop = resolve(kernel), start, stop

    def fitted(self, x: Tensor) -> "Columns":
        if self.stop > x.shape[1]:
            raise ValueError(f"a kernel reads up to column {self.stop} of only {x.shape[1]}")
        return Columns(self.kernel.fitted(x[:, self.start : self.stop]), self.start, self.stop)

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return self.kernel(left[:, self.start : self.stop], right[:, self.start : self.stop])


class Normalised(Kernel):
    """`kernel` scaled to a given spread on the training rows, so that several compare fairly."""

    gain: Tensor

    def __init__(self, kernel: KernelLike, spread: float = 1.0) -> None:
        super().__init__()
        self.kernel, self.spread = resolve(kernel), spread
        self.register_buffer("gain", torch.ones((), device="cpu"))

    def fitted(self, x: Tensor) -> "Normalised":
        result = Normalised(self.kernel.fitted(x), self.spread)
        sample = x[:: math.ceil(len(x) / _LANDMARKS)].double()
        block = result.kernel(sample, sample)
        spread = kernel_spread(block)
        gain = self.spread / spread if spread > 1e-9 * block.diagonal().abs().median() else 1.0
        result.gain = block.new_tensor(gain, dtype=working_dtype(x))
        return result

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        matrix = self.kernel(left, right)
        return matrix * self.gain.to(matrix)


_NAMED: dict[str, Callable[[], Kernel]] = {
    "rbf": Gaussian,
    "poly": Polynomial,
    "linear": Linear,
    "sigmoid": Sigmoid,
}


def weighs_all_columns(kernel: Kernel) -> bool:
    """Whether this module is known to treat all columns alike."""
    return isinstance(kernel, _Centred)


def finds_its_scale(kernel: Kernel) -> bool:
    """Whether this kernel takes its scale from the training rows."""
    return isinstance(kernel, _Centred) and kernel._fixed_scale is None


def with_gains(kernel: Kernel, gains: Tensor) -> Kernel:
    """A copy of a kernel that `finds_its_scale`, which sees each column times its gain."""
    assert isinstance(kernel, _Centred)
    kernel = copy.deepcopy(kernel)
    kernel._gains = gains
    return kernel


def resolve(kernel: KernelLike) -> Kernel:
    """Return a new kernel module for a name, a function, or a module, which is copied."""
    if isinstance(kernel, Kernel):
        return copy.deepcopy(kernel)
    if callable(kernel):
        return _Function(kernel)
    if not isinstance(kernel, str) or kernel not in _NAMED:
        raise ValueError(f"kernel must be one of {list(_NAMED)} or a callable, not {kernel!r}")
    return _NAMED[kernel]()
