"""Which image each row of a table speaks of."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import parse_qs, unquote

from torchl01.files.folders import HEIC, IMAGES
from torchl01.files.spreadsheet import visible

Parts = tuple[str, ...]


def readable(path: str) -> str:
    """Spell a byte that is not UTF-8 as %E9, since no table could hold it."""
    return re.sub("[\udc80-\udcff]", lambda found: f"%{ord(found[0]) & 0xFF:X}", path)


def _parts(path: str) -> Parts:
    """Split a path, spelt without the marks and outer spaces that a table's cells lose too."""
    parts = map(visible, re.split(r"[/\\]", readable(path)))
    return tuple(part for part in parts if part not in ("", ".", ".."))


def _from_url(cell: str) -> str:
    """Return the path in a URL, such as Label Studio's /data/local-files/?d=photos%2Fa.jpg."""
    address, _, query = cell.partition("?")
    return parse_qs(query).get("d", [unquote(address)])[0]


def _as_uploaded(parts: Parts) -> Parts:
    """As Label Studio names an upload, less the eight hexadecimal digits that it puts first."""
    name = re.sub(r"^[0-9a-f]{8}-", "", parts[-1]).replace(" ", "_")
    return (re.sub(r"[^-\w.]", "", name),)


def _caseless(parts: Parts) -> Parts:
    return tuple(part.casefold() for part in parts)


def _bare(parts: Parts) -> Parts:
    """As an id: without extension, and without the zeros that a spreadsheet drops."""
    *folders, name = _caseless(parts)
    stem, extension = os.path.splitext(name)
    name = stem if extension in IMAGES + HEIC else name
    return (*folders, re.sub(r"^0*(\d+)(\.0)?$", r"\1", name))


class FileFinder:
    """Finds files by the end of their path, and more loosely only where that finds none."""

    def __init__(self, root: Path, files: Sequence[Path]) -> None:
        self._above = _parts(os.path.abspath(root))
        self._paths = [_parts(str(file.relative_to(root))) for file in files]
        self._spelt: dict[Callable[[Parts], Parts], dict[Parts, list[int]]] = {}

    def _ends(self, spell: Callable[[Parts], Parts]) -> dict[Parts, list[int]]:
        if spell not in self._spelt:
            ends = self._spelt[spell] = defaultdict(list)
            for place, path in enumerate(map(spell, self._paths)):
                ends[("/", *path)].append(place)
                for start in range(len(path)):
                    ends[path[start:]].append(place)
        return self._spelt[spell]

    def find(self, cell: str) -> tuple[list[int], bool]:
        """The files that a cell could name, and whether all of the cell was matched.

        A longer path, as from another machine, names the file whose whole path it ends in.
        """
        found = self._find(cell)
        if not found[0] and {"?", "%"} & set(cell):
            found = self._find(cell := _from_url(cell))
        if not found[0] and re.search(r"(^|/)[0-9a-f]{8}-[^/]+$", cell):
            return self._ends(_as_uploaded).get(_as_uploaded(_parts(cell)), []), True
        return found

    def _find(self, cell: str) -> tuple[list[int], bool]:
        if not (parts := _parts(cell)):
            return [], False
        spellings: list[Callable[[Parts], Parts]] = [tuple, _caseless]
        if os.path.splitext(parts[-1])[1].lower() not in IMAGES + HEIC:
            spellings.append(_bare)
        for spell in spellings:
            ends, wanted = self._ends(spell), spell(parts)
            if found := ends.get(("/", *wanted)) or ends.get(wanted):
                return found, True
            for start in range(1, len(wanted)):
                if found := ends.get(("/", *wanted[start:])):
                    return found, _caseless(parts[start - 1 : start]) == _caseless(self._above[-1:])
        return [], False
