"""`torchl01 audit`: rank the labels that look wrong, and write a page to correct them on."""

import warnings
from pathlib import Path

from torch import Tensor

from torchl01.audit.audit import Audit
from torchl01.audit.labels import audit_labels
from torchl01.cli import accuracy, inputs, outputs, printing
from torchl01.cli.copies import Copies
from torchl01.cli.options import Options
from torchl01.cli.review.files import pictures_of, suspects_of, write_review
from torchl01.cli.review.page import Review, Suspect
from torchl01.cli.saved_model import SavedModel
from torchl01.cli.table import write_table
from torchl01.files import headings
from torchl01.files.rows import Rows, short_list, sorted_classes
from torchl01.heads.linear import L01SVMHeadCV
from torchl01.linalg.stored import Matrix

_HEADER = ("index", "file", "given", "suggested", "margin", "error_probability")


def run(options: Options) -> None:
    """Read the rows, judge their labels, print a summary and write the files."""
    output = outputs.choose_output(
        options, "audit.csv", suffixes=(".csv",), beside=(".html", ".png"), header=_HEADER
    )
    device, model = inputs.choose_device(options.device), inputs.load_model(options)
    rows = inputs.read_rows(options, model)
    outputs.checked(output, (".csv",), rows.tables)  # Some were found only while reading.

    own_audit = options.judge == "own audit"

    def check() -> None:
        """Check the rows that are left once broken images have been ruled out."""
        left = inputs.rows_in_split(rows, options.split)
        if own_audit:
            inputs.check_classes(rows, left)

    features = inputs.features_for(
        rows, inputs.rows_in_split(rows, options.split), options, model, check
    )
    chosen = inputs.rows_in_split(rows, options.split)  # Broken images have since been ruled out.
    x = features.take(chosen, device)

    classes = sorted_classes(rows.labels) if model is None or own_audit else model.classes
    labels = rows.class_numbers(chosen, classes)
    audit = _judge(options, model, x, labels)

    copies = (
        Copies.find(rows, chosen, x, labels)
        if audit.copies is None
        else Copies.of_audit(rows, chosen, audit.copies)
    )
    copies.report()
    if own_audit:  # With no model to go by, show whether the features suit the labels at all.
        trial = L01SVMHeadCV(x.shape[1], len(classes)).to(device)
        accuracy.print_score(
            "Held-out accuracy", accuracy.cross_validate(trial, x, labels, chosen, copies)
        )
        printing.print_status(trial.result)
    printing.print_audit(audit, len(chosen))
    printing.print_confusions(
        accuracy.confusions(audit.given, audit.suggested), classes, "suggested"
    )

    corrected = outputs.free_name(Path("corrected.csv")).name
    review = Review(
        title=str(options.path),
        rows=rows,
        classes=classes,
        suspects=suspects_of(audit, chosen),
        total=len(chosen),
        picture=pictures_of(rows),
        corrected=corrected,
        next_command=_fit_command(options, rows, corrected) if rows.pixels is None else "",
    )
    _write_suspects(output, review, options)
    copies.write(output, options.plain_csv)
    page = write_review(output, review, options.sheet_size)
    if review.next_command:
        printing.say(f"Next: open {page}, review the suspects, download {corrected}, and run")
        printing.say(f"  {review.next_command}")


def _judge(options: Options, model: SavedModel | None, x: Matrix, labels: Tensor) -> Audit:
    """Rank the labels by the judge that the options name."""
    if model is None or options.judge == "own audit":
        return audit_labels(x, labels)
    head, labels = model.head.to(x.device), labels.to(x.device)
    if options.judge == "saved head":
        return head.audit(x, labels)
    return head.audit_by_label_model(head.estimate_label_quality(x, labels), labels)


def _write_suspects(output: Path, review: Review, options: Options) -> None:
    rows, classes = review.rows, review.classes

    def cells(suspect: Suspect) -> list[str | float]:
        line: list[str | float] = [
            suspect.row,
            rows.names[suspect.row],
            classes[suspect.given],
            classes[suspect.suggested],
            round(suspect.margin, 4),
            round(suspect.probability or 0, 4),
        ]
        return [*line, rows.texts[suspect.row]] if rows.texts else line

    header = [*_HEADER, "text"] if rows.texts else _HEADER
    write_table(
        output,
        header,
        map(cells, review.suspects),
        plain=options.plain_csv,
        column_limit=options.column_limit,
    )
    printing.say(f"Wrote the suspects to {output}, worst first")


def _fit_command(options: Options, rows: Rows, corrected: str) -> str:
    """Return the command that fits on the corrected table, with the options that it needs again."""
    words: list[object] = ["fit", options.path, "--labels", corrected]
    for name in ("ckpt_path", "backbone", "weights", "image_size", "encoding", "case_sensitive"):
        if value := getattr(options, name):
            words += [f"--{name}"] if value is True else [f"--{name}", value]
    if rows.label_column and headings.plain(rows.label_column) not in headings.LABELS:
        words += ["--label_column", rows.label_column]  # It is no feature.
    trained = {rows.labels[row] for row in rows.labelled("train") or rows.labelled()}
    if lacking := sorted(set(rows.labels) - trained - {""}):
        message = (
            f"no training row is labelled {short_list(lacking)}, so a fit will leave those out"
        )
        warnings.warn(message, stacklevel=2)
    unchecked_images = options.split is not None and rows.features is None
    bad_embeddings = rows.problems and rows.features is not None
    if lacking or unchecked_images or bad_embeddings:
        words.append("--skip_bad")
    return printing.command_line(*words)
