"""What no fit can take. Each check reads only sizes, so it comes before any allocation."""

import os
import sys

import torch

MOST_ROWS, MOST_COLUMNS, MOST_CLASSES = 1_000_000_000, 5_000_000, 1_000_000
MOST_WEIGHTS = 2_000_000_000
_FEW_CLASSES, _CLASSES_A_COLUMN = 200, 10


def check_sizes(rows: int = 0, columns: int = 0, classes: int = 0) -> None:
    for count, most, what, cure in (
        (rows, MOST_ROWS, "rows in one process", "take a sample, or use more processes"),
        (columns, MOST_COLUMNS, "columns", "pool or project the features"),
        (classes, MOST_CLASSES, "classes", "number the classes from 0 without gaps"),
        (columns * classes, MOST_WEIGHTS, "weights (columns x classes)", "project the features"),
    ):
        if count > most:
            raise ValueError(f"{count:,} {what} are over the limit of {most:,}: {cure}")


def check_not_regression(name: str, rows: int, columns: int, distinct: int, span: float) -> None:
    """Refuse labels that are mostly one of a kind, unless they could be one-shot classes.

    Those have wide features, and leave no gaps in the `span` of values that they take.
    """
    one_shot = distinct <= _CLASSES_A_COLUMN * columns and span <= 2 * distinct
    if distinct > max(rows / 2, _FEW_CLASSES) and not one_shot:
        raise ValueError(
            f"{name} has {distinct:,} different values in {rows:,} rows, like a regression target "
            "or names of rows: bin the values, or number one-shot classes from 0 without gaps"
        )


def _memory_of(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu" or sys.platform == "win32":
        return float("inf")
    import resource

    allowed = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(each for each in (installed, *allowed) if each > 0)


def require_memory(needed: int, device: torch.device, what: str, cure: str) -> None:
    """`needed` is the least number of bytes with which `what` could work."""
    if needed > (memory := _memory_of(device)):
        raise MemoryError(
            f"{what} needs over {needed / 1e9:,.1f} GB, and {device} has only "
            f"{memory / 1e9:,.1f}: {cure}"
        )
