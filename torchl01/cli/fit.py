"""`torchl01 fit` without a config. With one, see `train.py`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from torchl01.audit.audit import Audit
from torchl01.cli import inputs, outputs, printing
from torchl01.cli.accuracy import Score
from torchl01.cli.assessment import fit_and_assess, held_out_splits, print_scores, score_splits
from torchl01.cli.copies import Copies
from torchl01.cli.devices import announced_device
from torchl01.cli.fitter import Fitter
from torchl01.cli.options import Options
from torchl01.cli.report import print_report
from torchl01.cli.spot_checks import find_spot_checks, print_wrong_left
from torchl01.files.rows import Rows, sorted_classes
from torchl01.heads.registry import HEADS
from torchl01.models import saved_model

MODEL_SUFFIXES = (".ckpt", ".pt", ".pth")


def run(options: Options) -> None:
    """Fit a head on the training split, print how it does on other rows, and save it."""
    assert options.path is not None
    output = outputs.choose_output(options, "model.ckpt", suffixes=MODEL_SUFFIXES)
    device = announced_device(options.device)
    rows, features = _read(options)
    classes, labelled = _training_classes(rows), rows.labelled()
    copies = Copies.find(
        rows, labelled, features.take(labelled, "cpu"), rows.class_numbers(labelled, classes)
    )
    copies.report()

    head_name = options.head or "linear"
    head = HEADS[head_name](features.values.shape[1], len(classes))
    fitter = Fitter(
        head=head,
        rows=rows,
        features=features,
        classes=classes,
        copies=copies,
        chosen=rows.labelled("train"),
        device=device,
    )
    score = fit_and_assess(fitter, stage=" before fine-tuning" if options.epochs else "")
    audit = _audit_of_last_fit(fitter)
    if options.epochs:
        score, audit = _fine_tune(fitter, options)

    printing.print_status(head.result)
    printing.print_audit(audit, len(fitter.chosen))
    print_wrong_left(rows, advice="The spot check of torchl01 audit counts them")
    fitted = saved_model.SavedModel(
        head=head,
        kind=head_name,
        classes=classes,
        extractor=features.extractor,
        encoder=features.encoder,
        columns=rows.columns,
    )
    path = output.write(partial(saved_model.save, fitted))
    print_report(rows, classes, chosen=fitter.chosen, audit=audit, score=score, beside=path)
    new_data = {
        "images": ["NEW_IMAGES"],
        "texts": ["--text", "YOUR TEXT"],
        "embeddings": [f"NEW{options.path.suffix}"],
    }
    print_saved(path, *new_data[rows.kind])


def _read(options: Options) -> tuple[Rows, inputs.Features]:
    """Return the rows, less those with a label that no training row has, and their features."""
    model = inputs.load_model(options)
    if options.lr is not None and not options.epochs:
        raise ValueError("--lr is for fine-tuning: add --epochs")
    rows = inputs.read_rows(options, model)
    if options.epochs and rows.kind != "images":
        raise ValueError(
            f"--epochs fine-tunes a backbone on images, and {options.path} holds {rows.kind}"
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
    # A class may have had only broken images.
    inputs.reject_unknown(rows, rows.labelled(), _training_classes(rows), "")
    return rows, features


def _fine_tune(fitter: Fitter, options: Options) -> tuple[Score | None, Audit]:
    """Train the backbone in place, and return the held-out score and the training rows' audit."""
    from torchl01.cli.fine_tune import fine_tune

    rows, extractor, trained = fitter.rows, fitter.features.extractor, fitter.fitted_rows()
    assert extractor is not None
    audit = fine_tune(
        rows, trained, list(fitter.classes), extractor, fitter.head, options, device=fitter.device
    )
    splits = held_out_splits(fitter)
    has_spot_check = bool(find_spot_checks(rows))
    if not splits and not has_spot_check:
        printing.say("To measure the fine-tuned model, give a val split or run torchl01 test")
    if has_spot_check or fitter.checked.any():  # The run's own fits know nothing of the review.
        features = inputs.embed_again(rows, rows.labelled(), extractor, options)
        score = fit_and_assess(replace(fitter, features=features), fine_tuned=True)
        return score, _audit_of_last_fit(fitter)
    if not splits:
        return None, audit
    unseen = [row for each in splits.values() for row in each]
    features = inputs.embed_again(rows, unseen, extractor, options)
    fitter.head.to(fitter.device)
    scores = score_splits(replace(fitter, features=features))
    return print_scores(fitter, scores), audit


def _audit_of_last_fit(fitter: Fitter) -> Audit:
    head = fitter.head
    assert head.judgement is not None
    return head.audit_by(head.judgement, fitter.labels)


def print_saved(path: Path | str, *new_data: str) -> None:
    """Say where the model is, and how to predict with it."""
    printing.say(f"Saved the model to {path}")
    printing.say(f"Next: {printing.command_line('predict', *new_data, '--ckpt_path', path)}")


def _training_classes(rows: Rows) -> list[str]:
    return sorted_classes(rows.labels[row] for row in inputs.rows_in_split(rows, "train"))
