"""The solver under other tuning numbers than its own, for benchmarks and tests."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any
from unittest import mock

from torchl01.solver.methods.base import Method

NOT_SMALL = {"methods.choice.MAX_SMALL_COST": 0}
"""Even a small problem then takes the large ones' path, on working sets and without restarts."""


@contextlib.contextmanager
def changed(changes: Mapping[str, Any]) -> Iterator[None]:
    """Replace names below `torchl01.solver` in this block, such as "schedule.MAX_RESTARTS"."""
    with contextlib.ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(mock.patch(f"torchl01.solver.{name}", value))
        yield


def always_by(method: type[Method]) -> dict[str, Any]:
    """Return the changes that have one method solve every working set."""
    return NOT_SMALL | {"iteration.choose_method": lambda *_, **__: method}
