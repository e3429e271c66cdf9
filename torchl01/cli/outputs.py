"""Where results go. A file that the user did not name is never lost."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from torchl01.cli.options import Options
from torchl01.files.folders import is_signed
from torchl01.files.writing import write_whole


@dataclass
class Output:
    """A command's main file. A default name is settled only when the file is written."""

    path: Path
    default: Path | None = None
    """The name to number on from, if the user gave none."""
    beside: tuple[str, ...] = ()

    def write(self, write: Callable[[Path], object]) -> Path:
        """Write the file whole, and note the name that it got."""
        names = self.path if self.default is None else free_names(self.default, self.beside)
        self.path = write_whole(names, write)
        return self.path


def choose_output(
    options: Options,
    default: str,
    *,
    suffixes: tuple[str, ...],
    beside: tuple[str, ...] = (),
) -> Output:
    """Check the `--output`, or find a name after `default` that loses no file.

    Args:
        options: The command's.
        default: The name that is taken if it is free.
        suffixes: Those that the output may have.
        beside: The suffixes of further files that get the same name.
    """
    named, usual = options.output, Path(default)
    output = Output(named) if named else Output(next(free_names(usual, beside)), usual, beside)
    weights = Path(options.weights) if options.weights else None
    checked(output.path, suffixes, [options.path, *options.tables, options.ckpt_path, weights])
    return output


def free_names(path: Path, beside: Iterable[str] = ()) -> Iterator[Path]:
    """Those of the path, NAME-2, NAME-3, ... that are free, with these suffixes too."""
    suffixes = (path.suffix, *beside)
    return (name for name in _numbered(path) if not any(_taken(name, s) for s in suffixes))


def companion(table: Path, suffix: str) -> Path:
    """For the page or the sheet of a table. One that an earlier audit put there is replaced."""
    names = _numbered(table.with_suffix(suffix))
    return next(name for name in names if not os.path.lexists(name) or is_signed(name))


def _taken(path: Path, suffix: str) -> bool:
    return os.path.lexists(path.with_suffix(suffix))


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))


def checked(output: Path, suffixes: tuple[str, ...], inputs: Iterable[Path | None] = ()) -> Path:
    """Refuse a destination now, rather than after the long pass over the images."""
    if output.suffix.lower() not in suffixes or output.is_dir():
        raise ValueError(f"--output must name a {' or '.join(suffixes)} file, not {output}")
    if output.exists() and any(each and each.exists() and output.samefile(each) for each in inputs):
        raise ValueError(f"--output {output} is one of the inputs: name another file")
    output.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(output if output.exists() else output.parent, os.W_OK):
        raise PermissionError(f"cannot write {output}: give another --output")
    return output
