"""Images' and texts' features, kept between runs."""

import contextlib
import hashlib
import os
import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchl01.backbones.extractor import Extractor

_VERSION = 2
"""Raise it whenever the same file, weights and recipe would give other features or entries."""
_SUM_BYTES = 8
"""The length of an entry's checksum."""


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchl01")
    return Path(os.environ.get("TORCHL01_CACHE") or usual)


def key_of(source: bytes | Path) -> bytes:
    """Hash a file's content, so that an image which moves keeps its entry and an edit does not."""
    try:
        if isinstance(source, Path):
            if not source.is_file():  # A pipe may never end.
                return b""
            source = source.read_bytes()
        return hashlib.sha256(source).digest()
    except (OSError, MemoryError):
        return b""  # Reading it as an image will say why.


def digest_of(extractor: "Extractor") -> str:
    """Hash a backbone's name, weights and recipe."""
    digest = hashlib.sha256(repr((_VERSION, extractor.name, extractor.preprocess)).encode())
    for value in extractor.network.state_dict().values():
        digest.update(value.cpu().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]


def _with_checksum(key: bytes, row: bytes) -> bytes:
    """Append a checksum, since SQLite reads a damaged file's rows without a word."""
    return row + hashlib.blake2b(key + row, digest_size=_SUM_BYTES).digest()


class FeatureCache:
    """One SQLite file for each backbone, weights and recipe. If it fails, the run goes on."""

    def __init__(self, digest: str, *, enabled: bool) -> None:
        self.path = cache_folder() / f"features-{digest}.sqlite"
        self._enabled = enabled

    @contextlib.contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(sqlite3.connect(self.path, timeout=60)) as database, database:
            database.execute("PRAGMA synchronous = OFF")
            database.execute("CREATE TABLE IF NOT EXISTS features (key BLOB PRIMARY KEY, row BLOB)")
            yield database

    def _give_up(self, error: Exception) -> None:
        self._enabled = False
        message = (
            f"going on without the cache {self.path} ({error}): delete it, or set TORCHL01_CACHE"
        )
        warnings.warn(message, stacklevel=2)

    def fill(self, keys: Sequence[bytes], features: Tensor) -> list[int]:
        """Copy in the rows that it has, and return the places of the others."""
        missing, target = set(range(len(keys))), features.numpy()
        if not self._enabled:
            return sorted(missing)
        try:
            with self._connection() as database:
                for place, key in enumerate(keys):
                    for (row,) in database.execute(
                        "SELECT row FROM features WHERE key = ?", (key,)
                    ):
                        if isinstance(row, bytes) and row == _with_checksum(key, row[:-_SUM_BYTES]):
                            target[place] = np.frombuffer(row[:-_SUM_BYTES], np.float32)
                            missing.remove(place)
        except (sqlite3.Error, OSError, ValueError) as error:
            self._give_up(error)
        return sorted(missing)

    def keep(self, keys: Sequence[bytes], features: Tensor) -> None:
        """Store the features of these keys."""
        if not self._enabled:
            return
        pairs = [
            (key, _with_checksum(key, row.tobytes()))
            for key, row in zip(keys, features.numpy(), strict=True)
            if key
        ]
        try:
            with self._connection() as database:
                database.executemany("INSERT OR REPLACE INTO features VALUES (?, ?)", pairs)
        except (sqlite3.Error, OSError) as error:
            self._give_up(error)
