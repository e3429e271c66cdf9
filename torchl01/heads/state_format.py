"""The versioned format of a head's state dict.

Beside its tensors a head saves `_extra_state`, five int64 entries: the format version, the kind of
head, whether it is fitted, whether its labels are -1/+1, and their dtype. It is a tensor so that
`weights_only=True` and safetensors take it, and no buffer so that weight averaging leaves it alone.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

VERSION = 1
KEY = "_extra_state"

# Positions in these two are saved: append only.
KINDS = ("linear", "kernel", "multiple-kernel", "multi-label")
_DTYPES = (
    *(torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8, torch.bool),
    *(torch.float64, torch.float32, torch.float16, torch.bfloat16),
    *(torch.uint16, torch.uint32, torch.uint64),
)


class LabelFormat(NamedTuple):
    """The form in which a fit was given its labels, and in which `predict` returns them."""

    fitted: bool = False
    """False until a fit has set the other fields."""
    signed: bool = False
    """Whether two classes were -1 and +1."""
    label_dtype: torch.dtype = torch.int64


def encode(kind: str, labels: LabelFormat) -> Tensor:
    """Return the five entries for a head of this kind."""
    dtype = _DTYPES.index(labels.label_dtype)
    return torch.tensor(
        [VERSION, KINDS.index(kind), labels.fitted, labels.signed, dtype], device="cpu"
    )


def decode(entries: Tensor) -> LabelFormat:
    """Read the form of the labels from entries that `find_fault` has passed."""
    fitted, signed, dtype = entries.long().tolist()[2:]
    return LabelFormat(fitted=bool(fitted), signed=bool(signed), label_dtype=_DTYPES[dtype])


def drop_if_partial(module: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Remove a module's entries from the state that is being loaded, if there are only some.

    Part of a fit is no fit. So the module stays as it is, and torch reports all its keys missing.
    """
    given = {key for key in state if key.startswith(prefix)}
    if given < set(module.state_dict(prefix=prefix)):
        for key in given:
            del state[key]


def find_fault(state: Mapping[str, Any], kind: str, names: Collection[str]) -> str | None:
    """Why a head of this `kind`, whose tensors have these `names`, cannot load `state`."""
    entries = state.get(KEY)
    if entries is None:
        return f"it has no {KEY!r} entry, so it is truncated or was not saved by a torchl01 head"
    if not isinstance(entries, Tensor) or entries.ndim != 1 or not len(entries):
        return f"its {KEY!r} entry was not saved by a torchl01 head"
    version, *rest = entries.long().tolist()
    if version > VERSION:
        return f"it has format {version}, newer than this release's {VERSION}: upgrade torchl01"
    if (
        version < 1
        or len(rest) != 4
        or rest[0] not in range(len(KINDS))
        or rest[3] not in range(len(_DTYPES))
    ):
        return f"its {KEY!r} entry is damaged or truncated"
    if KINDS[rest[0]] != kind:
        return f"it was saved by a {KINDS[rest[0]]} head, and this is a {kind} head"
    if missing := [name for name in names if not isinstance(state.get(name), Tensor)]:
        return f"it is truncated: {', '.join(missing)} missing"
    return None
