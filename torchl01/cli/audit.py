"""`torchl01 audit`: rank the labels that look wrong, and write a page to correct them on."""

import warnings
from functools import partial
from pathlib import Path

import torch

from torchl01.audit.labels import audit_labels
from torchl01.cli import accuracy, inputs, outputs, printing, tags
from torchl01.cli.annotators import earlier_labels, write_consensus
from torchl01.cli.copies import Copies
from torchl01.cli.devices import announced_device
from torchl01.cli.fitter import Fitter, new_head
from torchl01.cli.options import Options
from torchl01.cli.report import print_report
from torchl01.cli.review import contents
from torchl01.cli.review.contents import Review, Suspect
from torchl01.cli.review.files import pictures_of, write_review
from torchl01.cli.spot_checks import print_wrong_left
from torchl01.cli.table import own_columns, write_table
from torchl01.files import headings
from torchl01.files.rows import ALL_SPLITS, Rows, short_list

_HEADER = ("index", "file", "given", "suggested", "margin", "error_probability")
_REPEATED_OPTIONS = (
    *("ckpt_path", "backbone", "weights", "image_size"),
    *("no_label", "encoding", "case_sensitive", "annotator_column"),
)


def run(options: Options) -> None:
    """Read the rows, judge their labels, print a summary and write the files."""
    output = outputs.choose_output(
        options, "audit.csv", suffixes=(".csv",), beside=(".html", ".png")
    )
    device, model = announced_device(options.device), inputs.load_model(options)
    rows = inputs.read_rows(options, model)
    outputs.checked(output.path, (".csv",), rows.tables)  # Some were found only while reading.

    def check() -> None:
        """Check the rows that are left once broken images have been ruled out."""
        inputs.check_classes(rows, inputs.rows_in_split(rows, options.split))

    features = inputs.features_for(
        rows, inputs.rows_in_split(rows, options.split), options, model, check
    )
    chosen = inputs.rows_in_split(rows, options.split)  # Broken images have since been ruled out.
    x = features.take(chosen, device)
    if rows.has_tags:
        audit = audit_labels(x, tags.tag_matrix(rows, chosen, rows.classes()))
        tags.write_suspects(audit, rows, chosen, output, options)
        return

    classes = rows.classes()
    labels = rows.class_numbers(chosen, classes)
    checked = torch.tensor([rows.is_checked(row) for row in chosen])
    earlier = earlier_labels(rows, chosen, classes, missing=-1)
    audit = audit_labels(x, labels, checked=checked, earlier_labels=earlier)

    copies = (
        Copies.find(rows, chosen, x, labels)
        if audit.copies is None
        else Copies.of_audit(rows, chosen, audit.copies)
    )
    copies.report()
    score = None
    if not features.is_trained:  # Show whether the features suit the labels at all.
        fitter = Fitter(
            head=new_head("linear", Options(command="audit"), features, classes),
            rows=rows,
            features=features,
            classes=classes,
            copies=copies,
            chosen=chosen,
            device=device,
        )
        score = accuracy.cross_validate(fitter)
        accuracy.print_score("Held-out accuracy", score, rows, classes)
        printing.print_status(fitter.head.result)

    corrected = next(outputs.free_names(Path("corrected.csv"))).name
    sample = contents.draw_sample(audit, chosen, options.spot_check, seed=rows.next_round())
    review = Review(
        title=str(options.path),
        rows=rows,
        classes=classes,
        suspects=contents.suspects_of(audit, chosen),
        sample=sample,
        drawn_from=options.split or ALL_SPLITS,
        typical=contents.typical_rows(audit, chosen, x, labels, avoided=sample),
        total=len(chosen),
        picture=pictures_of(rows),
        corrected=corrected,
        plain_csv=options.plain_csv,
        commands=_next_commands(options, rows, corrected) if rows.pixels is None else {},
    )
    table = output.write(partial(_write_suspects, review=review, options=options))
    printing.print_audit(audit, len(chosen))
    advice = "The page's spot check counts them" if sample else "Only checking rows can tell"
    print_wrong_left(rows, advice=advice)
    print_report(
        rows,
        classes,
        chosen=chosen,
        audit=audit,
        score=score,
        beside=table,
        plain_csv=options.plain_csv,
    )
    printing.say(f"Wrote the suspects to {table}, worst first")
    copies.write(table, options.plain_csv)
    if audit.consensus is not None:
        likeliest = [classes[each] for each in audit.consensus.tolist()]
        write_consensus(rows, chosen, likeliest, beside=table, plain_csv=options.plain_csv)
    page = write_review(table, review, options.sheet_size)
    if review.commands:
        printing.say(f"After a review, this lists further suspects: {review.commands['audit']}")
        printing.say(review.advice)
        task = "do the spot check" if review.leads_with_sample else "review the suspects"
        printing.say(f"Next: open {page}, {task}, download {corrected}, and run")
        printing.say(f"  {review.commands['fit']}")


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
        own=own_columns(rows, [suspect.row for suspect in review.suspects], header),
    )


def _next_commands(options: Options, rows: Rows, corrected: str) -> dict[str, str]:
    """Return the commands that fit on the corrected table and audit it, by name."""
    words: list[object] = [options.path, "--labels", corrected]
    for name in _REPEATED_OPTIONS:
        if (value := getattr(options, name)) not in (None, getattr(Options, name)):
            words += [f"--{name}"] if value is True else [f"--{name}", value]
    for name in "text_column", "ignore_column":
        words += [word for column in getattr(options, name) for word in (f"--{name}", column)]
    if rows.label_column and headings.plain(rows.label_column) not in headings.LABELS:
        words += ["--label_column", rows.label_column]  # It is no feature.
    trained = {rows.labels[row] for row in rows.labelled("train") or rows.labelled()}
    if lacking := sorted(set(rows.labels) - trained - {""}):
        message = (
            f"no training row is labelled {short_list(lacking)}, so a fit will leave those out"
        )
        warnings.warn(message, stacklevel=2)
    unchecked_images = options.split is not None and rows.kind == "images"
    bad_rows = rows.problems and rows.kind != "images"
    if lacking or unchecked_images or bad_rows:
        words.append("--skip_bad")
    again = ["--split", options.split] if options.split else []
    again += ["--plain_csv", "true"] if options.plain_csv else []
    return {
        "fit": printing.command_line("fit", *words),
        "audit": printing.command_line("audit", *words, *again),
    }
