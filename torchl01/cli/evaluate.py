"""`torchl01 test` and `torchl01 validate`: a model's accuracy on labelled rows."""

from torchl01.cli import accuracy, inputs, printing, tags
from torchl01.cli.devices import choose_device
from torchl01.cli.fitter import Score
from torchl01.cli.options import Options
from torchl01.files.rows import Rows
from torchl01.heads.base import SingleLabelHead


def run(options: Options) -> None:
    """Print the accuracy and the commonest confusions."""
    device, model = choose_device(options.device), inputs.load_model(options)
    assert model is not None
    rows = inputs.read_rows(options, model)
    split = _split_to_score(options, rows)
    head, chosen = model.head.to(device), inputs.rows_in_split(rows, split)
    if isinstance(head, SingleLabelHead):
        inputs.reject_unknown(rows, chosen, model.classes, "labels that the model lacks")
    chosen = [row for row in chosen if row not in rows.unusable]
    features = inputs.features_for(rows, chosen, options, model, device)
    chosen = inputs.rows_in_split(rows, split)  # Broken images have since been ruled out.
    suffix = f" ({split})" if split else ""
    if not isinstance(head, SingleLabelHead):
        tags.print_scores(f"Scores{suffix}", head, rows, chosen, features, model.classes)
        return
    predicted = head.predict(features.take(chosen, device)).cpu()
    score = Score(chosen, rows.class_numbers(chosen, model.classes), predicted)
    accuracy.print_score(f"Accuracy{suffix}", score, rows, model.classes)
    printing.print_confusions(
        "Commonest confusions (given -> predicted)",
        printing.named_pairs(score.given, predicted, model.classes),
    )
    printing.say(f"Next: {printing.command_line('export', options.ckpt_path)}")


def _split_to_score(options: Options, rows: Rows) -> str | None:
    """Return the split that was asked for or is usual, or None for all rows of unsplit data."""
    if options.split is not None:
        return options.split
    if len(set(rows.splits)) == 1:
        return None
    if options.command == "validate" or (rows.labelled("val") and not rows.labelled("test")):
        return "val"
    return "test"
