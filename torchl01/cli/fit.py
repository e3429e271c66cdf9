"""`torchl01 fit`: fit a head, and train the backbone too if that is asked for."""

import warnings
from dataclasses import replace
from functools import partial

import torch

from torchl01.audit.audit import Audit
from torchl01.audit.labels import audit_labels
from torchl01.cli import inputs, outputs, printing, tags
from torchl01.cli.assessment import UNMEASURED, fit_and_assess, score_splits
from torchl01.cli.copies import Copies
from torchl01.cli.devices import choose_device
from torchl01.cli.fitter import Fitter, Score
from torchl01.cli.options import Options
from torchl01.cli.report import print_report
from torchl01.cli.spot_checks import find_spot_checks
from torchl01.data.votes import Votes
from torchl01.extras import needs_extra
from torchl01.files.rows import Rows
from torchl01.heads.registry import TAGS, build_head
from torchl01.models import saved_model


def run(options: Options) -> None:
    """Fit a head on the training split, print how it does on other rows, and save it."""
    if options.trains:
        with needs_extra("cli"):
            from torchl01.cli import training
        options = training.as_resumed(options)
        if not training.is_first_rank():
            _train_as_a_further_rank(options)
            return
    output = outputs.choose_output(options, "model.ckpt", suffixes=(".ckpt", ".pt", ".pth"))
    device = choose_device(options.device)
    rows, features = _read(options, device)
    classes, kind = rows.classes("train"), TAGS if rows.has_tags else options.head
    head = features.new_head(kind, len(classes), options.head_options)
    copies = _find_copies(rows, features)
    copies.report()
    if kind == TAGS:
        tags.fit(head, rows, features, copies, device)
    else:
        fitter = Fitter(
            head=head,
            rows=rows,
            features=features,
            classes=classes,
            copies=copies,
            chosen=rows.labelled("train"),
            device=device,
        )
        score, audit = _train(fitter, options) if options.trains else _fit_head(fitter)
        printing.print_status(head.result)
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
    if kind != TAGS:
        advice = "The spot check of torchl01 audit counts them"
        print_report(fitter, audit, score, output, advice=advice)
    assert options.path is not None
    new_data = {
        "images": ["NEW_IMAGES"],
        "texts": ["--text", "YOUR TEXT"],
        "embeddings": [f"NEW{options.path.suffix}"],
    }
    printing.say(f"Saved the model to {path}")
    predict = printing.command_line("predict", *new_data[rows.kind], "--ckpt_path", path)
    printing.say(f"Next: {predict}")


def _read(options: Options, device: torch.device) -> tuple[Rows, inputs.Features]:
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
    features = inputs.features_for(rows, rows.labelled(), options, model, device)
    reject_unknown_labels()  # A class may have had only broken images.
    return rows, features


def _find_copies(rows: Rows, features: inputs.Features) -> Copies:
    """Search the labelled rows of every split. Rows with tags count as one class."""
    labelled = rows.labelled()
    if rows.has_tags:
        labels = torch.zeros(len(labelled), dtype=torch.long)
    else:
        labels = rows.class_numbers(labelled, rows.classes("train"))
    return Copies.find(rows, labelled, features.take(labelled, "cpu"), labels)


def _fit_head(fitter: Fitter) -> tuple[Score | None, Audit]:
    """Fit the head, and return the held-out score and the training rows' audit."""
    score = fit_and_assess(fitter)
    head, x, labels = fitter.head, fitter.x, fitter.labels
    if isinstance(fitter.earlier, Votes):  # Only an audit rates the annotators.
        return score, audit_labels(x, labels, checked=fitter.checked, earlier_labels=fitter.earlier)
    # A head with a number for C has no judgement of its own.
    judgement = head.judgement or head.judge_labels(x, labels.to(fitter.device))
    return score, head.audit_by(judgement, labels)


def _train(fitter: Fitter, options: Options) -> tuple[Score | None, Audit]:
    """Train the backbone in place, and return the held-out score and the training rows' audit."""
    from torchl01.cli import embedding, training

    if options.weights is not None and not (options.lightning and options.lightning.resumes):
        fit_and_assess(fitter, stage=" before fine-tuning")
    rows, extractor, trained = fitter.rows, fitter.features.extractor, fitter.rows_to_train_on()
    assert extractor is not None
    audit = training.train(
        rows, trained, list(fitter.classes), extractor, fitter.head, options, device=fitter.device
    )
    assert audit is not None
    # The run's own fits know nothing of a review, so after one the head is fitted again.
    refits = find_spot_checks(rows) or fitter.checked.any()
    needed = rows.labelled() if refits else rows.labelled("val", "test")
    if not needed:
        printing.say(UNMEASURED)
        return None, audit
    uncached = replace(options, no_cache=True)
    values = embedding.embed_images(rows, needed, extractor, uncached, device=fitter.device)
    fitter = replace(fitter, features=replace(fitter.features, values=values, is_trained=True))
    fitter.head.to(fitter.device)
    return _fit_head(fitter) if refits else (score_splits(fitter), audit)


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
    device = choose_device(options.device, quiet=True)
    training.train(rows, [], classes, extractor, head, options, device=device)
