"""Running a frozen text model over a table's texts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchl01.backbones.text_encoder import MULTILINGUAL, TextEncoder
from torchl01.cli.cache import FeatureCache, key_of
from torchl01.cli.notices import no_logging
from torchl01.cli.options import BATCH_SIZE, Options
from torchl01.cli.printing import progress_bar, say
from torchl01.extras import needs_extra
from torchl01.linalg.precision import full_precision

_IDENTIFIED = 200
"""About so many texts have their language identified."""
_MIN_LETTERS = 20
"""The language of a shorter text is a guess."""
_MAX_FOREIGN_SHARE = 0.25
"""Of short English texts, a few in a hundred are taken for another language."""


def embed_texts(
    texts: Sequence[str],
    chosen: Sequence[int],
    encoder: TextEncoder,
    options: Options,
    *,
    device: torch.device,
) -> Tensor:
    """Return (texts, width) features, of which only the `chosen` rows are sure to be filled in."""
    wanted = [texts[row] for row in chosen]
    cached = not options.no_cache and options.text is None
    cache = FeatureCache(encoder.digest() if cached else "", enabled=cached)
    keys = [key_of(text.encode(errors="replace")) for text in texts]
    features = torch.zeros(len(texts), encoder.width)
    missing = set(cache.fill(keys, features)) & set(chosen)
    if options.text is None:
        from_cache = len(chosen) - len(missing)
        say(f"Features by {encoder.name}" + (f", {from_cache:,} cached" if from_cache else ""))
    if cut := encoder.count_cut(wanted):
        say(
            f"  {cut:,} of {len(wanted):,} texts were cut short, since the model reads only their "
            f"first {encoder.max_tokens:,} tokens"
        )

    # Texts of like length go together, so that little is padding.
    order = sorted(missing, key=lambda row: (-len(texts[row]), row))
    step, quiet = options.batch_size or BATCH_SIZE, options.text is not None or not order
    encoder.network.to(device)
    with (
        progress_bar(None, "Features", len(order), unit="texts", disable=quiet) as bar,
        full_precision(),
    ):
        for start in range(0, len(order), step):
            batch = order[start : start + step]
            features[batch] = encoder([texts[row] for row in batch], step)
            if not features[batch].isfinite().all():
                raise ValueError(f"{encoder.name} gives NaN or infinity")
            cache.keep([keys[row] for row in batch], features[batch])
            bar.update(len(batch))
    encoder.network.cpu()
    return features


def pretrained_encoder(texts: Sequence[str], options: Options) -> TextEncoder:
    """Load the model that the options name, or else one that suits the texts."""
    with no_logging():
        if options.backbone is not None:
            return TextEncoder.pretrained(options.backbone)
        return default_encoder(texts)


def default_encoder(texts: Sequence[str]) -> TextEncoder:
    """Load the English model; or the larger multilingual one if many texts are not English."""
    with needs_extra("text"):
        import py3langid
    long = [text for text in texts if len(text.encode(errors="replace")) >= _MIN_LETTERS]
    sample = long[:: len(long) // _IDENTIFIED + 1]
    foreign = sum(py3langid.classify(text[:500])[0] != "en" for text in sample)
    if len(sample) < 10 or foreign <= _MAX_FOREIGN_SHARE * len(sample):
        return TextEncoder.pretrained(None)
    say(f"  {foreign / len(sample):.0%} of the texts seem not to be English")
    return TextEncoder.pretrained(MULTILINGUAL)
