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
    formatter, disabled = warnings.formatwarning, logging.root.manager.disable
    with warnings.catch_warnings():
        for category in (FutureWarning, DeprecationWarning):
            warnings.simplefilter("ignore", category)
        for tip in _TIPS:
            warnings.filterwarnings("ignore", tip)
        warnings.filterwarnings("ignore", module=r"(PIL|openpyxl|huggingface_hub)\b")
        warnings.formatwarning = functools.partial(_one_line, set())
        logging.disable(logging.INFO)
        try:
            yield
        finally:
            warnings.formatwarning = formatter
            logging.disable(disabled)


@contextlib.contextmanager
def no_logging() -> Iterator[None]:
    """For a download or an export, whose libraries log each retry and each thing they skip."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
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
