"""A process that dies in mid-fit ends the others' fits with an error."""

import datetime
import multiprocessing
import os
import sys
import time
from pathlib import Path

import pytest
import torch.distributed as dist

from tests.helpers import blobs
from torchl01 import L01SVMHead
from torchl01.data.ranks import Ranks


def exits():
    os._exit(1)


def raises():
    raise ZeroDivisionError


def work(rank, size, folder, calls, death):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(hours=1), size, rank
    )
    reduce, countdown = Ranks._reduce, iter(range(calls, -1, -1))
    if rank == 1:
        Ranks._reduce = lambda *args: reduce(*args) if next(countdown) else death()
    x, y = blobs(300, seed=rank)
    try:
        L01SVMHead(6, 3).fit(x, y, process_group=dist.group.WORLD)
    except ZeroDivisionError:
        pass
    except RuntimeError as error:
        Path(folder, f"{rank}.txt").write_text(str(error))
    # It stays, as a notebook's would, so that the others do not learn from its exit.
    while len(list(Path(folder).glob("*.txt"))) < size - 1:
        time.sleep(0.05)
    os._exit(0)


@pytest.mark.parametrize(
    ("size", "calls", "death"), [(2, 5, exits), (4, 150, exits), (3, 150, raises)]
)
def test_the_others_raise_long_before_the_groups_timeout(size, calls, death, tmp_path):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchl01"])
    ranks = [
        context.Process(target=work, args=(r, size, tmp_path, calls, death)) for r in range(size)
    ]
    for process in ranks:
        process.start()
    deadline = time.monotonic() + 60
    for process in ranks:
        process.join(max(deadline - time.monotonic(), 0))
    for process in ranks:
        process.kill()
    errors = [path.read_text() for path in tmp_path.glob("*.txt")]
    assert len(errors) == size - 1 and all("may have died" in error for error in errors)
