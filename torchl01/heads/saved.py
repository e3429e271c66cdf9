"""The versioned format of a head's state dict.

Beside its tensors a head saves `_extra_state`, five int64 entries: the format version, the kind of
head, whether it is fitted, whether its labels are -1/+1, and their dtype. It is a tensor so that
`weights_only=True` and safetensors take it, and no buffer so that weight averaging leaves it alone.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

VERSION = 1
KEY = "_extra_state"

# Positions in these two are saved: append only.
KINDS = ("linear", "kernel", "multiple-kernel")
_DTYPES = (
    *(torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8, torch.bool),
    *(torch.float64, torch.float32, torch.float16, torch.bfloat16),
    *(torch.uint16, torch.uint32, torch.uint64),
)


class Header(NamedTuple):
    fitted: bool = False
    signed: bool = False
    label_dtype: torch.dtype = torch.int64


def encode(kind: str, header: Header) -> Tensor:
    dtype = _DTYPES.index(header.label_dtype)
    return torch.tensor([VERSION, KINDS.index(kind), *header[:2], dtype], device="cpu")


def decode(entries: Tensor) -> Header:
    fitted, signed, dtype = entries.long().tolist()[2:]
    return Header(bool(fitted), bool(signed), _DTYPES[dtype])


def fault(state: Mapping[str, Any], kind: str, names: Collection[str]) -> str | None:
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
