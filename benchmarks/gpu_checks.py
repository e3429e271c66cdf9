"""The checks of `benchmarks.gpu`. Each returns a line to print, and raises if it finds a fault."""

import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from benchmarks.data import Split, gaussians
from benchmarks.problems import gaussian_problems
from benchmarks.softmax import Softmax
from torchl01 import L01SVMHead, audit_labels, certify, solve_batch
from torchl01.data.arrays import as_matrix
from torchl01.lightning import L01Classifier

Shape = tuple[int, int, int]
"""Rows, columns and classes."""

_MIN_AGREEMENT = 0.95
"""Rounding differs between devices, and can lead a fit to another local minimiser."""
_QUICK_SECONDS = 3.0
"""Quicker work is timed again, since its first run also loads the device's libraries."""


@dataclass(frozen=True)
class Target:
    """The device to check."""

    device: torch.device
    trainer_options: Callable[[], dict[str, Any]] = field(default=dict)
    """Gives the arguments that put a Trainer on it."""


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def _agreement(found: Tensor, expected: Tensor) -> str:
    share = float((found.cpu() == expected).float().mean())
    _require(share >= _MIN_AGREEMENT, f"only {share:.1%} of the answers are the CPU's")
    return f"{share:.1%} of the answers are the CPU's"


def head(target: Target, kind: Any, options: dict[str, Any], shape: Shape, sparse: bool) -> str:
    """Fit on the CPU and twice on the device, then check the device's fit on the CPU."""
    split = gaussians(0, *shape)
    x: Any = split.x
    x_test = split.x_test
    if sparse:
        x, x_test = x.relu().to_sparse(), x_test.relu()
    if sparse and target.device.type != "cuda":  # Only CUDA has torch's own sparse layouts.
        x = as_matrix(x, "x")

    def fitted(device: torch.device | str) -> Any:
        new = kind(*shape[1:], **options).to(device)
        return new.fit(x.to(device), split.y.to(device), progress=False)

    expected, found, again = fitted("cpu"), fitted(target.device), fitted(target.device)
    status = found.result.status
    _require(status == expected.result.status, f"{status}, but {expected.result.status} on the CPU")
    _require(torch.equal(found.result.weight, again.result.weight), "a second fit differs")
    line = _agreement(found.predict(x_test.to(target.device)), expected.predict(x_test))
    if status == "certified":
        _require(certify(x, split.y, found.cpu().result), "the certificate fails on the CPU")
    return f"{status}; {line}"


def audit(target: Target, shape: Shape) -> str:
    """Audit rows of which a tenth have a copy."""
    split = gaussians(0, *shape)
    x, y = (torch.cat([each, each[::10]]) for each in (split.x, split.y))
    expected, found = audit_labels(x, y), audit_labels(x.to(target.device), y.to(target.device))
    assert found.copies is not None and expected.copies is not None
    assert found.error_probability is not None and expected.error_probability is not None
    _require(torch.equal(found.copies.cpu(), expected.copies), "other copies than on the CPU")
    return _agreement(found.error_probability > 0.5, expected.error_probability > 0.5)


def batch(target: Target, count: int, shape: Shape) -> str:
    """Solve so many problems at once, on the CPU and on the device."""
    x, y = gaussian_problems(count, *shape)
    x_there, y_there = x.to(target.device), y.to(target.device)
    cpu_seconds, expected = _timed(lambda: solve_batch(x, y), x.device)
    seconds, found = _timed(lambda: solve_batch(x_there, y_there), target.device)
    certified = int(found.certified.sum())
    _require(certified >= expected.certified.sum(), f"only {certified} are certified")
    line = _agreement(found.predict(x_there), expected.predict(x))
    return f"{certified} certified; {line}; {seconds:.3f} s, CPU {cpu_seconds:.3f} s"


def lightning(target: Target, precision: Any, shape: Shape) -> str:
    """Train for an epoch, save, and resume for another. Compare with two epochs on the CPU."""
    split = gaussians(0, *shape)
    rows = torch.utils.data.TensorDataset(split.x * shape[1] ** 0.5, split.y)

    def train(epochs: int, resume: Path | None = None, **options: Any) -> pl.Trainer:
        torch.manual_seed(0)
        backbone = nn.Sequential(nn.Linear(shape[1], 64), nn.ReLU())
        trainer = pl.Trainer(
            max_epochs=epochs,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **options,
        )
        model = L01Classifier(backbone, L01SVMHead(64, shape[2]))
        trainer.fit(model, torch.utils.data.DataLoader(rows, batch_size=64), ckpt_path=resume)
        return trainer

    def accuracy(trainer: pl.Trainer) -> float:
        model = trainer.lightning_module.cpu().float().eval()
        right = model(split.x_test * shape[1] ** 0.5).argmax(1) == split.y_test
        return float(right.float().mean())

    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder) / "first.ckpt"
        train(1, precision=precision, **target.trainer_options()).save_checkpoint(saved)
        resumed = train(2, saved, precision=precision, **target.trainer_options())
    status = resumed.lightning_module.head.result.status  # type: ignore[union-attr]
    _require(status == "certified", f"the last fit is {status}")
    found, expected = accuracy(resumed), accuracy(train(2, accelerator="cpu"))
    line = f"{found:.1%} right, and {expected:.1%} in float32 on the CPU"
    _require(found > expected - 0.03, line)
    return f"{status}; {line}"


def _timed(work: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    """Return the seconds and the outcome. For quick work that is the median of three more runs."""
    times: list[float] = []
    while not times or (times[0] < _QUICK_SECONDS and len(times) < 4):
        start = time.perf_counter()
        outcome = work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times), outcome


def _gaussians_on(device: torch.device, shape: Shape) -> Split:
    """Like `gaussians`, but drawn on the device: the largest set takes 10 GB."""
    rows, columns, classes = shape
    torch.manual_seed(0)
    centres = torch.randn(classes, columns, device=device) * (10 / columns) ** 0.5

    def rows_of(count: int) -> tuple[Tensor, Tensor]:
        y = torch.arange(count, device=device) % classes
        x = torch.randn(count, columns, device=device)
        for some_x, some_y in zip(x.split(1 << 16), y.split(1 << 16), strict=True):
            some_x.add_(centres[some_y]).div_((columns + 10) ** 0.5)
        return x, y

    x, y = rows_of(rows)
    return Split(x, (y + (torch.rand(rows, device=device) < 0.1)) % classes, *rows_of(10_000))


def race(target: Target, kind: Any, shape: Shape) -> str:
    """Time a head beside one fit of the softmax, on the same rows."""
    device = target.device
    split, fitted = _gaussians_on(device, shape), kind(*shape[1:]).to(device)

    def accuracy(scores: Tensor) -> float:
        return float((scores.argmax(1) == split.y_test).float().mean())

    unit, softmax = _timed(lambda: Softmax(3.0).fit(split.x, split.y), device)
    rival = accuracy(split.x_test @ softmax.model_[:, :-1].T + softmax.model_[:, -1])
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    seconds, _ = _timed(lambda: fitted.fit(split.x, split.y, progress=False), device)
    line = f"{seconds:.3f} s, {accuracy(fitted(split.x_test)):.1%}, {fitted.result.status}"
    if device.type == "cuda":
        line += f", {torch.cuda.max_memory_allocated(device) / 1e9:.1f} GB with the rows"
    line += f"; softmax {unit:.3f} s, {rival:.1%}"
    _require(fitted.result.status == "certified", line)
    return line
