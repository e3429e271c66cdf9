"""A review that several people share, or that goes on after a download."""

import re
from pathlib import Path

import numpy as np
import pandas
from playwright.sync_api import expect

from tests.integration.review import (
    CLASSES,
    audit,
    classes_of,
    command,
    current_row,
    download,
    press,
    write_embeddings,
)
from torchl01.cli import main


def test_the_page_begins_with_the_spot_check_and_leads_on_to_the_suspects(page):
    write_embeddings(wrong=30)
    audit(page, suspects_first=False)
    assert "random rows first" in page.inner_text("#advice")
    assert page.inner_text("#progress").startswith("0 of 37 random")
    press(page, *"k" * 37)
    expect(page.locator("#finished")).to_contain_text("other suspects are left")
    press(page, "ArrowRight")
    assert " of 30 decided" in page.inner_text("#progress")
    download(page)
    audit(page, *command(page, "again")[1:], name="again", suspects_first=False)
    assert "decided" in page.inner_text("#progress")


def test_two_people_take_a_share_each_and_the_command_merges_them(page, capsys):
    _, truth = write_embeddings(wrong=30)
    suspects, decided = audit(page), []
    for part in 1, 2:
        page.evaluate("localStorage.clear()")  # Another person's browser.
        page.select_option("#share", f"share={part}of2")
        page.reload()
        page.click("#suspects-tab")
        mine = page.locator("article").count()
        assert 10 < mine < 20
        press(page, *"a" * mine)
        decided += [row for row, line in enumerate(download(page)) if line["checked_as"]]
    assert sorted(decided) == sorted(suspects)
    assert command(page, "then")[2:6:2] == ["--labels"] * 2
    main(command(page, "again"))
    assert "30 were checked by a person, who changed or removed 30" in capsys.readouterr().out


def test_decisions_after_a_download_are_shown_and_can_be_taken_over(page):
    _, truth = write_embeddings()
    audit(page)
    press(page, "a", "a")
    download(page)
    press(page, *"a" * 4)
    assert page.inner_text("#progress").endswith("4 not downloaded")
    audit(page, *command(page, "again")[1:], name="again")
    expect(page.locator("#left-behind")).to_contain_text("4 decisions")
    page.click("#take-over")
    expect(page.locator("#left-behind")).to_be_hidden()
    assert classes_of(download(page)) == truth


def test_a_row_accepted_in_bulk_and_checked_later_keeps_its_first_label(page, capsys):
    labels, truth = write_embeddings(wrong=30)
    audit(page)
    page.click("#accept-all")
    page.click("#confirm-yes")
    download(page)
    audit(page, *command(page, "again")[1:], name="again", suspects_first=False)
    press(page, *"k" * 37)
    lines = [line for line in download(page) if line["accepted_label"]]
    assert lines and all(line["checked_as"] == "random" for line in lines)
    for line in lines:
        assert line["earlier_label"].removeprefix("'") == CLASSES[labels[int(line["index"])]]
    stated = re.search(r"up to \d+ \(90% interval: 0 to \d+\)", page.inner_text("#estimate"))
    main(command(page, "then"))
    assert stated[0] in capsys.readouterr().out


def test_clearing_one_answer_leaves_the_rest_of_the_spot_check(page):
    write_embeddings(wrong=60)
    audit(page, suspects_first=False)
    press(page, *"k" * 37)
    page.click("#suspects-tab")
    page.locator("article [data-action=clear]:enabled").first.click()
    assert [line["checked_as"] for line in download(page) if line["checked_as"]] == ["random"] * 36
    assert "spot check of 36 rows" in page.inner_text("#estimate")


def test_quick_clicks_in_the_spot_check_each_count(page):
    write_embeddings()
    audit(page, suspects_first=False)
    page.locator("article.current [data-action=keep]").click(click_count=3)
    assert page.inner_text("#progress").startswith("3 of 37")


def test_added_rows_stay_outside_an_earlier_spot_check_in_later_rounds(page):
    labels, _ = write_embeddings(rows=240)
    x, names = np.load("x.npy"), np.array(CLASSES)[labels]
    np.savez("x.npz", x=x[:150], y=names[:150])
    audit(page, "x.npz", suspects_first=False)
    press(page, *"k" * 37)
    download(page)
    np.savez("x.npz", x=x, y=names)
    for name in "second", "third":
        audit(page, *command(page, "again")[1:], name=name, suspects_first=False)
        assert "does not cover the 90 rows added since" in page.inner_text("#estimate")
        assert "random rows first" in page.inner_text("#advice")
        assert [line["first_round"] for line in download(page)] == ["1"] * 150 + ["2"] * 90


def test_a_card_shows_who_said_what_and_the_download_keeps_it(page, capsys):
    labels, truth = write_embeddings()
    said = {"ann": labels, "<b>bo</b>": labels, "cy": truth}
    lines = [(row, who, CLASSES[k]) for who, each in said.items() for row, k in enumerate(each)]
    pandas.DataFrame(lines, columns=["row", "who", "label"]).to_csv("answers.csv", index=False)
    audit(page, "x.npy", "--labels", "answers.csv", "--annotator_column", "who")
    row = current_row(page)
    assert page.inner_text("article.current .answers").splitlines() == [
        f"{CLASSES[labels[row]]}: ann, <b>bo</b>",
        f"{CLASSES[truth[row]]}: cy",
    ]
    press(page, "a")
    download(page)
    Path("answers.csv").unlink()
    capsys.readouterr()
    main(command(page, "then"))
    assert re.search("450 answers by 3 annotators\n  1 were checked", capsys.readouterr().out)
