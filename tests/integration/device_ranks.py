"""Two ranks on the simulated device, whose group refuses CPU tensors as NCCL does."""

import sys

import torch
import torch.distributed as dist
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy

from tests.device import simulated
from tests.helpers import HEADS, blobs
from tests.lightning import toys
from torchl01.lightning import L01RefitCallback


def main(rank, store):
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    device = simulated.install()

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            pass

    with simulated.carrying_like_nccl():
        x, y = (each.to(device) for each in blobs(60, seed=rank))
        for kind in HEADS:
            head = kind(6, 3).to(device).fit(x, y, checked=y == 0, process_group=dist.group.WORLD)
            assert head.result.status == "certified"
        for storage in None, "cpu":
            strategy = SingleDeviceStrategy(device, Accelerator())
            strategy.world_size, strategy.global_rank = 2, rank
            model, callback = toys.classifier(), L01RefitCallback(storage_device=storage)
            trainer = toys.trainer(callback, strategy=strategy, accelerator="auto", devices=1)
            trainer.fit(model, toys.loader(shuffle=True), toys.held_out())
            assert model.head.result.status == "certified"
            assert model.l01_loss.process_group is not None
    dist.destroy_process_group()


if __name__ == "__main__":
    torch.manual_seed(0)
    main(int(sys.argv[1]), sys.argv[2])
