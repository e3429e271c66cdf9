"""`torchl01 predict`: write each row's class and probabilities."""

import torch

from torchl01.cli import inputs, outputs, printing
from torchl01.cli.options import Options
from torchl01.cli.table import own_columns, write_table

_HEADER = ("file", "class", "score", "probability", "index")


def run(options: Options) -> None:
    """Score every usable row, whether it has a label or not."""
    output = None
    if options.text is None or options.output is not None:
        output = outputs.choose_output(
            options, "predictions.csv", suffixes=(".csv",), header=_HEADER
        )
    device, model = inputs.choose_device(options.device), inputs.load_model(options)
    assert model is not None
    rows = inputs.read_rows(options, model, labelled=False)

    def check() -> None:
        if not rows.usable():
            raise ValueError("no row is left")

    features = inputs.features_for(rows, rows.usable(), options, model, check)
    chosen, head = rows.usable(), model.head.to(device)
    x = features.take(chosen, device)
    head.ensure_temperature()
    with torch.no_grad():
        scores = head.checked_scores(x).amax(1).tolist()
        probabilities = head.predict_proba(x).cpu()
    names = [model.classes[winner] for winner in probabilities.argmax(1).tolist()]

    if options.text is not None:
        for row, name, chances in zip(chosen, names, probabilities, strict=True):
            printing.say(f"{name} ({chances.max():.0%}): {options.text[row]}")
    if output is None:
        return

    def cells(place: int) -> list[str | float]:
        row = chosen[place]
        rounded = [float(f"{each:.6g}") for each in probabilities[place].tolist()]
        return [rows.names[row], names[place], round(scores[place], 4), max(rounded), row, *rounded]

    header = [*_HEADER, *(f"p_{name}" for name in model.classes)]
    write_table(
        output,
        header,
        map(cells, range(len(chosen))),
        plain=options.plain_csv,
        column_limit=options.column_limit,
        own=own_columns(rows, chosen, header),
    )
    printing.say("Predicted")
    printing.print_classes(names)
    printing.say(f"Wrote {len(chosen):,} predictions to {output}")
