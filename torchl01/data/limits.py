"""Sizes that no fit can take. The checks read only sizes, so they come before any allocation."""

import os
import sys

import torch

MAX_ROWS = 1_000_000_000
MAX_COLUMNS = 5_000_000
MAX_CLASSES = 1_000_000
MAX_WEIGHTS = 2_000_000_000
_ALWAYS_ALLOWED_CLASSES = 200
"""Up to so many distinct labels are never taken for a regression target."""
_MAX_ONE_SHOT_CLASSES_PER_COLUMN = 10


def check_sizes(rows: int = 0, columns: int = 0, classes: int = 0) -> None:
    """Raise if any of these counts is over its limit."""
    for count, limit, what, advice in (
        (rows, MAX_ROWS, "rows in one process", "take a sample, or use more processes"),
        (columns, MAX_COLUMNS, "columns", "pool or project the features"),
        (classes, MAX_CLASSES, "classes", "number the classes from 0 without gaps"),
        (columns * classes, MAX_WEIGHTS, "weights (columns x classes)", "project the features"),
    ):
        if count > limit:
            raise ValueError(f"{count:,} {what} are over the limit of {limit:,}: {advice}")


def check_not_regression(name: str, rows: int, columns: int, distinct: int, span: float) -> None:
    """Refuse labels that are mostly one of a kind, unless they could be one-shot classes.

    Those have wide features, and leave no gaps in the `span` of values that they take.
    """
    one_shot = distinct <= _MAX_ONE_SHOT_CLASSES_PER_COLUMN * columns and span <= 2 * distinct
    if distinct > max(rows / 2, _ALWAYS_ALLOWED_CLASSES) and not one_shot:
        raise ValueError(
            f"{name} has {distinct:,} different values in {rows:,} rows, like a regression target "
            "or names of rows: bin the values, or number one-shot classes from 0 without gaps"
        )


def check_no_wide_gaps(name: str, rows: int, classes: int) -> None:
    """Refuse labels that number many more classes than the rows could have."""
    if classes > max(rows, _ALWAYS_ALLOWED_CLASSES):
        raise ValueError(
            f"{name} has the label {classes - 1:,} in {rows:,} rows, and every number below it "
            "would be a class: number the classes from 0 without gaps"
        )


def _memory_of(device: torch.device) -> float:
    """Return the bytes that the process may use on a device, or inf if that is unknown."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu" or sys.platform == "win32":
        return float("inf")
    import resource

    allowed = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(each for each in (installed, *allowed) if each > 0)


def require_memory(needed: int, device: torch.device, what: str, advice: str) -> None:
    """Raise a MemoryError if the device has fewer than `needed` bytes. `what` names the work."""
    if needed > (memory := _memory_of(device)):
        raise MemoryError(
            f"{what} needs over {needed / 1e9:,.1f} GB, and {device} has only "
            f"{memory / 1e9:,.1f}: {advice}"
        )
