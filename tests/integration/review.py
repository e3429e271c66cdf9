"""Audits whose pages are opened in chromium: the one on the PATH, or that $CHROMIUM names."""

import shlex
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torchvision import models

from tests.helpers import read_csv
from torchl01.cli import main

CLASSES = ["007", "<img src=x onerror=alert(1)>", '猫, "neko"']
TEXT = "</script><script>alert(1)</script><!-- ${x} $y"
LONG_NAMES = [
    f"customer_service_request_about_{n}_{'ab'[n % 2]}{n}word_of_the_account" for n in range(60)
]


def write_embeddings(wrong=6, rows=150, classes=CLASSES, spread=8, **columns):
    """x.npy, and y.tsv whose first labels are wrong. Returns the given and the true classes."""
    count, width = len(classes), max(len(classes), 8)
    truth = np.arange(rows) % count
    noise = np.random.default_rng(0).normal(size=(rows, width))
    np.save("x.npy", noise + spread * np.eye(width)[truth])
    given = np.where(np.arange(rows) < wrong, (truth + 1) % count, truth)
    columns = {
        "text": [f"{TEXT} {row}" for row in range(rows)],
        "label": [classes[each] for each in given],
        **columns,
    }
    lines = [columns, *zip(*columns.values(), strict=True)]
    Path("y.tsv").write_text("\n".join("\t".join(line) for line in lines), "utf-8")
    return given.tolist(), truth.tolist()


def write_images(count=45, wrong=3, side=30):
    """Coloured squares in class folders, and the options for a backbone that tells them apart."""
    rng = np.random.default_rng(0)
    for number in range(count):
        folder = Path("images", CLASSES[(number + (number < wrong)) % 3])
        folder.mkdir(parents=True, exist_ok=True)
        pixels = rng.integers(0, 9, (30, 30, 3)) + 200 * np.eye(3)[number % 3]
        picture = Image.fromarray(pixels.astype(np.uint8)).resize((side, side))
        picture.save(folder / f"={number},'&#.png")
    torch.manual_seed(0)
    torch.save(models.squeezenet1_1().state_dict(), "weights.pt")
    return ["--weights", "weights.pt", "--image_size", "24"]


def audit(page, *args, name="audit", suspects_first=True):
    """Audit, by default x.npy, open the page, and return the suspects' rows."""
    main(["audit", *(args or ("x.npy", "--labels", "y.tsv")), "--output", f"{name}.csv"])
    page.goto(Path(f"{name}.html").resolve().as_uri())
    if suspects_first:
        page.click("#suspects-tab")
    return [int(row["index"]) for row in read_csv(f"{name}.csv")]


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def current_row(page):
    return int(page.get_attribute("article.current", "data-row"))


def choose(page, name):
    """Correct the current card to a class, by the keys."""
    press(page, "c")
    page.keyboard.insert_text(name)
    press(page, "Enter")


def download(page):
    """Save the corrected table under its own name, and return its rows."""
    with page.expect_download() as started:
        page.click("#download")
    started.value.save_as(started.value.suggested_filename)
    return read_csv(started.value.suggested_filename)


def classes_of(table):
    names = [row["label"].removeprefix("'") for row in table]
    return [CLASSES.index(name) if name else None for name in names]


def command(page, which):
    """The arguments of a command on the page: "then" fits, and "again" audits."""
    return shlex.split(page.text_content(f"#{which}"))[1:]
