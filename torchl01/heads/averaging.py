"""Let torch's `AveragedModel` carry a fit, of which a copy of the buffers misses a part.

That part is the form of the labels and the record. A kernel head's buffers also change shape with
each fit, so they can be neither averaged nor copied in place.
"""

import contextlib
import functools
import inspect
import traceback
from collections.abc import Iterable, Iterator

from torch import nn
from torch.optim.swa_utils import AveragedModel

from torchl01.heads.buffers import FittedBuffers


def heads_of(module: nn.Module) -> list[FittedBuffers]:
    """Return the heads among a module's parts."""
    return [part for part in module.modules() if isinstance(part, FittedBuffers)]


@contextlib.contextmanager
def hiding_buffers(heads: Iterable[FittedBuffers]) -> Iterator[None]:
    """For the block, a walk over a model's buffers finds none of these heads'."""
    parts = [part for head in heads for part in head.modules()]
    buffers = [part._buffers for part in parts]
    for part in parts:
        part._buffers = {}
    try:
        yield
    finally:
        for part, own in zip(parts, buffers, strict=True):
            part._buffers = own


def update_parameters(average: AveragedModel, model: nn.Module) -> None:
    """Do `AveragedModel.update_parameters`, and carry over what it misses of each head."""
    pairs = list(zip(heads_of(average), heads_of(model), strict=True))
    with hiding_buffers(head for pair in pairs for head in pair if not head.can_be_averaged()):
        averaged = [*model.parameters(), *(model.buffers() if average.use_buffers else ())]
        if averaged or not average.n_averaged:
            type(average).update_parameters(average, model)
        else:  # torch fails on an empty list.
            for mine, theirs in zip(average.module.buffers(), model.buffers(), strict=True):
                mine.copy_(theirs)
            average.n_averaged.add_(1)
    for twin, head in pairs:
        if not head.can_be_averaged():
            twin.load_state_dict(head.state_dict())
        twin.temperature.copy_(head.temperature)  # Its 0 stands for none, and is no value.
        twin.label_format, twin.last_fit = head.label_format, head.last_fit


def follow_if_averaged() -> None:
    """If an `AveragedModel` is copying the calling head, give it this `update_parameters`.

    An `AveragedModel` tells its model nothing, so the head looks for one among its callers.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code is AveragedModel.__init__.__code__:
            average = frame.f_locals["self"]
            vars(average)["update_parameters"] = functools.partial(update_parameters, average)
            return
