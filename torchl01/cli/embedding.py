"""Running a frozen backbone over image files."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchl01.backbones import dinov2
from torchl01.backbones.extractor import RECIPE, Extractor, build_extractor
from torchl01.backbones.identify import identify
from torchl01.cli.cache import FeatureCache, digest_of, key_of
from torchl01.cli.notices import no_logging
from torchl01.cli.options import BATCH_SIZE, PRETRAINED, Options
from torchl01.cli.printing import progress_bar
from torchl01.files.pictures import BrokenImage, picture_of, source_of
from torchl01.files.rows import Rows
from torchl01.linalg.precision import full_precision

_THREADS = min(os.cpu_count() or 1, 16)
"""Pillow and hashlib let go of the interpreter while they work."""


def pretrained_extractor(options: Options) -> Extractor:
    """Build the backbone that the options name, telling it from its weights if need be."""
    name, weights = options.backbone, options.weights
    if name is None and weights not in (None, PRETRAINED):
        name = identify(Path(str(weights)).expanduser())
    recipe = {key: getattr(options, key) for key in RECIPE}
    with no_logging():
        return build_extractor(name or dinov2.WITH_PATCHES, weights, recipe)


def _in_threads(work: Callable[[int], Any], chosen: Sequence[int], title: str) -> dict[int, Any]:
    """Return the result for each row, with a progress bar if that takes long."""
    with ThreadPoolExecutor(_THREADS) as pool:
        results = progress_bar(pool.map(work, chosen), title, len(chosen), delay=2)
        return dict(zip(chosen, results, strict=True))


def reject_broken(rows: Rows, chosen: Sequence[int]) -> None:
    """Decode each image small, so that all the broken ones are known before the long pass."""

    def fault(row: int) -> str | None:
        try:
            picture_of(rows, row, least=1)
        except BrokenImage as error:
            return f"{rows.names[row] or f'row {row}'}: {error.reason}"
        return None

    for row, found in _in_threads(fault, chosen, "Checking").items():
        if found:
            rows.reject("broken images", found, row)


def embed_images(
    rows: Rows,
    chosen: Sequence[int],
    extractor: Extractor,
    options: Options,
    *,
    device: torch.device,
    check: Callable[[], None] = lambda: None,
) -> Tensor:
    """Return (rows, width) features, of which only the `chosen`, usable rows are filled in.

    `check` is called when the broken images are known, before the backbone runs.
    """
    cached = not options.no_cache and rows.pixels is None  # Those have no file to be known by.
    cache = FeatureCache(digest_of(extractor), enabled=cached)
    keyed = chosen if cached else []
    hashed = _in_threads(lambda row: key_of(source_of(rows, row)), keyed, "Reading")
    keys = [hashed.get(row, b"") for row in range(len(rows))]
    features = torch.zeros(len(rows), extractor.width)
    missing = sorted(set(cache.fill(keys, features)) & set(chosen))
    if rows.pixels is None:
        reject_broken(rows, missing)
    check()
    missing = [row for row in missing if row not in rows.unusable]
    from_cache = len(set(chosen) - rows.unusable) - len(missing)
    size = extractor.preprocess.image_size
    note = f", {from_cache:,} cached" if from_cache else ""
    print(f"Features by {extractor.name} at {size} x {size}{note}")
    if not missing:
        return features

    def prepared(row: int) -> Tensor:
        return extractor.preprocess(picture_of(rows, row))

    # On a CPU, small batches stay in its caches: up to three times faster than large ones.
    step = options.batch_size or (4 if device.type == "cpu" else BATCH_SIZE)
    placing: Any = {"device": device, "memory_format": torch.channels_last}
    network = extractor.network.eval().to(device)
    batches = [missing[start : start + step] for start in range(0, len(missing), step)]
    with (
        ThreadPoolExecutor(_THREADS) as pool,
        progress_bar(None, "Features", len(missing)) as bar,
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
