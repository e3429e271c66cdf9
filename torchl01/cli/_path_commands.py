"""The commands in their form with a PATH: a head on frozen features, with no Trainer."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchl01.auditing import audit_labels
from torchl01.cli import _model, _outputs, _summary
from torchl01.cli._audit_files import pictures_of, suspects_of, write_review, write_suspects
from torchl01.cli._copies import Copies
from torchl01.cli._data import (
    check_classes,
    choose_device,
    read_rows,
    reject_unknown,
    with_features,
)
from torchl01.cli._page import Review
from torchl01.cli._scoring import Score, confusions, cross_validate, predicted
from torchl01.cli._summary import command_line, say
from torchl01.cli._table import write_table
from torchl01.files.headings import LABELS, plain
from torchl01.files.rows import Rows, some, sorted_classes
from torchl01.heads.base import Head
from torchl01.heads.named import HEADS

_BEST_HEAD = "cv"
_CPU = torch.device("cpu")


def _begin(options: argparse.Namespace) -> _model.Model | None:
    options.device = choose_device(options.device)
    return None if options.ckpt_path is None else _model.load(options.ckpt_path)


def _output(options: argparse.Namespace, default: str, *suffixes: str) -> Path:
    beside = (".html", ".png") if options.command == "audit" else ()
    output = options.output or _outputs.free_name(Path(default), beside)
    weights = Path(options.weights) if options.weights else None
    inputs = options.path, options.labels, options.ckpt_path, weights
    return _outputs.checked(output, suffixes, inputs)


def _fit_command(options: argparse.Namespace, rows: Rows, corrected: str) -> str:
    """With those of the audit's options that a fit on the corrected table needs again."""
    words: list[object] = ["fit", options.path, "--labels", corrected]
    for name in ("ckpt_path", "backbone", "weights", "image_size", "encoding", "case_sensitive"):
        if value := getattr(options, name):
            words += [f"--{name}"] if value is True else [f"--{name}", value]
    if rows.label_column and plain(rows.label_column) not in LABELS:
        words += ["--label_column", rows.label_column]  # It is no feature.
    trained = {rows.labels[row] for row in rows.labelled("train") or rows.labelled()}
    if lacking := sorted(set(rows.labels) - trained - {""}):
        message = f"no training row is labelled {some(lacking)}, so a fit will leave those out"
        warnings.warn(message, stacklevel=2)
    unchecked = options.split and rows.features is None
    if lacking or unchecked or (rows.problems and rows.features is not None):
        words.append("--skip_bad")
    return command_line(*words)


def _in_split(rows: Rows, split: str | None) -> list[int]:
    if split is not None and not rows.labelled(split):
        found = some(dict.fromkeys(rows.splits[row] for row in rows.labelled()))
        raise ValueError(f"there is no labelled {split} split, only: {found or 'none'}")
    return rows.labelled(split) if split else rows.labelled()


def _cross_validate(
    head: Head, features: Tensor, labels: Tensor, chosen: list[int], copies: Copies
) -> Score | None:
    counted = torch.isin(torch.tensor(chosen), torch.tensor(copies.counted(chosen)))
    return cross_validate(head, features, labels, copies.groups(chosen), counted)


def _audit(options: argparse.Namespace) -> None:
    output, model = _output(options, "audit.csv", ".csv"), _begin(options)
    rows, split = read_rows(options, model), options.split
    _outputs.checked(output, (".csv",), rows.tables)  # Some were found only while reading.
    wanted = _in_split(rows, split)
    data = with_features(
        rows, wanted, options, model, lambda: check_classes(rows, _in_split(rows, split))
    )
    chosen, classes = _in_split(rows, split), sorted_classes(rows.labels)
    features, labels = data.take(chosen, options.device), data.numbers(chosen, classes)
    audit = audit_labels(features, labels)
    head = HEADS[_BEST_HEAD](features.shape[1], len(classes)).to(options.device)
    assert audit.copies is not None
    copies = Copies.of_audit(rows, chosen, audit.copies)
    copies.report()
    score = _cross_validate(head, features, labels, chosen, copies)
    _summary.print_score("Held-out accuracy", score)
    _summary.print_status(head.result)
    _summary.print_audit(audit, len(chosen))
    _summary.print_confusions(confusions(audit.given, audit.suggested), classes, "suggested")

    corrected = _outputs.free_name(Path("corrected.csv")).name
    then = _fit_command(options, rows, corrected)
    title, suspects = str(options.path), suspects_of(audit, chosen)
    review = Review(title, rows, classes, suspects, len(chosen), pictures_of(rows), corrected, then)
    write_suspects(output, review, options.plain_csv)
    copies.write(output, options.plain_csv)
    page = write_review(output, review, options.sheet_size)
    say(f"Next: open {page}, review the suspects, download {corrected}, and run")
    say(f"  {then}")


def _fit(options: argparse.Namespace) -> None:
    output = _output(options, "model.ckpt", ".ckpt", ".pt", ".pth")
    model = _begin(options)
    rows = read_rows(options, model)
    if len(set(rows.splits)) == 1:  # A lone split is for training, whatever its name.
        rows.splits = ["train"] * len(rows)

    def known() -> list[str]:
        return sorted_classes(rows.labels[row] for row in _in_split(rows, "train"))

    if not rows.problems or options.skip_bad or rows.labelled("train"):
        reject_unknown(rows, rows.labelled(), known(), "labels that no training row has")
    data = with_features(
        rows, rows.labelled(), options, model, lambda: check_classes(rows, rows.labelled("train"))
    )
    chosen, classes, kind = rows.labelled("train"), known(), options.head or _BEST_HEAD
    reject_unknown(rows, rows.labelled(), classes, "")  # A class may have had only broken images.
    features, labels = data.take(chosen, options.device), data.numbers(chosen, classes)
    head = HEADS[kind](features.shape[1], len(classes)).to(options.device)
    every = rows.labelled()
    copies = Copies.find(rows, every, data.take(every, _CPU), data.numbers(every, classes))
    copies.report()
    others = {name: copies.counted(copies.unseen(rows.labelled(name))) for name in ("val", "test")}
    others = {name: held for name, held in others.items() if held}
    scores: dict[str, Score | None] = {}
    if not others:
        scores["Held-out accuracy"] = _cross_validate(head, features, labels, chosen, copies)
    labels = labels.to(options.device)
    head.fit(features, labels)._calibrate_by_guide(features, labels)
    for name, held in others.items():
        found = predicted(head, data.take(held, options.device))
        scores[f"Held-out accuracy ({name})"] = Score(data.numbers(held, classes), found)
    audit = head._out_of_sample_audit(features, labels)

    for title, score in scores.items():
        _summary.print_score(title, score)
    _summary.print_status(head.result)
    _summary.print_audit(audit, len(chosen))
    _summary.print_confusions(confusions(audit.given, audit.suggested), classes, "suggested")
    _model.save(_model.Model(head, kind, classes, data.extractor, rows.columns), output)
    say(f"Saved the model to {output}")
    new = "NEW_IMAGES" if rows.features is None else f"NEW{options.path.suffix}"
    say(f"Next: {command_line('predict', new, '--ckpt_path', output)}")


def _test(options: argparse.Namespace) -> None:
    model = _begin(options)
    assert model is not None
    rows = read_rows(options, model)
    split = "val" if options.command == "validate" else options.split
    present = {rows.splits[row] for row in rows.labelled()}
    if split is None and len(set(rows.splits)) > 1:
        split = next((name for name in ("test", "val") if name in present), "test")
    elif options.command == "validate" and len(set(rows.splits)) == 1:
        split = None
    reject_unknown(rows, _in_split(rows, split), model.classes, "labels that the model lacks")

    def chosen() -> list[int]:
        return rows.labelled(split) if split else rows.labelled()

    def check() -> None:
        if not chosen():
            raise ValueError("no row with one of the model's classes is left")

    data = with_features(rows, chosen(), options, model, check)
    labels = data.numbers(chosen(), model.classes)
    copies = Copies.find(rows, chosen(), data.take(chosen(), _CPU), labels)
    copies.report()
    counted = copies.counted(chosen())
    found = predicted(model.head.to(options.device), data.take(counted, options.device))
    score = Score(data.numbers(counted, model.classes), found)
    _summary.print_score(f"Accuracy{f' ({split})' * bool(split)}", score)
    _summary.print_confusions(confusions(score.given, found), model.classes, "predicted")
    say(f"Next: {command_line('export', options.ckpt_path)}")


def _predict(options: argparse.Namespace) -> None:
    output, model = _output(options, "predictions.csv", ".csv"), _begin(options)
    assert model is not None
    rows = read_rows(options, model, labelled=False)

    def usable() -> list[int]:
        return [row for row in range(len(rows)) if row not in rows.unusable]

    def check() -> None:
        if not usable():
            raise ValueError("no row is left")

    data, chosen = with_features(rows, usable(), options, model, check), usable()
    head, features = model.head.to(options.device), data.take(chosen, options.device)
    head._assume_temperature()
    with torch.no_grad():
        scores = head._checked_scores(features).amax(1).tolist()
        shares = head.predict_proba(features).cpu()
    names = [model.classes[winner] for winner in shares.argmax(1).tolist()]
    header = ["file", "class", "score", "probability", "index", *(f"p_{n}" for n in model.classes)]
    rounded = ([float(f"{share:.6g}") for share in each.tolist()] for each in shares)
    table = (
        (rows.names[row], name, round(score, 4), max(every), row, *every)
        for row, name, score, every in zip(chosen, names, scores, rounded, strict=True)
    )
    write_table(output, header, table, options.plain_csv)
    say("Predicted")
    _summary.print_classes(names)
    say(f"Wrote {len(chosen):,} predictions to {output}")


COMMANDS: dict[str, Callable[[argparse.Namespace], None]] = {
    "audit": _audit,
    "fit": _fit,
    "test": _test,
    "validate": _test,
    "predict": _predict,
}
