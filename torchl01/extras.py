"""A clear message for an optional dependency that is not installed."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import in the block into one that names the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this part of torchl01 needs {error.name!r}, which comes with the {extra!r} extra: "
            f'run pip install "torchl01[{extra}]"',
            name=error.name,
        ) from error
