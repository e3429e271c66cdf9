"""Writing a file whole or not at all, under a name that no other process can take."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path


def write_whole(names: Path | Iterable[Path], write: Callable[[Path], object]) -> Path:
    """Have `write` fill a scratch file, and give that its name only once it is complete.

    One path is replaced. Of several, all in one folder, it takes the first that does not exist by
    then. Returns the name.
    """
    candidates = iter([names] if isinstance(names, Path) else names)
    path = next(candidates)
    real = path.resolve() if isinstance(names, Path) else path
    try:
        if real.exists() and not real.is_file() and isinstance(names, Path):
            write(real)  # A pipe or a device cannot be replaced.
            return path
        # A file may be writable in a folder that is not, and can then only be copied over.
        beside = real.parent if os.access(real.parent, os.W_OK) else None
        with tempfile.TemporaryDirectory(prefix=".torchl01-", dir=beside) as folder:
            scratch = Path(folder, path.name)
            write(scratch)
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if not isinstance(names, Path):
                while not _claim(scratch, path):
                    path = next(candidates)
            elif beside is None:
                shutil.copyfile(scratch, real)
            else:
                with contextlib.suppress(OSError):
                    shutil.copymode(real, scratch)
                scratch.replace(real)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error
    return path


def _claim(scratch: Path, path: Path) -> bool:
    """Give the file this name unless it exists, in one step that no other process can split."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    scratch.replace(path)
    return True
