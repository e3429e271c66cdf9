"""The review page in a real browser: chromium on the PATH, or the one that $CHROMIUM names."""

import os
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from torchvision import models

from tests.helpers import read_csv
from torchl01.cli import main

CLASSES = ["007", "<img src=x onerror=alert(1)>", '猫, "neko"']
TEXT = "</script><script>alert(1)</script><!-- ${x} $y"


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    assert path, "these tests need chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, tmp_path, monkeypatch):
    """Fails on any script error, dialog, or request for something outside the file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHL01_CACHE", str(tmp_path / ".cache"))
    page, faults = browser.new_page(), []
    for event in ("pageerror", "dialog", "console"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda r: r.url.endswith("audit.html") or faults.append(r.url))
    yield page
    page.close()
    assert faults == []


def audit_texts(page, wrong=6, rows=150):
    truth = np.arange(rows) % 3
    np.save("x.npy", np.random.default_rng(0).normal(size=(rows, 8)) + 8 * np.eye(8)[truth])
    given = np.where(np.arange(rows) < wrong, (truth + 1) % 3, truth)
    lines = ["text\tlabel", *(f"{TEXT} {row}\t{CLASSES[c]}" for row, c in enumerate(given))]
    Path("y.tsv").write_text("\n".join(lines), "utf-8")
    main(["audit", "x.npy", "--labels", "y.tsv"])
    page.goto(Path("audit.html").resolve().as_uri())
    return [int(row["index"]) for row in read_csv("audit.csv")], given.tolist(), truth.tolist()


def download(page):
    with page.expect_download() as started:
        page.click("#download")
    started.value.save_as(started.value.suggested_filename)
    names = [row["label"].removeprefix("'") for row in read_csv("corrected.csv")]
    return [CLASSES.index(name) if name else None for name in names]


def test_keys_decide_and_the_table_trains_a_model(page, capsys):
    suspects, labels, truth = audit_texts(page)
    expect(page.locator("article .text").first).to_have_text(f"{TEXT} {suspects[0]}")
    assert page.locator("img").count() == 0
    third = 3 - labels[suspects[3]] - truth[suspects[3]]
    for key in ["a", "k", "r", "c", *["ArrowDown"] * (third + 1), "Enter", "r", "u"]:
        page.keyboard.press(key)
    for key in ["c", "ArrowDown", "Escape", "c", "End", "ArrowUp", "Enter", "u", "ArrowRight", "a"]:
        page.keyboard.press(key)
    for place, label in {0: truth[suspects[0]], 2: None, 3: third, 5: truth[suspects[5]]}.items():
        labels[suspects[place]] = label
    page.reload()
    expect(page.locator("#progress")).to_have_text("5 of 6 decided: 3 changed, 1 kept, 1 removed")
    assert download(page) == labels

    main(shlex.split(page.inner_text("#then"))[1:])
    assert "1 have no label" in capsys.readouterr().out
    assert torch.load("model.ckpt")["classes"] == CLASSES


def test_the_filter_and_the_matrix_narrow_a_long_list(page):
    suspects, labels, truth = audit_texts(page, wrong=300, rows=1500)
    assert page.locator("#matrix button").all_inner_texts() == ["100"] * 3
    assert page.locator("article").count() < len(suspects) == 300
    page.select_option("#class", "1")
    assert set(page.locator("[data-action=keep] bdi").all_inner_texts()) == {CLASSES[1]}
    page.locator("#matrix button").first.click()
    assert set(page.locator("[data-action=accept] bdi").all_inner_texts()) == {CLASSES[2]}
    page.click("#accept-all")
    assert download(page) == [t if g == 0 else g for g, t in zip(labels, truth, strict=True)]
    page.click("#pair button")
    page.select_option("#state", "open")
    page.click("#accept-all")
    assert download(page) == truth


def test_pictures_are_corrected_by_mouse(page, capsys):
    rng = np.random.default_rng(0)
    for number in range(45):
        folder = Path("images", CLASSES[(number + (number < 3)) % 3])
        folder.mkdir(parents=True, exist_ok=True)
        pixels = rng.integers(0, 9, (30, 30, 3)) + 200 * np.eye(3)[number % 3]
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"={number},'&.png")
    torch.manual_seed(0)
    torch.save(models.squeezenet1_1().state_dict(), "weights.pt")
    main(["audit", "images", "--weights", "weights.pt", "--image_size", "24"])
    page.goto(Path("audit.html").resolve().as_uri())
    cards, suspects = page.locator("article"), read_csv("audit.csv")
    assert page.eval_on_selector_all("img", "all => all.map(i => i.naturalWidth)") == [30] * 3
    cards.nth(0).get_by_text("Accept").click()
    cards.nth(1).get_by_text("Remove").click()
    cards.nth(2).locator("select").focus()
    cards.nth(2).locator("select").select_option(label=suspects[2]["suggested"].lstrip("'"))
    download(page)
    table = {Path(row["file"]).name: row["label"] for row in read_csv("corrected.csv")}
    found = [table[Path(row["file"]).name] for row in suspects]
    assert found == [suspects[0]["suggested"], "", suspects[2]["suggested"]]

    main(shlex.split(page.inner_text("#then"))[1:])
    assert "Held-out accuracy: 100.0% of 44" in capsys.readouterr().out


def test_clean_labels_give_a_page_that_says_so(page):
    _, labels, _ = audit_texts(page, wrong=0)
    page.keyboard.press("a")
    expect(page.locator("#none")).to_be_visible()
    assert download(page) == labels
