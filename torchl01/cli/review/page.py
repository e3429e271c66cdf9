"""The review page: one HTML file that holds its pictures, style and script."""

import base64
import hashlib
import json
import string
from importlib.resources import files
from pathlib import Path
from typing import Any

from torchl01.audit import spot_check
from torchl01.audit.audit import LIKELY
from torchl01.cli import spot_checks
from torchl01.cli.printing import say
from torchl01.cli.review.contents import Review
from torchl01.cli.review.corrected import corrected_table, family_key, name_of, storage_key
from torchl01.files.folders import SIGNATURE
from torchl01.files.writing import write_whole

MAX_SUSPECTS = 5000
_SCRIPTS = ("common", "decisions", "table", "estimate", "cards", "dialogs", "main")
"""They are joined into one, in this order."""


def write_page(path: Path, review: Review) -> None:
    """Write the page. Names reach it only as JSON, and then as text nodes."""
    rows, suspects = review.rows, review.suspects[:MAX_SUSPECTS]
    asked = list(dict.fromkeys([*(each.row for each in suspects), *review.sample]))
    typical = [row for each in review.typical.values() for row in each]
    shown: dict[int, dict[str, str]] = {
        row: {"name": name_of(rows, row), "text": rows.texts[row] if rows.texts else ""}
        for row in (*asked, *typical)
    }
    if rows.kind == "images":
        from torchl01.cli.review.pictures import page_pictures

        for row, pictures in page_pictures(rows, asked, typical, path.parent).items():
            shown[row] |= pictures
    answers = rows.answers()
    data: dict[str, Any] = {
        "key": storage_key(rows),
        "family": family_key(rows),
        "title": review.title,
        "classes": review.classes,
        "rows": shown,
        "suspects": [each._asdict() for each in suspects],
        "found": len(review.suspects),
        "total": review.total,
        "typical": review.typical,
        "sample": list(review.sample.items()),
        "leadsWithSample": review.leads_with_sample,
        "advice": review.advice,
        "answers": {row: answers[row] for row in asked if row in answers},
        "drawnFrom": review.drawn_from,
        "round": rows.next_round(),
        "table": corrected_table(review),
        "file": review.corrected,
        "commands": review.commands,
        "settings": {
            "likely": LIKELY,
            "z": spot_check.Z,
            "priorChanges": spot_check.PRIOR_CHANGES,
            "minRows": spot_checks.MIN_ROWS,
            "enoughRows": spot_checks.ENOUGH_ROWS,
        },
    }
    script = "\n".join(['"use strict";', *(_read(f"{name}.js") for name in _SCRIPTS)])
    content = string.Template(_read("review.html")).substitute(
        signature=SIGNATURE,
        style=_read("review.css"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    )
    write_whole(path, lambda file: file.write_text(content, "utf-8", newline="\n"))
    say(f"Wrote a review page to {path}")


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")
