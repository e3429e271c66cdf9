"""`torchl01 fit` without a config. With one, see `train.py`."""

from pathlib import Path

from torchl01.cli import accuracy, inputs, outputs, printing, saved_model
from torchl01.cli.copies import Copies
from torchl01.cli.options import Options
from torchl01.files.rows import Rows, sorted_classes
from torchl01.heads.registry import HEADS

MODEL_SUFFIXES = (".ckpt", ".pt", ".pth")
Scores = dict[str, accuracy.Score | None]


def run(options: Options) -> None:
    """Fit a head on the training split, print how it does on other rows, and save it."""
    assert options.path is not None
    output = outputs.choose_output(options, "model.ckpt", suffixes=MODEL_SUFFIXES)
    device, model = inputs.choose_device(options.device), inputs.load_model(options)
    if options.lr is not None and not options.epochs:
        raise ValueError("--lr is for fine-tuning: add --epochs")
    rows = inputs.read_rows(options, model)
    if options.epochs and rows.features is not None:
        raise ValueError(
            f"--epochs fine-tunes a backbone on images, and {options.path} holds embeddings"
        )
    if len(set(rows.splits)) == 1:  # A lone split is for training, whatever its name.
        rows.splits = ["train"] * len(rows)
    if not rows.problems or options.skip_bad or rows.labelled("train"):
        kind = "labels that no training row has"
        inputs.reject_unknown(rows, rows.labelled(), _training_classes(rows), kind)
    features = inputs.features_for(
        rows,
        rows.labelled(),
        options,
        model,
        check=lambda: inputs.check_classes(rows, rows.labelled("train")),
    )
    classes = _training_classes(rows)
    inputs.reject_unknown(
        rows, rows.labelled(), classes, ""
    )  # A class may have had only broken images.

    labelled, chosen = rows.labelled(), rows.labelled("train")
    copies = Copies.find(
        rows, labelled, features.take(labelled, "cpu"), rows.class_numbers(labelled, classes)
    )
    copies.report()
    held_out = {}
    for split in "val", "test":
        if unseen := copies.counted(copies.unseen(rows.labelled(split))):
            held_out[split] = unseen

    head_name = options.head or "cv"
    head = HEADS[head_name](features.values.shape[1], len(classes)).to(device)

    def held_out_scores(features: inputs.Features, title: str) -> Scores:
        return {
            f"{title} ({split})": accuracy.Score(
                rows.class_numbers(unseen, classes),
                accuracy.predicted(head.to(device), features.take(unseen, device)),
            )
            for split, unseen in held_out.items()
        }

    x, labels = features.take(chosen, device), rows.class_numbers(chosen, classes)
    title = "Held-out accuracy before fine-tuning" if options.epochs else "Held-out accuracy"
    scores: Scores = {}
    if not held_out:
        scores[title] = accuracy.cross_validate(head, x, labels, chosen, copies)
    labels = labels.to(device)
    if held_out or not options.epochs:
        head.fit(x, labels)
    scores |= held_out_scores(features, title)

    if options.epochs:
        from torchl01.cli.fine_tune import fine_tune

        assert features.extractor is not None
        audit = fine_tune(rows, chosen, classes, features.extractor, head, options, device=device)
        if held_out:
            unseen = [row for each in held_out.values() for row in each]
            tuned = inputs.embed_again(rows, unseen, features.extractor, options)
            scores |= held_out_scores(tuned, "Held-out accuracy")
        else:
            printing.say("To measure the fine-tuned model, give a val split or run torchl01 test")
    else:
        audit = head.audit_by_label_model(head.ensure_label_quality(x, labels), labels)

    for title, score in scores.items():
        accuracy.print_score(title, score)
    printing.print_status(head.result)
    printing.print_audit(audit, len(chosen))
    printing.print_confusions(
        accuracy.confusions(audit.given, audit.suggested), classes, "suggested"
    )
    fitted = saved_model.SavedModel(
        head=head,
        kind=head_name,
        classes=classes,
        extractor=features.extractor,
        columns=rows.columns,
    )
    saved_model.save(fitted, output)
    print_saved(output, "NEW_IMAGES" if rows.features is None else f"NEW{options.path.suffix}")


def print_saved(path: Path | str, new_data: str) -> None:
    """Say where the model is, and how to predict with it."""
    printing.say(f"Saved the model to {path}")
    printing.say(f"Next: {printing.command_line('predict', new_data, '--ckpt_path', path)}")


def _training_classes(rows: Rows) -> list[str]:
    return sorted_classes(rows.labels[row] for row in inputs.rows_in_split(rows, "train"))
