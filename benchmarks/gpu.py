"""Check the heads on CUDA against the CPU, and time them beside a softmax.

It needs no install and no files, goes on after a failure, and ends within its time limit.
"""

import argparse
import logging
import multiprocessing
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

from benchmarks import gpu_checks
from benchmarks.gpu_checks import Shape, Target
from benchmarks.measure import table
from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, L01SVMHeadCV

Check = Callable[[Target], str]

_HEADS = [
    (L01SVMHead, {}, (5000, 256, 10)),
    (L01SVMHead, {}, (300, 10, 2)),
    (L01SVMHead, {"ridge": 0}, (2000, 64, 5)),
    (L01SVMHead, {"C": 4}, (2000, 64, 5)),
    (L01SVMHeadCV, {"Cs": [1, 10]}, (2000, 64, 5)),
    (L01KernelHead, {}, (2000, 64, 5)),
    (L01MKLHead, {}, (300, 10, 2)),
]
_BATCHES = [(256, (300, 10, 2)), (1000, (25, 640, 5))]
_RACES = [
    (L01SVMHead, (5000, 384, 10)),
    (L01SVMHead, (60_000, 1280, 10)),
    (L01SVMHead, (20_000, 512, 100)),
    (L01KernelHead, (10_000, 1280, 10)),
    (L01SVMHead, (200_000, 2048, 1000)),
    (L01SVMHead, (1_280_000, 2048, 1000)),
]
_SECONDS_FOR_A_CHECK = 90
"""So that one that hangs leaves time for the others. The last gets all that is left."""


def checks(*, small: bool) -> dict[str, Check]:
    """Return the checks by name, the largest last. If `small`, each takes seconds on a CPU."""
    found: dict[str, Check] = {}

    def add(name: str, check: Callable[..., str], shape: Shape, **arguments: object) -> None:
        if small:
            shape = min(shape[0], 200), min(shape[1], 12), min(shape[2], 3)
        title = "{}, {:,} x {}, {} classes".format(name, *shape)
        found[title] = partial(check, shape=shape, **arguments)

    for kind, options, shape in _HEADS:
        name = f"{kind.__name__}({', '.join(f'{k}={v}' for k, v in options.items())})"
        add(name, gpu_checks.head, shape, kind=kind, options=options, sparse=False)
    add("sparse rows", gpu_checks.head, (2000, 500, 5), kind=L01SVMHead, options={}, sparse=True)
    add("audit_labels", gpu_checks.audit, (2000, 257, 5))
    for count, shape in _BATCHES:
        count = 3 if small else count
        add(f"solve_batch of {count}", gpu_checks.batch, shape, count=count)
    for precision in "bf16-mixed", "bf16-true":
        add(f"Lightning in {precision}", gpu_checks.lightning, (2000, 64, 5), precision=precision)
    for kind, shape in _RACES:
        add(f"time of {kind.__name__}", gpu_checks.race, shape, kind=kind)
    return found


def on_cuda() -> Target:
    return Target(torch.device("cuda", 0), partial(dict, accelerator="cuda", devices=1))


def _work(check: Check, make_target: Callable[[], Target]) -> str:
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    return check(make_target())


def run(
    named: dict[str, Check], make_target: Callable[[], Target], seconds: float
) -> Iterator[tuple[str, str, str]]:
    """Yield each check's name, its outcome and what it found.

    They run in a worker, which is replaced after a failure: CUDA does not recover from some errors.
    """
    deadline, worker = time.monotonic() + seconds, None
    for place, (name, check) in enumerate(named.items(), start=1):
        left = deadline - time.monotonic()
        if left <= 0:
            yield name, "not run", "no time was left"
            continue
        worker = worker or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        limit = left if place == len(named) else min(left, _SECONDS_FOR_A_CHECK)
        try:
            line = worker.submit(_work, check, make_target).result(timeout=limit)
        except Exception as error:
            traceback.print_exc()
            for process in multiprocessing.active_children():
                process.kill()
            worker = None
            yield name, "failed", repr(error)[:200]
        else:
            yield name, "passed", line
    if worker is not None:
        worker.shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--seconds", type=float, default=450, help="the time limit")
    parser.add_argument("--only", default="", help="run the checks whose names hold this text")
    args = parser.parse_args()
    if not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    named = {name: check for name, check in checks(small=False).items() if args.only in name}
    outcomes = []

    def rows() -> Iterator[tuple[str, str, str]]:
        for row in run(named, on_cuda, args.seconds):
            outcomes.append(row[1])
            yield row

    title = f"{torch.cuda.get_device_name(0)}, torch {torch.__version__}"
    table(title, ("check", "outcome", "found"), rows())
    if set(outcomes) != {"passed"}:
        sys.exit(f"{outcomes.count('passed')} of {len(outcomes)} checks passed")


if __name__ == "__main__":
    main()
