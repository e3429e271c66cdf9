"""`torchl01 fit`: fit a head, and train the backbone too if that is asked for."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from torchl01.audit.audit import Audit
from torchl01.audit.labels import audit_labels
from torchl01.cli import inputs, outputs, printing, tags
from torchl01.cli.accuracy import Score
from torchl01.cli.assessment import (
    UNMEASURED,
    fit_and_assess,
    held_out_splits,
    print_scores,
    score_splits,
)
from torchl01.cli.copies import Copies
from torchl01.cli.devices import announced_device, choose_device
from torchl01.cli.fitter import Fitter, new_head
from torchl01.cli.options import Options
from torchl01.cli.report import print_report
from torchl01.cli.spot_checks import find_spot_checks, print_wrong_left
from torchl01.data.votes import Votes
from torchl01.extras import needs_extra
from torchl01.files.rows import Rows
from torchl01.heads.base import Head
from torchl01.heads.registry import TAGS, build_head
from torchl01.models import saved_model

_MODEL_SUFFIXES = (".ckpt", ".pt", ".pth")


def run(options: Options) -> None:
    """Fit a head on the training split, print how it does on other rows, and save it."""
    if options.trains:
        with needs_extra("cli"):
            from torchl01.cli import training
        options = training.as_resumed(options)
        if not training.is_first_rank():
            _train_as_a_further_rank(options)
            return
    output = outputs.choose_output(options, "model.ckpt", suffixes=_MODEL_SUFFIXES)
    device = announced_device(options.device)
    rows, features = _read(options)
    classes, kind = rows.classes("train"), TAGS if rows.has_tags else options.head
    head, report = new_head(kind, options, features, classes), None
    if rows.has_tags:
        tags.fit(head, rows, features, device)
    else:
        report = _fit_classes(head, rows, features, device, options)
    fitted = saved_model.SavedModel(
        head=head,
        kind=kind,
        head_options=options.head_options,
        classes=classes,
        extractor=features.extractor,
        encoder=features.encoder,
        columns=rows.columns,
        label_column=rows.label_column if options.labels is None else None,
        has_trained_backbone=options.trains or features.is_trained,
    )
    path = output.write(partial(saved_model.save, fitted))
    if report is not None:
        report(beside=path)
    assert options.path is not None
    new_data = {
        "images": ["NEW_IMAGES"],
        "texts": ["--text", "YOUR TEXT"],
        "embeddings": [f"NEW{options.path.suffix}"],
    }
    printing.say(f"Saved the model to {path}")
    predict = printing.command_line("predict", *new_data[rows.kind], "--ckpt_path", path)
    printing.say(f"Next: {predict}")


def _fit_classes(
    head: Head, rows: Rows, features: inputs.Features, device: torch.device, options: Options
) -> Callable[..., None]:
    """Fit and assess the head. Return `print_report`, which waits for the model's path."""
    classes, labelled = rows.classes("train"), rows.labelled()
    copies = Copies.find(
        rows, labelled, features.take(labelled, "cpu"), rows.class_numbers(labelled, classes)
    )
    copies.report()

    fitter = Fitter(
        head=head,
        rows=rows,
        features=features,
        classes=classes,
        copies=copies,
        chosen=rows.labelled("train"),
        device=device,
    )
    if options.trains:
        score, audit = _train(fitter, options)
    else:
        score, audit = fit_and_assess(fitter), _audit_of_last_fit(fitter)

    printing.print_status(fitter.head.result)
    printing.print_audit(audit, len(fitter.chosen))
    print_wrong_left(rows, advice="The spot check of torchl01 audit counts them")
    return partial(print_report, rows, classes, chosen=fitter.chosen, audit=audit, score=score)


def _read(options: Options) -> tuple[Rows, inputs.Features]:
    """Return the rows, less those with a label that no training row has, and their features."""
    model = inputs.load_model(options)
    rows = inputs.read_rows(options, model)
    if options.trains and rows.kind != "images":
        raise ValueError(f"epochs train a backbone on images, and {options.path} holds {rows.kind}")
    if len(set(rows.splits)) == 1:  # A lone split is for training, whatever its name.
        rows.splits = ["train"] * len(rows)

    def reject_unknown_labels() -> None:
        inputs.rows_in_split(rows, "train")
        if rows.has_tags:
            return
        kind = "labels that no training row has"
        kind = "labels that model.classes lacks" if options.classes else kind
        inputs.reject_unknown(rows, rows.labelled(), rows.classes("train"), kind)

    if not rows.problems or options.skip_bad or rows.labelled("train"):
        reject_unknown_labels()
    features = inputs.features_for(
        rows,
        rows.labelled(),
        options,
        model,
        check=lambda: inputs.check_classes(rows, rows.labelled("train")),
    )
    reject_unknown_labels()  # A class may have had only broken images.
    return rows, features


def _train(fitter: Fitter, options: Options) -> tuple[Score | None, Audit]:
    """Train the backbone in place, and return the held-out score and the training rows' audit."""
    from torchl01.cli import training

    if options.weights is not None and not (options.lightning and options.lightning.resumes):
        fit_and_assess(fitter, stage=" before fine-tuning")
    rows, extractor, trained = fitter.rows, fitter.features.extractor, fitter.rows_to_train_on()
    assert extractor is not None
    audit = training.train(
        rows, trained, list(fitter.classes), extractor, fitter.head, options, device=fitter.device
    )
    assert audit is not None
    splits = held_out_splits(fitter)
    if (
        find_spot_checks(rows) or fitter.checked.any()
    ):  # The run's own fits know nothing of the review.
        features = inputs.embed_again(rows, rows.labelled(), extractor, options)
        fitter = replace(fitter, features=features)
        return fit_and_assess(fitter), _audit_of_last_fit(fitter)
    if not splits:
        printing.say(UNMEASURED)
        return None, audit
    unseen = [row for each in splits.values() for row in each]
    features = inputs.embed_again(rows, unseen, extractor, options)
    fitter.head.to(fitter.device)
    scores = score_splits(replace(fitter, features=features))
    return print_scores(fitter, scores), audit


def _train_as_a_further_rank(options: Options) -> None:
    """The first rank chooses the rows, reports, and saves the model."""
    from torchl01.cli import embedding, training

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = inputs.load_model(options)
        rows = inputs.read_rows(replace(options, val_fraction=None), model)
    extractor = embedding.pretrained_extractor(options) if model is None else model.extractor
    assert extractor is not None
    classes = rows.classes("train") or rows.classes()
    head = build_head(options.head, extractor.width, len(classes), options.head_options)
    training.train(
        rows, [], classes, extractor, head, options, device=choose_device(options.device)
    )


def _audit_of_last_fit(fitter: Fitter) -> Audit:
    """A head with a number for C has no judgement of its own, and asks for one."""
    head, labels = fitter.head, fitter.labels
    if isinstance(fitter.earlier, Votes):  # Only an audit rates the annotators.
        return audit_labels(fitter.x, labels, checked=fitter.checked, earlier_labels=fitter.earlier)
    judgement = head.judgement or head.judge_labels(fitter.x, labels.to(fitter.device))
    return head.audit_by(judgement, labels)
