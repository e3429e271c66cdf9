"""What becomes of the page's decisions: in storage, in the table, and in later commands."""

import re
from pathlib import Path

import numpy as np
import pandas
import pytest
from playwright.sync_api import expect

from tests.helpers import read_csv
from tests.integration.review import (
    CLASSES,
    audit,
    choose,
    classes_of,
    command,
    current_row,
    download,
    press,
    write_embeddings,
    write_images,
)
from torchl01.cli import main

ESTIMATE = r"about [\d,]+ \(90% interval: ([\d,]+) to ([\d,]+)\), by a spot check of \d+ rows"


def check_rows(page, truth, count):
    """Give the next cards their true classes, and return their rows."""
    rows = []
    for _ in range(count):
        rows.append(current_row(page))
        choose(page, CLASSES[truth[rows[-1]]])
    return rows


def test_checked_rows_stay_checked_in_later_rounds(page):
    labels, truth = write_embeddings(wrong=40, rows=300)
    suspects = audit(page)
    press(page, *"k" * 7, *"a" * 10)
    table = download(page)
    assert [row for row in range(300) if table[row]["checked_as"]] == sorted(suspects[:17])
    assert {table[row]["checked_as"] for row in suspects[:17]} == {"suspect"}
    for row in suspects[:17]:
        assert table[row]["earlier_label"].removeprefix("'") == CLASSES[labels[row]]

    again = audit(page, *command(page, "again")[1:], name="again")
    assert sorted(again) == sorted(suspects[17:])
    press(page, "a")
    later = download(page)
    assert Path("corrected-2.csv").exists()
    assert [row for row in range(300) if later[row] != table[row]] == again[:1]
    assert (later[again[0]]["review_round"], later[suspects[0]]["review_round"]) == ("2", "1")


def test_two_tabs_lose_none_of_each_others_decisions(page):
    write_embeddings(wrong=40, rows=300)
    suspects = audit(page)
    other = page.context.new_page()
    other.goto(page.url)
    other.click("#suspects-tab")
    press(page, *"a" * 20)
    other.select_option("#least", "0.5")
    expect(other.locator("#progress")).to_contain_text("20 of 40")
    assert current_row(other) == suspects[20]
    press(other, "k")
    page.reload()
    expect(page.locator("#progress")).to_contain_text("21 of 40 decided: 20 changed, 1 kept")


def test_bulk_acceptance_asks_takes_likely_errors_and_can_be_undone(page):
    labels, truth = write_embeddings(wrong=100, rows=600, spread=3)
    suspects = audit(page)
    likely = [
        int(r["index"]) for r in read_csv("audit.csv") if float(r["error_probability"]) >= 0.8
    ]
    assert 20 < len(likely) < len(suspects)
    page.click("#accept-all")
    press(page, "Enter")  # That cancels.
    assert classes_of(download(page)) == labels

    press(page, "k")
    page.click("#accept-all")
    page.click("#confirm-yes")
    table = download(page)
    changed = [row for row, label in enumerate(classes_of(table)) if label != labels[row]]
    assert changed == sorted(likely[1:])
    assert all(table[row]["earlier_label"] and not table[row]["checked_as"] for row in changed)
    assert (np.array(classes_of(table)) != truth).sum() < 60
    page.reload()
    press(page, "u")
    expect(page.locator("#progress")).to_contain_text("0 changed, 1 kept")

    page.click("#accept-all")
    page.click("#confirm-yes")
    press(page, "k")
    page.click("#undo-all")
    expect(page.locator("#progress")).to_contain_text("0 changed, 2 kept")


def test_audits_of_two_splits_share_their_decisions(page):
    splits = [("train", "test")[row % 2] for row in range(300)]
    _, truth = write_embeddings(wrong=12, rows=300, split=splits)
    audit(page, "x.npy", "--labels", "y.tsv", "--split", "train")
    press(page, *"a" * 6)
    audit(page, str(Path("x.npy").resolve()), "--labels", "y.tsv", "--split", "test", name="test")
    press(page, "u", *"a" * 6)
    assert page.inner_text("#progress").endswith("and 6 other rows")
    assert classes_of(download(page)) == truth


def test_another_backbone_and_path_keep_the_decisions(page):
    options = write_images()
    audit(page, "images", *options)
    press(page, "a", "r")
    first = download(page)
    audit(page, str(Path("images").resolve()), *options[:-1], "32", name="other")
    assert download(page) == first


def test_a_plain_table_has_the_users_own_columns_and_values(page):
    own = {
        "source": ["=web", "+44 20", "007"] * 50,
        "worker score": [f"{row / 8:.3f}" for row in range(150)],
        "split": ["train", "dev"] * 75,
    }
    _, truth = write_embeddings(classes=["0", "1", "2"], **own)
    audit(page, "x.npy", "--labels", "y.tsv", "--plain_csv", "true")
    press(page, *"a" * 6)
    download(page)
    frame = pandas.read_csv("corrected.csv", dtype={"worker score": str})
    assert list(frame)[:4] == ["index", "label", "split", "text"]
    assert frame["label"].tolist() == truth
    assert [frame[name].tolist() for name in ("source", "worker score", "input_split")] == [
        *own.values()
    ]

    frame.sort_values("label").to_csv("corrected.csv", index=False)
    assert audit(page, *command(page, "again")[1:], name="again") == []
    download(page)
    assert pandas.read_csv("corrected-2.csv", dtype={"worker score": str}).equals(frame)


def test_storage_that_refuses_writes_is_announced(page):
    _, truth = write_embeddings()
    page.add_init_script("Storage.prototype.setItem = () => { throw new Error('full'); }")
    audit(page)
    press(page, *"a" * 6)
    expect(page.locator("#storage")).to_be_in_viewport()
    assert classes_of(download(page)) == truth


@pytest.mark.parametrize("answers", [100, 35])
def test_the_spot_check_is_blind_and_counts_as_the_command_does(page, capsys, answers):
    labels, truth = write_embeddings(wrong=200, rows=800, spread=3)
    audit(page)
    assert "unknown" in page.inner_text("#estimate")
    reviewed = check_rows(page, truth, 60)
    press(page, "s", "a")
    assert page.locator("article:visible").count() == 1
    assert not re.search("Accept|doubt", page.inner_text("article.current"))
    assert page.inner_text("#progress").startswith("0 of 100")
    while int(page.inner_text("#progress").split()[0]) < answers:
        reviewed += check_rows(page, truth, 1)

    table, stated = download(page), re.search(ESTIMATE, page.inner_text("#estimate"))
    assert sum(row["checked_as"] == "random" for row in table) >= answers
    assert sum(bool(row["checked_as"]) for row in table) == len(set(reviewed))
    left = (np.array(classes_of(table)) != truth).sum()
    assert int(stated[1]) <= left <= int(stated[2])
    capsys.readouterr()
    main(command(page, "then"))
    printed = capsys.readouterr().out
    assert stated[0] in printed
    assert "True accuracy" in printed
    audit(page, *command(page, "again")[1:], name="again")
    assert stated[0] in page.inner_text("#estimate")


def test_sampled_suspects_are_not_random_until_the_spot_check_reaches_them(page):
    write_embeddings(wrong=40, rows=160)
    audit(page)
    press(page, *"a" * 40)
    assert {row["checked_as"] for row in download(page)} == {"", "suspect"}
    assert "unknown" in page.inner_text("#estimate")
