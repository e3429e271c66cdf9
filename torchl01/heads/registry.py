"""The heads by the names that configs and saved models give them."""

import inspect
from collections.abc import Callable
from typing import Any

from torchl01.heads.base import SingleLabelHead
from torchl01.heads.kernel import L01KernelHead, L01MKLHead
from torchl01.heads.linear import L01SVMHead, L01SVMHeadCV
from torchl01.heads.multi_label import L01MultiLabelHead

HEADS: dict[str, Callable[..., SingleLabelHead]] = {
    "linear": L01SVMHead,
    "cv": L01SVMHeadCV,
    "kernel": L01KernelHead,
    "mkl": L01MKLHead,
}
TAGS = "tags"
"""A saved model's name for `L01MultiLabelHead`, which the labels choose and no option."""
AnyHead = SingleLabelHead | L01MultiLabelHead


def build_head(kind: str, in_features: int, outputs: int, options: dict[str, Any] | None) -> Any:
    """Return an unfitted head with so many classes or tags."""
    make = L01MultiLabelHead if kind == TAGS else HEADS[kind]
    return make(in_features, outputs, **(options or {}))


def check_head(head: str, options: dict[str, Any]) -> None:
    """Raise unless `head` names a kind of head, and `options` are among its arguments."""
    if head not in HEADS:
        raise ValueError(f"head must be one of {', '.join(HEADS)}, not {head!r}")
    known = list(inspect.signature(HEADS[head]).parameters)[2:]
    for key in options:
        if key not in known:
            raise ValueError(
                f"head_options has the key {key!r}, but the {head} head takes {', '.join(known)}"
            )
