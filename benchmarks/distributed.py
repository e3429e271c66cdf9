"""Traffic and memory of a distributed fit of the Fashion features, over gloo on one machine."""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing as mp

from benchmarks import data
from benchmarks.measure import table, timed
from torchl01 import L01SVMHead


def work(rank: int, size: int, rows: int, features: Path, folder: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=size, rank=rank)
    split = data.fashion(features, 0, rows)
    x, y = split.x[rank::size].clone(), split.y[rank::size]
    sent, all_reduce = 0, dist.all_reduce

    def counted(tensor: torch.Tensor, *args: Any) -> None:
        nonlocal sent
        sent += tensor.nbytes
        all_reduce(tensor, *args)

    dist.all_reduce = counted
    head = L01SVMHead(1280, 10)
    _, seconds, memory = timed(lambda: head.fit(x, y, process_group=dist.group.WORLD))
    accuracy = 100 * (head.predict(split.x_test) == split.y_test).float().mean()
    cells = [sent / 1e6 / head.result.n_iter, head.result.n_iter, x.nbytes / 1e6, memory, seconds]
    if rank == 0:
        report = [*(f"{cell:.3g}" for cell in cells), f"{accuracy:.2f}", head.result.status.value]
        Path(folder, "cells.json").write_text(json.dumps(report))
    dist.destroy_process_group()


def runs(features: Path) -> Iterator[list[object]]:
    for rows, size in (6000, 1), (6000, 2), (6000, 3), (60_000, 1), (60_000, 2):
        with tempfile.TemporaryDirectory() as folder:
            mp.spawn(work, (size, rows, features, folder), size)
            yield [rows, size, *json.loads(Path(folder, "cells.json").read_text())]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.distributed", description=__doc__)
    parser.add_argument("--features", type=Path, required=True)
    columns = (
        *("rows", "ranks", "MB reduced an iteration", "iterations", "shard, MB"),
        *("memory beyond it, MB", "fit, s", "accuracy, %", "status"),
    )
    table("Rank 0 of single-thread processes", columns, runs(parser.parse_args().features))


if __name__ == "__main__":
    main()
