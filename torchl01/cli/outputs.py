"""Where results go. A file that the user did not name is never lost."""

import codecs
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from torchl01.cli.options import Options
from torchl01.files.folders import is_signed


def choose_output(
    options: Options,
    default: str,
    *,
    suffixes: tuple[str, ...],
    beside: Iterable[str] = (),
    header: Sequence[str] = (),
) -> Path:
    """Return the checked `--output`, or a name after `default` that loses no file.

    Args:
        options: The command's.
        default: The name that is taken if it is free.
        suffixes: Those that the output may have.
        beside: The suffixes of further files that get the same name.
        header: The table's headings, by which an earlier result is known if it is to be replaced.
    """
    output = options.output
    if output is None and options.replaces_output:
        earlier = _first_line(Path(default)) == ",".join(header[: options.column_limit]).encode()
        output = Path(default) if earlier else free_name(Path(default))
    elif output is None:
        output = free_name(Path(default), beside)
    weights = Path(options.weights) if options.weights else None
    return checked(output, suffixes, [options.path, options.labels, options.ckpt_path, weights])


def _first_line(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.readline(200).removeprefix(codecs.BOM_UTF8).strip()


def free_name(path: Path, beside: Iterable[str] = ()) -> Path:
    """The path, or the first of NAME-2, NAME-3, ... that is free with these suffixes too."""
    suffixes = (path.suffix, *beside)
    names = (name for name in _numbered(path) if not any(_taken(name, s) for s in suffixes))
    return next(names)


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
