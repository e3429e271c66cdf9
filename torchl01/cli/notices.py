"""Keeping other libraries' tips and adverts off the screen, and warnings to a line each."""

import contextlib
import functools
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

_TIPS = (
    r"The '\w+' does not have many workers",
    r"The number of training batches",
    r"Starting from v1\.9\.0, `tensorboardX`",
    r"You defined a `validation_step` but have no",
    r"Total length of `list` across ranks is zero",
    r"Using `DistributedSampler` with the dataloaders",
    r"Consider setting `persistent_workers",
)


@contextlib.contextmanager
def own_notices_only() -> Iterator[None]:
    """Lightning's warnings of real mistakes still show."""
    formatter = warnings.formatwarning
    with warnings.catch_warnings(), no_logging(up_to=logging.INFO):
        for category in (FutureWarning, DeprecationWarning):
            warnings.simplefilter("ignore", category)
        for tip in _TIPS:
            warnings.filterwarnings("ignore", tip)
        warnings.filterwarnings("ignore", module=r"(PIL|openpyxl|huggingface_hub)\b")
        warnings.formatwarning = functools.partial(_one_line, set())
        try:
            yield
        finally:
            warnings.formatwarning = formatter


@contextlib.contextmanager
def no_logging(*, up_to: int = logging.ERROR) -> Iterator[None]:
    """Silence the loggers. A download or an export logs each retry and each thing it skips."""
    disabled = logging.root.manager.disable
    logging.disable(up_to)
    try:
        yield
    finally:
        logging.disable(disabled)


def _one_line(seen: set[str], message: Warning | str, *_: Any, **__: Any) -> str:
    if str(message) in seen:
        return ""
    seen.add(str(message))
    sys.stdout.flush()
    return f"warning: {message}\n"
