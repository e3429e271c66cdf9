"""Running a frozen backbone over image files."""

import argparse
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchl01.cli._cache import FeatureCache, key_of
from torchl01.cli._notices import no_logging
from torchl01.files.rows import Rows
from torchl01.linalg.precision import full_precision
from torchl01.vision import _dinov2
from torchl01.vision._extractor import Extractor, build_extractor
from torchl01.vision._identify import identify
from torchl01.vision._preprocess import read_image

_THREADS = min(os.cpu_count() or 1, 16)
"""Pillow and hashlib let go of the interpreter while they work."""


def pretrained(options: argparse.Namespace) -> Extractor:
    name, weights = options.backbone, options.weights or "DEFAULT"
    if name is None:
        name = _dinov2.NAME if weights == "DEFAULT" else identify(Path(weights).expanduser())
    with no_logging():
        return build_extractor(name, weights, {"image_size": options.image_size})


def _bar(items: Iterable[Any] | None, text: str, total: int, delay: float = 0) -> tqdm:
    interval = 0.1 if sys.stderr.isatty() else 30
    return tqdm(items, text, total, unit=" images", mininterval=interval, delay=delay)


def reject_broken(rows: Rows, chosen: Sequence[int]) -> None:
    """Decode each image small, so that all the broken ones are known before the long pass."""

    def fault(row: int) -> str | None:
        try:
            read_image(rows.names[row], least=1)
        except ValueError as error:
            known = "cannot identify" not in str(error)
            return f"{rows.names[row]}: {error.__cause__ if known else 'not an image'}"
        return None

    with ThreadPoolExecutor(_THREADS) as pool:
        faults = list(_bar(pool.map(fault, chosen), "Checking", len(chosen), delay=2))
    for row, found in zip(chosen, faults, strict=True):
        if found:
            rows.reject("broken images", found, row)


def embed(
    rows: Rows,
    chosen: Sequence[int],
    extractor: Extractor,
    options: argparse.Namespace,
    once_checked: Callable[[], None],
) -> Tensor:
    """A row of features for every row, of which only the `chosen`, usable ones are filled."""
    cache = FeatureCache(extractor, not options.no_cache)
    features, keys = torch.zeros(len(rows), extractor.width), [b""] * len(rows)
    keyed = [] if options.no_cache else chosen
    with ThreadPoolExecutor(_THREADS) as pool:
        hashed = pool.map(key_of, [rows.names[row] for row in keyed])
        for row, key in zip(keyed, _bar(hashed, "Reading", len(keyed), delay=2), strict=True):
            keys[row] = key
    missing = sorted(set(cache.fill(keys, features)) & set(chosen))
    reject_broken(rows, missing)
    once_checked()
    missing = [row for row in missing if row not in rows.unusable]
    cached = len(set(chosen) - rows.unusable) - len(missing)
    size = extractor.preprocess.image_size
    print(
        f"Features by {extractor.name} at {size} x {size}" + f", {cached:,} cached" * bool(cached)
    )
    if not missing:
        return features

    def prepared(row: int) -> Tensor:
        return extractor.preprocess(read_image(rows.names[row]))

    sys.stdout.flush()
    # On a CPU, small batches stay in its caches: up to three times faster than large ones.
    step = options.batch_size or (4 if options.device.type == "cpu" else 32)
    placing: Any = {"device": options.device, "memory_format": torch.channels_last}
    network = extractor.network.eval().to(options.device)
    batches = [missing[start : start + step] for start in range(0, len(missing), step)]
    with (
        ThreadPoolExecutor(_THREADS) as pool,
        _bar(None, "Features", len(missing)) as bar,
        full_precision(),
    ):
        coming = pool.map(prepared, batches[0])
        for batch, after in zip(batches, [*batches[1:], []], strict=True):
            images, coming = torch.stack(list(coming)), pool.map(prepared, after)
            features[batch] = network(images.to(**placing)).float().cpu()
            if not features[batch].isfinite().all():
                raise ValueError(f"{extractor.name} gives NaN or infinity with these weights")
            cache.keep([keys[row] for row in batch], features[batch])
            bar.update(len(batch))
    network.cpu()
    return features
