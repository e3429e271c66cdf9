"""Where results go. A file that the user did not name is never lost."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchl01.cli.options import Options
from torchl01.cli.table import own_columns, write_table
from torchl01.files.folders import is_signed
from torchl01.files.rows import Rows
from torchl01.files.writing import write_whole


@dataclass(kw_only=True)
class Output:
    """A file that a command writes. A default name is settled only when the file is written."""

    path: Path
    default: Path | None
    """The name to number on from, if the user gave none."""
    companions: tuple[str, ...] = ()
    """The suffixes of further files that get the same name."""
    plain_csv: bool

    def write(self, write: Callable[[Path], object]) -> Path:
        """Write the file whole, and note the name that it got."""
        names = self.path if self.default is None else free_names(self.default, self.companions)
        self.path = write_whole(names, write)
        return self.path

    def write_table(
        self,
        header: Sequence[str],
        lines: Iterable[Sequence[str | float]],
        rows: Rows | None = None,
        chosen: Sequence[int] = (),
    ) -> Path:
        """Write a CSV file. If its lines are of some `chosen` rows, the user's columns follow."""
        own = None if rows is None else own_columns(rows, chosen, header)
        return self.write(lambda file: write_table(file, header, lines, self.plain_csv, own))

    def beside(self, topic: str) -> "Output":
        """Return a further table, such as audit-copies.csv beside audit.csv."""
        path = self.path.with_name(f"{self.path.stem}-{topic}.csv")
        return Output(path=path, default=path, plain_csv=self.plain_csv)

    def refuse_among(self, inputs: Iterable[Path | None]) -> None:
        """Raise if it would replace one of these files."""
        existing = (each for each in inputs if each and each.exists())
        if self.path.exists() and any(map(self.path.samefile, existing)):
            raise ValueError(f"--output {self.path} is one of the inputs: name another file")


def choose_output(
    options: Options, default: str, *, suffixes: tuple[str, ...], companions: tuple[str, ...] = ()
) -> Output:
    """Take the `--output`, or else a free name after `default`.

    One that has none of the `suffixes` or cannot be written is refused before any long work.
    """
    path = options.output or next(free_names(Path(default), companions))
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ValueError(f"--output must name a {' or '.join(suffixes)} file, not {path}")
    output = Output(
        path=path,
        default=None if options.output else Path(default),
        companions=companions,
        plain_csv=options.plain_csv,
    )
    weights = Path(options.weights) if options.weights else None
    output.refuse_among([options.path, *options.tables, options.ckpt_path, weights])
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: give another --output")
    return output


def free_names(path: Path, companions: Iterable[str] = ()) -> Iterator[Path]:
    """Those of the path, NAME-2, NAME-3, ... that are free, with these suffixes too."""
    for name in _numbered(path):
        if not any(os.path.lexists(name.with_suffix(each)) for each in (path.suffix, *companions)):
            yield name


def companion(table: Path, suffix: str) -> Path:
    """For the page or the sheet of a table. One that an earlier audit put there is replaced."""
    names = _numbered(table.with_suffix(suffix))
    return next(name for name in names if not os.path.lexists(name) or is_signed(name))


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
