"""A simulated accelerator: a non-CPU device that computes on the CPU and keeps CUDA's rules.

    device = simulated.install()
    with simulated.counting() as counts:
        head.to(device).fit(x.to(device), y.to(device))
    print(counts.summary())

It refuses what CUDA refuses: mixed devices, `.numpy()`, operators without a CUDA kernel, and dtypes
that cuBLAS and cuSOLVER lack. Float32 products are rounded to TF32 when torch's flags ask for that.
`following("mps")` and `following("deterministic")` add those rules, and `carrying_like_nccl` a
group's. A failed Cholesky factor is NaN, and a long row's sum depends on its alignment. It has no
streams, autocast or memory limit, and otherwise rounds as the CPU does.

`install` takes torch's one spare backend for the life of the process, through experimental
interfaces, and must come before the process's first backward pass. Give it a process of its own.
"""

import contextlib
import copy
import functools
import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from torch import Tensor
from torch._ops import OpOverload
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "sim"

_FACTORIES = (
    *("empty.memory_format", "empty_strided", "zeros", "ones", "full", "scalar_tensor"),
    *("eye", "eye.m", "linspace", "arange", "arange.start", "arange.start_step"),
    *("rand", "randn", "randperm", "randint", "randint.low"),
)
_NO_KERNEL = {
    *("empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided"),
    *("_local_scalar_dense", "_unsafe_view"),
}
_COPIES = {"copy", "_to_copy", "_copy_from"}
_INDEXING = {"index", "index_put", "_index_put_impl"}
_TAKE_CPU_SCALARS = {"fill", "masked_fill", "index_fill", "floor_divide", *_INDEXING}
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "dot": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}
"""For each product, the position of its left factor."""

_FACTORISATIONS: dict[str, Callable[..., float]] = {
    "linalg_cholesky_ex": lambda a, *_: a.numel() * a.shape[-1] / 3,
    "cholesky_inverse": lambda a, *_: 2 * a.numel() * a.shape[-1] / 3,
    "linalg_lu_factor_ex": lambda a, *_: 2 * a.numel() * a.shape[-1] / 3,
    "_linalg_solve_ex": lambda a, b, *_: 2 * (a.numel() / 3 + b.numel()) * a.shape[-1],
    "linalg_lu_solve": lambda a, _pivots, b, *_: 2 * b.numel() * a.shape[-1],
    "linalg_solve_triangular": lambda a, b, *_: b.numel() * a.shape[-1],
    "linalg_qr": lambda a, *_: 4 * a.numel() * min(a.shape[-2:]),
    "_linalg_eigh": lambda a, *_: 9 * a.numel() * a.shape[-1],
}
"""Textbook operation counts."""

_WAITS = {
    **dict.fromkeys(["_local_scalar_dense", "equal", "nonzero", "masked_select", "isin"], 1),
    **dict.fromkeys(["_unique", "_unique2", "unique_dim", "unique_consecutive"], 1),
    **dict.fromkeys(["_linalg_check_errors", "_linalg_eigh", "cholesky_inverse"], 1),
    **dict.fromkeys(["bincount", "repeat_interleave"], 2),
}
"""How often an operator's CUDA kernel makes the host wait for the device."""


_NONDETERMINISTIC = {
    *("put", "histc", "kthvalue", "nll_loss2d_forward", "_ctc_loss_backward"),
    *("avg_pool3d_backward", "_adaptive_avg_pool2d_backward", "_adaptive_avg_pool3d_backward"),
    *("adaptive_max_pool2d_backward", "reflection_pad1d_backward", "reflection_pad3d_backward"),
    *("upsample_linear1d_backward", "upsample_bicubic2d_backward", "grid_sampler_2d_backward"),
}
"""Refused on CUDA under `torch.use_deterministic_algorithms`, in some release from 2.9 on."""
_rules: set[str] = set()


@contextlib.contextmanager
def following(rule: str) -> Iterator[None]:
    """Also refuse in this block what "mps" does, or what CUDA does in "deterministic" mode."""
    from torchl01.heads import scoring
    from torchl01.linalg import precision

    with contextlib.ExitStack() as stack:
        for module in (precision, scoring) if rule == "mps" else ():  # They go by its name.
            stack.enter_context(mock.patch.object(module, "has_float64", lambda d: d.type != NAME))
        _rules.add(rule)
        stack.callback(_rules.remove, rule)
        yield


@contextlib.contextmanager
def carrying_like_nccl() -> Iterator[None]:
    """Let the default group, which is gloo's, carry this device's tensors and refuse the CPU's."""
    real = {name: getattr(dist, name) for name in ("all_reduce", "broadcast", "get_backend_config")}

    def collective(name: str, tensor: Tensor, argument: Any, group: Any = None) -> None:
        if tensor.is_cpu == (group in (None, dist.group.WORLD)):
            raise DeviceError(f"No backend type associated with device type {tensor.device.type}")
        with torch.inference_mode(tensor.is_inference()):
            real[name](_host(tensor), argument, group)

    def backends(group: Any = None) -> str:
        is_default = group in (None, dist.group.WORLD)
        return f"{NAME}:nccl" if is_default else real["get_backend_config"](group)

    fakes = {name: functools.partial(collective, name) for name in ("all_reduce", "broadcast")}
    with mock.patch.multiple(dist, get_backend_config=backends, **fakes):
        yield


class DeviceError(RuntimeError):
    """CUDA would have refused this operation."""


@dataclass
class Counts:
    """What a block asked of the device."""

    launches: Counter[str] = field(default_factory=Counter)
    """By operator, one for each call. A lower bound: a sort, say, takes several kernels."""
    syncs: Counter[str] = field(default_factory=Counter)
    """Waits for the device, by the innermost source line outside torch."""
    flops: Counter[torch.dtype] = field(default_factory=Counter)
    """Of matrix products and factorisations, by dtype."""
    unrepeatable: Counter[str] = field(default_factory=Counter)
    """Atomic sums of floats, whose order differs from run to run, by source line."""
    longest_serial_sum: int = 0
    """The most values that `index_put_` added to one place, which CUDA does one by one."""

    @property
    def float64_share(self) -> float:
        return self.flops[torch.float64] / max(self.flops.total(), 1)

    def summary(self, lines: int = 8) -> str:
        totals = (
            f"{self.launches.total()} launches, {self.syncs.total()} syncs, "
            f"{self.flops.total() / 1e9:.3g} GFLOP, {self.float64_share:.1%} in float64"
        )
        return "\n".join([totals, *(f"{n:8} {at}" for at, n in self.syncs.most_common(lines))])


_counters: list[Counts] = []


@contextlib.contextmanager
def counting() -> Iterator[Counts]:
    """Count the block's work on the device. Blocks may be nested."""
    _counters.append(Counts())
    try:
        yield _counters[-1]
    finally:
        _counters.pop()


class DeviceTensor(Tensor):
    """A tensor on the simulated device. Its values live in the CPU tensor `host`."""

    host: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, host: Tensor) -> "DeviceTensor":
        if "mps" in _rules and host.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        with torch._C._InferenceMode(host.is_inference()):
            tensor = Tensor._make_wrapper_subclass(
                cls, host.shape, host.stride(), host.storage_offset(),
                dtype=host.dtype, device=torch.device(NAME, 0),
            )  # fmt: skip
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, op: OpOverload, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _run(op, *args, **(kwargs or {}))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "data":
            self.host = value.host

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.detach().cpu().numpy()

    def tolist(self) -> Any:
        return self.detach().cpu().tolist()

    def __repr__(self, *, tensor_contents: Any = None) -> str:
        return f"{self.host!r} on {self.device}"

    def __format__(self, spec: str) -> str:
        return format(self.item() if self.ndim == 0 else repr(self), spec)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Saved as a CPU tensor, as if it were always loaded with map_location="cpu"."""
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> "DeviceTensor":
        twin = DeviceTensor(self.host.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(copy.deepcopy({k: v for k, v in vars(self).items() if k != "host"}, memo))
        return twin  # type: ignore[return-value]


def _run(op: OpOverload, *args: Any, **kwargs: Any) -> Any:
    """Check and count one operator, and compute it on the CPU."""
    if _is_composite(op):  # Inference mode hands these over whole.
        return op.decompose(*args, **kwargs)
    name = op.overloadpacket.__name__.removesuffix("_")
    tensors: list[Tensor] = []
    _map(tensors.append, [*args, *kwargs.values()])
    _check_kernel(op, name, tensors)
    _check_rules(op, name, args, tensors)
    _check_devices(op, name, args, kwargs, tensors)
    target = kwargs.get("device")
    stays = target is None or target.type == NAME
    _count(op, name, args, kwargs, tensors, stays)

    given = {id(_host(tensor)): tensor for tensor in tensors}
    args, kwargs = _map(_host, args), {key: _map(_host, value) for key, value in kwargs.items()}
    if target is not None and stays:
        kwargs["device"] = torch.device("cpu")
    if name in ("mm", "bmm", "addmm", "baddbmm") and _uses_tf32(args[-1]):
        first = _PRODUCTS[name]
        args = (*args[:first], *map(_round_to_tf32, args[first:]))

    def wrap(result: Tensor) -> Tensor:
        if id(result) not in given:
            return DeviceTensor(result) if stays else result
        tensor = given[id(result)]
        if (tensor.shape, tensor.stride()) != (result.shape, result.stride()):
            tensor.data = DeviceTensor(result)
        return tensor

    return _map(wrap, _as_cuda_computes(op, name, args, kwargs))


def _as_cuda_computes(op: OpOverload, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """Compute an operator on the CPU, with the habits of CUDA's kernel that a caller could see."""
    if name == "sum" and len(args) > 1 and args[0].ndim == 2 and args[1] in ([1], [-1]):
        rows = args[0]
        if rows.is_floating_point() and rows.shape[1] >= 128 and rows.shape[1] % 2:
            # The order of a long sum depends on the row's alignment.
            odd = torch.arange(len(rows), device="cpu")[:, None] % 2 == 1
            args = (torch.where(odd, rows.flip(1), rows), *args[1:])
    result = op(*args, **kwargs)
    if name == "linalg_cholesky_ex":  # A failure gives NaN, and NaN is no failure.
        factor, info = result
        factor.masked_fill_((info != 0)[..., None, None], torch.nan)
        info.masked_fill_(args[0].isnan().any((-2, -1)), 0)
    return result


def _map(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)([_map(function, each) for each in value])
    return function(value) if isinstance(value, Tensor) else value


def _host(tensor: Tensor) -> Tensor:
    return tensor.host if isinstance(tensor, DeviceTensor) else tensor


def _has_kernel(op: OpOverload, key: str) -> bool:
    return torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), key)


@functools.cache
def _is_composite(op: OpOverload) -> bool:
    return _has_kernel(op, "CompositeImplicitAutograd") and not _has_kernel(op, "CPU")


@functools.cache
def _runs_on_cuda(op: OpOverload) -> bool:
    """Only a CUDA build of torch can tell; any other passes every operator."""
    keys = ("CUDA", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional")
    return torch.version.cuda is None or any(_has_kernel(op, key) for key in keys)


def _check_kernel(op: OpOverload, name: str, tensors: list[Tensor]) -> None:
    if not _runs_on_cuda(op):
        raise DeviceError(f"{op} has no CUDA kernel")
    if name in _PRODUCTS or name in _FACTORISATIONS:
        dtype = tensors[0].dtype
        narrow = name in _FACTORISATIONS and dtype.itemsize < 4
        if narrow or not (dtype.is_floating_point or dtype.is_complex):
            raise DeviceError(f"{op} is not implemented for {dtype} on CUDA")


def _check_rules(op: OpOverload, name: str, args: Any, tensors: list[Tensor]) -> None:
    if "mps" in _rules and name == "take":
        raise NotImplementedError(f"{op} is not implemented for the MPS device")
    refused = (
        name in _NONDETERMINISTIC
        or (name in ("median", "nanmedian") and len(args) > 1)
        or (name == "bincount" and len(tensors) > 1)
        or (name == "scatter_reduce" and args[4] == "prod")
    )
    if refused and "deterministic" in _rules:
        raise DeviceError(f"{op} does not have a deterministic implementation on CUDA")


def _check_devices(
    op: OpOverload, name: str, args: Any, kwargs: dict[str, Any], tensors: list[Tensor]
) -> None:
    """CPU tensors may be copied, may index, and may be the scalar inputs of pointwise operators."""
    strays = [tensor for tensor in tensors if not isinstance(tensor, DeviceTensor)]
    if not strays or name in _COPIES:
        return
    indices = args[1] if name in _INDEXING else []
    receives = name in _INDEXING or op._schema.is_mutable
    receiver = kwargs.get("out", args[0]) if receives else None
    scalars = torch.Tag.pointwise in op.tags or name in _TAKE_CPU_SCALARS or "_foreach" in name
    for stray in strays:
        allowed = any(stray is index for index in indices) or (scalars and stray.ndim == 0)
        if stray is receiver or not allowed:
            raise DeviceError(
                f"Expected all tensors to be on the same device, but {op} got {NAME}:0 and a "
                f"{stray.device} tensor of shape {tuple(stray.shape)}"
            )


def _waits(name: str, args: Any, kwargs: dict[str, Any], tensors: list[Tensor], stays: bool) -> int:
    if name in _COPIES:
        crosses = not stays or not all(isinstance(tensor, DeviceTensor) for tensor in tensors)
        return int(crosses and tensors[0].numel() > 0)
    if name in _INDEXING:
        indices = [index for index in args[1] if index is not None]
        masks = [index.dtype == torch.bool for index in indices]
        scalar = name != "index" and args[2].ndim == 0
        if scalar and masks == [True]:  # This becomes masked_fill.
            return 0
        # A mask goes through nonzero; CPU indices and a Python scalar are copied to the device.
        return scalar + sum(mask or i.is_cpu for mask, i in zip(masks, indices, strict=True))
    return 0 if kwargs.get("output_size") is not None else _WAITS.get(name, 0)


def _flops(name: str, args: Any) -> float:
    if name in _PRODUCTS:
        left, right = args[_PRODUCTS[name] :][:2]
        return 2 * left.numel() * (right.shape[-1] if right.ndim > 1 else 1)
    return _FACTORISATIONS[name](*args) if name in _FACTORISATIONS else 0


def _serial_sum(name: str, args: Any) -> int:
    accumulates = name in ("index_put", "_index_put_impl") and len(args) > 3 and args[3]
    if not accumulates or not args[2].numel():
        return 0
    places = torch.zeros((), dtype=torch.long, device="cpu")
    for size, index in zip(args[0].shape, args[1], strict=False):
        places = places if index is None else places * size + _host(index)
    return int(places.unique(return_counts=True)[1].max())


def _count(
    op: OpOverload, name: str, args: Any, kwargs: dict[str, Any], tensors: list[Tensor], stays: bool
) -> None:
    if not _counters:
        return
    waits, flops = _waits(name, args, kwargs, tensors, stays), _flops(name, args)
    serial = _serial_sum(name, args)
    idle = op.is_view or torch.Tag.inplace_view in op.tags or name in _NO_KERNEL
    for counts in _counters:
        if not idle:
            counts.launches[name] += 1
        if waits:
            counts.syncs[_caller()] += waits
        if name in ("scatter_add", "index_add") and tensors[0].is_floating_point():
            counts.unrepeatable[_caller()] += 1
        counts.longest_serial_sum = max(counts.longest_serial_sum, serial)
        if flops:
            counts.flops[tensors[0].dtype] += math.ceil(flops)


def _caller() -> str:
    frame = inspect.currentframe()
    while frame is not None and (
        frame.f_globals is globals() or frame.f_globals.get("__name__", "").startswith("torch.")
    ):
        frame = frame.f_back
    if frame is None:
        return "torch"
    return f"{'/'.join(Path(frame.f_code.co_filename).parts[-2:])}:{frame.f_lineno}"


def _uses_tf32(factor: Tensor) -> bool:
    return factor.dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision == "tf32"


def _round_to_tf32(factor: Tensor) -> Tensor:
    """Keep 10 of the mantissa's 23 bits."""
    return ((factor.view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


class _Backend:
    """Stands where `torch.cuda` does. Random numbers come from the CPU's generator."""

    def is_available(self) -> bool:
        return True

    def is_initialized(self) -> bool:
        return True

    def _is_in_bad_fork(self) -> bool:
        return False

    def device_count(self) -> int:
        return 1

    def current_device(self) -> int:
        return 0

    def manual_seed(self, seed: int) -> None:
        pass

    manual_seed_all = manual_seed

    def get_rng_state(self, device: Any = None) -> Tensor:
        return torch.zeros(0, dtype=torch.uint8, device="cpu")

    def set_rng_state(self, state: Tensor, device: Any = None) -> None:
        pass


@functools.cache
def _register() -> torch.library.Library:
    """The cache keeps the library, and with it the kernels, alive."""
    _setup_privateuseone_for_python_backend(NAME, _Backend())
    torch.autograd.set_multithreading_enabled(False)
    library, aten = torch.library.Library("aten", "IMPL"), torch.ops.aten
    for factory in _FACTORIES:
        packet, _, overload = factory.partition(".")
        op = getattr(getattr(aten, packet), overload or "default")
        library.impl(op, functools.partial(_run, op), "PrivateUse1")

    def copy_from(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
        """`torch.tensor(..., device=...)` copies without consulting tensor subclasses."""
        return _run(aten.copy_.default, target, source)

    library.impl("_copy_from", copy_from, "PrivateUse1")
    return library


def install() -> torch.device:
    """Register the device, if that has not been done, and return it."""
    _register()
    return torch.device(NAME, 0)


def trainer_options() -> dict[str, Any]:
    """The arguments that put a `pytorch_lightning.Trainer` on the device."""
    from pytorch_lightning.accelerators import CPUAccelerator
    from pytorch_lightning.strategies import SingleDeviceStrategy

    class Accelerator(CPUAccelerator):
        def setup_device(self, device: torch.device) -> None:
            pass

    return {"strategy": SingleDeviceStrategy(install(), Accelerator()), "devices": 1}
