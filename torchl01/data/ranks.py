"""Where the rows live: in one process, or spread over a process group."""

import contextlib
import datetime
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_UNUSED_TAG = 0x101


class Ranks:
    """The processes that each hold some rows, and the collectives among them.

    Without a group there is one process, and each collective returns its input.
    """

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        self.group = group
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def check_device(self, device: torch.device) -> None:
        """Refuse tensors that the group cannot carry, where its first collective would hang."""
        if self.size == 1:
            return
        config = dist.get_backend_config(self.group)
        backends = dict(each.partition(":")[::2] for each in config.split(","))
        if device.type == "cpu" and "cpu" not in backends:
            raise ValueError(
                f"features on the CPU need a gloo group, and this one is {config}: pass "
                "torch.distributed.new_group(backend='gloo'), or move them to this rank's GPU"
            )
        only_cuda = device.type == "cuda" and "cpu" not in backends
        if only_cuda and device.index != (current := torch.cuda.current_device()):
            raise ValueError(
                f"rank {self.rank} has features on {device}, but NCCL would use cuda:{current}: "
                f"call torch.cuda.set_device({device.index}) first, and likewise on each rank"
            )

    def _close_connections(self) -> None:
        """Close gloo's connections, as it does at any timeout, so that no rank waits for this."""
        if self.size > 1 and self.group and "cpu:gloo" in dist.get_backend_config(self.group):
            for peer in set(range(self.size)) - {self.rank}:
                with contextlib.suppress(RuntimeError):
                    unsent = self.group.recv([torch.zeros(1, device="cpu")], peer, _UNUSED_TAG)
                    unsent.wait(datetime.timedelta(milliseconds=1))

    @contextlib.contextmanager
    def releasing_peers_on_error(self) -> Iterator[None]:
        """Keep the other ranks from waiting for this one if it fails within a block of collectives.

        Refusals and warnings are raised on all ranks alike, so they need no such care.
        """
        try:
            yield
        except BaseException as error:
            if not isinstance(error, ValueError | MemoryError | Warning):
                self._close_connections()
            raise

    @contextlib.contextmanager
    def _explaining_lost_peers(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self._close_connections()
            raise RuntimeError(
                f"rank {self.rank} lost touch with another, which may have died: see that rank's "
                f"output for the cause. The backend says: {error}"
            ) from error

    def _reduce(self, tensor: Tensor, op: Any) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.clone(memory_format=torch.contiguous_format)
        with self._explaining_lost_peers():
            dist.all_reduce(total, op, self.group)
        return total

    def sum(self, tensor: Tensor) -> Tensor:
        """Add up a tensor over the ranks."""
        return tensor if self.size == 1 else self._reduce(tensor, dist.ReduceOp.SUM)

    def largest(self, values: Tensor) -> float:
        """The largest entry on any rank, or 0 if that is more."""
        local = values.max().clamp_min(0) if values.numel() else values.new_zeros(())
        return float(local if self.size == 1 else self._reduce(local, dist.ReduceOp.MAX))

    def row_maxima(self, values: Tensor) -> Tensor:
        """The largest entry of each row on any rank, or 0 if that is more, as (rows, 1)."""
        if not values.shape[1]:
            values = values.new_zeros(len(values), 1)
        return self._reduce(values.amax(1, keepdim=True).clamp_min_(0), dist.ReduceOp.MAX)

    def count(self, number: int, device: torch.device) -> int:
        """Add up an integer over the ranks."""
        return number if self.size == 1 else int(self.sum(torch.tensor(number, device=device)))

    def concatenate(self, tensor: Tensor) -> Tensor:
        """Every rank's rows, in the order of the ranks."""
        if self.size == 1:
            return tensor
        lengths = torch.zeros(self.size, dtype=torch.long, device=tensor.device)
        lengths[self.rank] = len(tensor)
        sizes = self.sum(lengths).tolist()
        mine = slice(sum(sizes[: self.rank]), sum(sizes[: self.rank + 1]))
        whole = tensor.new_zeros(sum(sizes), *tensor.shape[1:])
        whole[mine] = tensor
        return self.sum(whole)

    def own_rows(self, count: int) -> slice:
        """Where this rank's `count` rows are among those that `concatenate` gives."""
        start = sum(self.all_gather(count)[: self.rank])
        return slice(start, start + count)

    def from_first(self, tensor: Tensor) -> Tensor:
        """The first rank's copy of `tensor`."""
        return self.sum(tensor if self.rank == 0 else torch.zeros_like(tensor))

    def all_gather(self, value: Any) -> list[Any]:
        """Every rank's small Python `value`."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        with self._explaining_lost_peers():
            dist.all_gather_object(values, value, self.group)
        return values

    def number_names(self, names: Sequence[Any]) -> tuple[list[int], list[Any]]:
        """Return this rank's names as places among the distinct ones of all ranks, and those."""
        gathered = self.all_gather(list(dict.fromkeys(names)))
        distinct = list(dict.fromkeys(name for each in gathered for name in each))
        places = {name: place for place, name in enumerate(distinct)}
        return [places[name] for name in names], distinct

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise on every rank if the block, which must hold no collective, raises on one."""
        try:
            yield
        except Exception as error:
            self.all_gather((isinstance(error, ValueError), f"{type(error).__name__}: {error}"))
            raise
        for rank, failure in enumerate(self.all_gather(None)):
            if failure is not None:
                kind = ValueError if failure[0] else RuntimeError
                raise kind(f"on rank {rank}: {failure[1]}")
