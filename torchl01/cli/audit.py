"""`torchl01 audit`: rank the labels that look wrong, and write a page to correct them on."""

import warnings
from pathlib import Path

import torch

from torchl01.audit.labels import audit_labels
from torchl01.cli import accuracy, inputs, outputs, printing, tags
from torchl01.cli.copies import Copies
from torchl01.cli.devices import choose_device
from torchl01.cli.fitter import Fitter, earlier_labels
from torchl01.cli.options import Options
from torchl01.cli.report import print_report
from torchl01.cli.review import contents
from torchl01.cli.review.page import write_page
from torchl01.files import headings
from torchl01.files.rows import ALL_SPLITS, Rows, short_list

_REPEATED_OPTIONS = (
    *("ckpt_path", "backbone", "weights", "image_size"),
    *("no_label", "encoding", "case_sensitive", "annotator_column"),
)


def run(options: Options) -> None:
    """Read the rows, judge their labels, print a summary and write the files."""
    output = outputs.choose_output(
        options, "audit.csv", suffixes=(".csv",), companions=(".html", ".png")
    )
    device, model = choose_device(options.device), inputs.load_model(options)
    rows = inputs.read_rows(options, model)
    output.refuse_among(rows.tables)  # Some were found only while reading.
    chosen = inputs.rows_in_split(rows, options.split)
    features = inputs.features_for(rows, chosen, options, model, device)
    chosen = inputs.rows_in_split(rows, options.split)  # Broken images have since been ruled out.
    x = features.take(chosen, device)
    if rows.has_tags:
        audit = audit_labels(x, tags.tag_matrix(rows, chosen, rows.classes()))
        tags.write_suspects(audit, rows, chosen, output)
        return

    classes = rows.classes()
    labels = rows.class_numbers(chosen, classes)
    checked = torch.tensor([rows.is_checked(row) for row in chosen])
    earlier = earlier_labels(rows, chosen, classes, missing=-1)
    audit = audit_labels(x, labels, checked=checked, earlier_labels=earlier)

    assert audit.copies is not None
    copies = Copies.of_audit(rows, chosen, audit.copies)
    copies.report()
    fitter = Fitter(
        head=features.new_head("linear", len(classes)),
        rows=rows,
        features=features,
        classes=classes,
        copies=copies,
        chosen=chosen,
        device=device,
    )
    score = None
    if not features.is_trained:  # Show whether the features suit the labels at all.
        score = accuracy.cross_validate(fitter)
        accuracy.print_score("Held-out accuracy", score, rows, classes)
        printing.print_status(fitter.head.result)

    corrected = next(outputs.free_names(Path("corrected.csv"))).name
    sample = contents.draw_sample(audit, chosen, options.spot_check, seed=rows.next_round())
    review = contents.Review(
        title=str(options.path),
        rows=rows,
        classes=classes,
        suspects=contents.suspects_of(audit, chosen),
        sample=sample,
        drawn_from=options.split or ALL_SPLITS,
        typical=contents.typical_rows(audit, chosen, x, labels, avoided=sample),
        total=len(chosen),
        corrected=corrected,
        plain_csv=options.plain_csv,
        commands=_next_commands(options, rows, corrected) if rows.pixels is None else {},
    )
    table = _write_suspects(review, output)
    advice = "The page's spot check counts them" if sample else "Only checking rows can tell"
    print_report(fitter, audit, score, output, advice=advice)
    printing.say(f"Wrote the suspects to {table}, worst first")
    copies.write(output.beside("copies"))
    if audit.consensus is not None:
        likeliest = zip(chosen, audit.consensus.tolist(), strict=True)
        lines = [(row, rows.names[row], classes[label]) for row, label in likeliest]
        header = ("index", "file", "consensus")
        path = output.beside("consensus").write_table(header, lines, rows, chosen)
        printing.say(f"Wrote each row's likeliest label to {path}")
    page = outputs.companion(table, ".html")
    write_page(page, review)
    if rows.kind == "images" and options.sheet_size:
        from torchl01.cli.review.sheet import write_sheet  # Other rows need no Pillow.

        write_sheet(outputs.companion(table, ".png"), review, options.sheet_size)
    if review.commands:
        printing.say(f"After a review, this lists further suspects: {review.commands['audit']}")
        printing.say(review.advice)
        task = "do the spot check" if review.leads_with_sample else "review the suspects"
        printing.say(f"Next: open {page}, {task}, download {corrected}, and run")
        printing.say(f"  {review.commands['fit']}")


def _write_suspects(review: contents.Review, output: outputs.Output) -> Path:
    rows, classes = review.rows, review.classes
    header = ["index", "file", "given", "suggested", "margin", "error_probability"]
    header += ["text"] if rows.texts else []
    lines: list[list[str | float]] = [
        [
            each.row,
            rows.names[each.row],
            classes[each.given],
            classes[each.suggested],
            round(each.margin, 4),
            round(each.probability, 4),
            *([rows.texts[each.row]] if rows.texts else []),
        ]
        for each in review.suspects
    ]
    return output.write_table(header, lines, rows, [each.row for each in review.suspects])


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
