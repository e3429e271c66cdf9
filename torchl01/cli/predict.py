"""`torchl01 predict`: write each row's class and probabilities."""

from collections.abc import Iterator
from typing import SupportsFloat

import torch
from torch import Tensor

from torchl01.cli import inputs, outputs, printing, tags
from torchl01.cli.devices import announced_device, choose_device
from torchl01.cli.options import Options
from torchl01.cli.table import own_columns, write_table
from torchl01.heads.base import Head
from torchl01.linalg.products import chunks
from torchl01.linalg.stored import Matrix

_HEADER = ("file", "class", "score", "probability", "index")


def run(options: Options) -> None:
    """Score every usable row, whether it has a label or not."""
    output = None
    if options.text is None or options.output is not None:
        output = outputs.choose_output(options, "predictions.csv", suffixes=(".csv",))
    pick = announced_device if options.text is None else choose_device
    device, model = pick(options.device), inputs.load_model(options)
    assert model is not None
    rows = inputs.read_rows(options, model, labelled=False)

    def check() -> None:
        if not rows.usable():
            raise ValueError("no row is left")

    features = inputs.features_for(rows, rows.usable(), options, model, check)
    chosen, head = rows.usable(), model.head.to(device)
    x = features.take(chosen, device)
    if not isinstance(head, Head):
        tags.predict(head, x, rows, model.classes, output, options)
        return
    head.ensure_temperature()
    names: list[str] = []

    def parts() -> Iterator[Matrix]:
        """The rows a few at a time, since all their probabilities may not fit in memory."""
        return (x[part] for part in chunks(len(chosen), len(model.classes)))

    if options.text is not None:
        for row, chances in zip(chosen, _scored(head, x)[1], strict=True):
            best = model.classes[int(chances.argmax())]
            printing.say(f"{best} ({chances.max():.0%}): {options.text[row]}")
    if output is None:
        return

    top = None if options.top is None else min(options.top, len(model.classes))
    header = [*_HEADER, *(f"p_{name}" for name in model.classes)]
    if top is not None:
        ranks = range(2, top + 1)
        header = [*_HEADER, *(f"{name}_{n}" for n in ranks for name in ("class", "probability"))]

    def lines() -> Iterator[list[str | float]]:
        found = (each for part in parts() for each in zip(*_scored(head, part), strict=True))
        for row, (score, chances) in zip(chosen, found, strict=True):
            best = int(chances.argmax())
            names.append(model.classes[best])
            line: list[str | float] = [
                rows.names[row],
                names[-1],
                round(score, 4),
                _rounded(chances[best]),
                row,
            ]
            if top is None:
                yield [*line, *map(_rounded, chances.tolist())]
                continue
            others = [each for each in chances.topk(top).indices.tolist() if each != best]
            for other in others[: top - 1]:
                line += [model.classes[other], _rounded(chances[other])]
            yield line

    own = own_columns(rows, chosen, header)
    path = output.write(lambda file: write_table(file, header, lines(), options.plain_csv, own))
    printing.say("Predicted")
    printing.print_classes(names)
    printing.say(f"Wrote {len(chosen):,} predictions to {path}")


@torch.no_grad()
def _scored(head: Head, x: Matrix) -> tuple[list[float], Tensor]:
    """Return each row's highest score, and its probabilities on the CPU."""
    scores = head.checked_scores(x)
    return scores.amax(1).tolist(), head.probabilities_of(scores).cpu()


def _rounded(probability: SupportsFloat) -> float:
    return float(f"{float(probability):.6g}")
