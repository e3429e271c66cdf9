"""Time every head and a batch on an accelerator, beside the CPU. It needs no files."""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from benchmarks.data import Split, gaussians
from benchmarks.measure import table
from benchmarks.problems import gaussian_problems
from benchmarks.softmax import Softmax
from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, L01SVMHeadCV, solve_batch

_LINEAR = (L01SVMHead, L01SVMHeadCV)
SHAPES = {
    (300, 10, 2): (*_LINEAR, L01MKLHead),
    (5000, 256, 10): (*_LINEAR, L01KernelHead),
    (60_000, 1280, 10): _LINEAR,
    (20_000, 512, 100): _LINEAR,
}
BATCHES = ((256, 300, 10, 2), (256, 50, 640, 2), (1000, 25, 640, 5))


def _seconds(work: Callable[[], Any], device: torch.device, repeats: int) -> float:
    """The median, after a run that loads the device's libraries."""
    times = []
    for _ in range(repeats + 1):
        torch.get_device_module(device).synchronize()
        start = time.perf_counter()
        work()
        torch.get_device_module(device).synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def _head(kind: Any, split: Split, device: torch.device, repeats: int) -> str:
    head = kind(split.x.shape[1], split.classes).to(device)
    fit = partial(head.fit, split.x.to(device), split.y.to(device), progress=False)
    seconds = _seconds(fit, device, repeats)
    right = (head.predict(split.x_test.to(device)).cpu() == split.y_test).float().mean()
    return f"{seconds:.3f} s, {right:.1%}, {head.result.status}"


def _softmax(split: Split, device: torch.device, repeats: int) -> str:
    fit = partial(Softmax(3.0).fit, split.x.to(device), split.y.to(device))
    return f"{_seconds(fit, device, repeats):.3f} s"


def _rows(devices: list[torch.device], most_rows: int, repeats: int) -> Iterator[list[str]]:
    for shape, kinds in SHAPES.items():
        if shape[0] <= most_rows:
            split, name = gaussians(0, *shape), "{} x {}, {} classes".format(*shape)
            yield [name, "softmax", *(_softmax(split, each, repeats) for each in devices)]
            for kind in kinds:
                yield [name, kind.__name__, *(_head(kind, split, d, repeats) for d in devices)]


def _batch(shape: tuple[int, ...], device: torch.device, repeats: int) -> str:
    fit = partial(solve_batch, *(each.to(device) for each in gaussian_problems(*shape)))
    return f"{_seconds(fit, device, repeats):.3f} s, {int(fit().certified.sum())} certified"


def _batch_rows(devices: list[torch.device], most_rows: int, repeats: int) -> Iterator[list[str]]:
    for shape in BATCHES:
        if shape[1] <= most_rows:
            name = "{} of {} x {}, {} classes".format(*shape)
            yield [name, "solve_batch", *(_batch(shape, each, repeats) for each in devices)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--most-rows", type=int, default=60_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if not torch.get_device_module(args.device).is_available():
        parser.error(f"torch finds no {args.device} device")
    devices = [args.device, torch.device("cpu")]
    options = (devices, args.most_rows, args.repeats)
    rows = itertools.chain(_rows(*options), _batch_rows(*options))
    table(f"torch {torch.__version__}", ("rows", "method", *map(str, devices)), rows)


if __name__ == "__main__":
    main()
