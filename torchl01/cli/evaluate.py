"""`torchl01 test` and `torchl01 validate`: a model's accuracy on labelled rows."""

from torchl01.cli import accuracy, inputs, printing, tags
from torchl01.cli.devices import announced_device
from torchl01.cli.options import Options
from torchl01.files.rows import Rows
from torchl01.heads.base import Head


def run(options: Options) -> None:
    """Print the accuracy and the commonest confusions."""
    device, model = announced_device(options.device), inputs.load_model(options)
    assert model is not None
    rows = inputs.read_rows(options, model)
    split = _split_to_score(options, rows)
    head, scored = model.head.to(device), inputs.rows_in_split(rows, split)
    if isinstance(head, Head):
        inputs.reject_unknown(rows, scored, model.classes, "labels that the model lacks")

    def chosen() -> list[int]:
        return rows.labelled(split) if split else rows.labelled()

    def check() -> None:
        if not chosen():
            raise ValueError("no row with one of the model's classes is left")

    features = inputs.features_for(rows, chosen(), options, model, check)
    if not isinstance(head, Head):
        title = f"Scores ({split})" if split else "Scores"
        tags.print_scores(title, head, rows, chosen(), features, model.classes)
        return
    labels = rows.class_numbers(chosen(), model.classes)
    predicted = head.predict(features.take(chosen(), device)).cpu()
    score = accuracy.Score(chosen(), labels, predicted)
    accuracy.print_score(f"Accuracy ({split})" if split else "Accuracy", score, rows, model.classes)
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
