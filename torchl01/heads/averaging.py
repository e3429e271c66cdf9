"""Let torch's `AveragedModel` carry a fit, of which a copy of the buffers misses a part.

That part is the form of the labels and the result. A kernel head's buffers also change shape with
each fit, so they can be neither averaged nor copied in place.
"""

import contextlib
import functools
from collections.abc import Iterable, Iterator

from torch import nn
from torch.optim.swa_utils import AveragedModel

from torchl01.heads.base import Head


def heads_of(module: nn.Module) -> list[Head]:
    return [part for part in module.modules() if isinstance(part, Head)]


@contextlib.contextmanager
def hidden(heads: Iterable[Head]) -> Iterator[None]:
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
    """Pickled `AveragedModel`s name this function."""
    pairs = list(zip(heads_of(average), heads_of(model), strict=True))
    with hidden(head for pair in pairs for head in pair if head._resized()):
        averaged = [*model.parameters(), *(model.buffers() if average.use_buffers else ())]
        if averaged or not average.n_averaged:
            type(average).update_parameters(average, model)
        else:  # torch fails on an empty list.
            for mine, theirs in zip(average.module.buffers(), model.buffers(), strict=True):
                mine.copy_(theirs)
            average.n_averaged.add_(1)
    for twin, head in pairs:
        if head._resized():
            twin.load_state_dict(head.state_dict())
        twin.temperature.copy_(head.temperature)  # Its 0 stands for none, and is no value.
        twin._set_notes(head._notes())


def _adapt(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(parent, AveragedModel) and child is not None and heads_of(child):
        vars(parent)["update_parameters"] = functools.partial(update_parameters, parent)


def follow_averaged_models() -> None:
    """An `AveragedModel` tells its model nothing, so this learns of it when it takes its copy."""
    nn.modules.module.register_module_module_registration_hook(_adapt)
