"""What a refit needs from DistributedDataParallel."""

import contextlib
from collections.abc import Iterator

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from torchl01.data.ranks import Ranks


@contextlib.contextmanager
def trainer_ranks(trainer: pl.Trainer, device: torch.device) -> Iterator[Ranks]:
    """The Trainer's processes, in a group that can carry tensors stored on `device`."""
    if trainer.world_size == 1:
        yield Ranks()
    elif device.type == "cpu" and "cpu" not in dist.get_backend_config():
        group = dist.new_group(backend="gloo")
        assert isinstance(group, dist.ProcessGroup)
        try:
            yield Ranks(group)
        finally:
            dist.destroy_process_group(group)
    else:
        yield Ranks(dist.group.WORLD)


def synchronise_buffers(trainer: pl.Trainer) -> None:
    """Hand out the first rank's buffers, as DDP would at its next forward pass.

    Each rank's BatchNorm statistics have drifted since the last one, and it is the first rank's
    that get validated and saved.
    """
    model = trainer.model
    if isinstance(model, DistributedDataParallel) and model.broadcast_buffers:
        for name, buffer in model.module.named_buffers():
            if name not in model.parameters_to_ignore and buffer.numel():
                first = buffer.detach().clone(memory_format=torch.contiguous_format)
                dist.broadcast(first, 0)
                buffer.detach().copy_(first)


def on_any_rank(trainer: pl.Trainer, flag: bool) -> bool:
    """Whether `flag` is true on some rank. Every rank must call this."""
    return trainer.strategy.reduce_boolean_decision(flag, all=False)
