"""`torchl01 predict`: write each row's class or tags, and its probabilities."""

from collections.abc import Iterator
from typing import NamedTuple, SupportsFloat

import torch
from torch import Tensor

from torchl01.cli import inputs, outputs, printing
from torchl01.cli.devices import choose_device
from torchl01.cli.options import Options
from torchl01.heads.base import SingleLabelHead
from torchl01.linalg.products import chunks
from torchl01.linalg.stored import Matrix
from torchl01.models.saved_model import SavedModel


class _Prediction(NamedTuple):
    names: list[str]
    """The row's class; or its tags, with the likeliest first."""
    score: float
    """The head's highest."""
    chances: Tensor


def run(options: Options) -> None:
    """Score every usable row, whether it has a label or not."""
    output = None
    if options.text is None or options.output is not None:
        output = outputs.choose_output(options, "predictions.csv", suffixes=(".csv",))
    device = choose_device(options.device, quiet=options.text is not None)
    model = inputs.load_model(options)
    assert model is not None
    rows = inputs.read_rows(options, model, labelled=False)
    features = inputs.features_for(rows, rows.usable(), options, model, device)
    chosen, classes, top = rows.usable(), model.classes, options.top
    x, has_tags = features.take(chosen, device), not isinstance(model.head, SingleLabelHead)
    model.head.to(device).ensure_temperature()

    if options.text is not None:
        for row, each in zip(chosen, _predictions(model, x, top), strict=True):
            chance = "" if has_tags else f" ({each.chances.max():.0%})"
            printing.say(f"{', '.join(each.names) or '(no tag)'}{chance}: {options.text[row]}")
    if output is None:
        return

    header = ["file", *(["tags"] if has_tags else ["class", "score", "probability"]), "index"]
    if top is None:
        header += [f"p_{name}" for name in classes]
    elif not has_tags:
        top = min(top, len(classes))
        header += [f"{name}_{n}" for n in range(2, top + 1) for name in ("class", "probability")]
    predicted: list[str] = []

    def lines() -> Iterator[list[str | float]]:
        for row, (names, score, chances) in zip(chosen, _predictions(model, x, top), strict=True):
            predicted.extend(names)
            figures = [] if has_tags else [round(score, 4), _rounded(chances.max())]
            line: list[str | float] = [rows.names[row], "|".join(names), *figures, row]
            if top is None:
                line += map(_rounded, chances.tolist())
            elif not has_tags:
                others = [n for n in chances.topk(top).indices.tolist() if classes[n] not in names]
                for other in others[: top - 1]:
                    line += [classes[other], _rounded(chances[other])]
            yield line

    path = output.write_table(header, lines(), rows, chosen)
    printing.say("Predicted")
    printing.print_classes(predicted, are_tags=has_tags)
    printing.say(f"Wrote {len(chosen):,} predictions to {path}")


@torch.no_grad()
def _predictions(model: SavedModel, x: Matrix, max_tags: int | None) -> Iterator[_Prediction]:
    """Score the rows a few at a time, since all their probabilities may not fit in memory."""
    head = model.head
    thresholds = None if isinstance(head, SingleLabelHead) else head.thresholds.cpu()
    for part in chunks(len(x), len(model.classes)):
        scores = head.checked_scores(x[part])
        probabilities = head.probabilities_of(scores).cpu()
        for score, chances in zip(scores.amax(1).tolist(), probabilities, strict=True):
            found = [int(chances.argmax())]
            if thresholds is not None:
                order = chances.argsort(descending=True)
                found = order[(chances > thresholds)[order]][:max_tags].tolist()
            yield _Prediction([model.classes[each] for each in found], score, chances)


def _rounded(probability: SupportsFloat) -> float:
    return float(f"{float(probability):.6g}")
