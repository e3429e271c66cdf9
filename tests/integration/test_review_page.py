"""The review page's keys, buttons and layout."""

from pathlib import Path

import pytest
import torch
from playwright.sync_api import expect

from tests.helpers import read_csv
from tests.integration.review import (
    CLASSES,
    LONG_NAMES,
    TEXT,
    audit,
    classes_of,
    command,
    current_row,
    download,
    press,
    write_embeddings,
    write_images,
)
from torchl01.cli import main

CUT_OFF = """all => all
    .filter(each => each.checkVisibility())
    .filter(each => each.scrollWidth > each.clientWidth + 1
                    || each.getBoundingClientRect().right > innerWidth)
    .map(each => each.textContent)"""


def test_keys_decide_and_the_table_trains_a_model(page, capsys):
    labels, truth = write_embeddings()
    suspects = audit(page)
    expect(page.locator("article .text").first).to_have_text(f"{TEXT} {suspects[0]}")
    assert page.locator("img").count() == 0
    third = 3 - labels[suspects[3]] - truth[suspects[3]]
    press(page, "a", "k", "r", "c", *["ArrowDown"] * (third + 1), "Enter", "r", "u")
    press(page, "c", "ArrowDown", "Escape", "c", "ArrowDown", "Enter", "u", "ArrowRight", "a")
    for place, label in {0: truth[suspects[0]], 2: None, 3: third, 5: truth[suspects[5]]}.items():
        labels[suspects[place]] = label
    page.reload()
    expect(page.locator("#progress")).to_have_text("5 of 6 decided: 3 changed, 1 kept, 1 removed")
    assert classes_of(download(page)) == labels

    main(command(page, "then"))
    assert "1 have no label" in capsys.readouterr().out
    assert torch.load("model.ckpt")["classes"] == CLASSES


def test_pictures_are_corrected_by_mouse(page, capsys):
    audit(page, "images", *write_images())
    cards, suspects = page.locator("article"), read_csv("audit.csv")
    widths = page.eval_on_selector_all(".picture img", "all => all.map(i => i.naturalWidth)")
    assert widths == [30] * 3
    cards.nth(0).get_by_role("button", name="Accept").click()
    cards.nth(1).get_by_text("Remove").click()
    cards.nth(2).get_by_text("Another class").click()
    page.get_by_role("option", name=suspects[2]["suggested"].lstrip("'")).click()
    table = {Path(row["file"]).name: row["label"] for row in download(page)}
    found = [table[Path(row["file"]).name] for row in suspects]
    assert found == [suspects[0]["suggested"], "", suspects[2]["suggested"]]

    main(command(page, "then"))
    assert "Held-out accuracy: 100.0% of 44" in capsys.readouterr().out


def test_clean_labels_give_a_page_that_says_so(page):
    labels, _ = write_embeddings(wrong=0)
    audit(page)
    press(page, "a", "ArrowRight", "ArrowLeft", "u", "m", "Escape")
    expect(page.locator("#none")).to_be_visible()
    assert classes_of(download(page)) == labels


def test_typical_rows_stand_under_both_classes(page):
    labels, truth = write_embeddings()
    first = audit(page)[0]
    lists = page.locator("article").first.locator(".typical")
    for place, label in enumerate([labels[first], truth[first]]):
        rows = [int(text.split()[-1]) for text in lists.nth(place).locator("li").all_inner_texts()]
        assert len(rows) == 3
        assert all(labels[row] == truth[row] == label for row in rows)


@pytest.mark.parametrize("how", ["reload", "scroll"])
def test_a_key_acts_on_a_card_in_view(page, how):
    write_embeddings(wrong=120, rows=600)
    suspects = audit(page)
    press(page, *"k" * 20)
    if how == "reload":
        page.reload()
    else:
        page.evaluate("scrollBy(0, 2000)")
    top = page.evaluate("scrollY")
    press(page, "r")
    page.evaluate(f"scrollTo(0, {top})")
    expect(page.locator("article.removed")).to_be_in_viewport()
    assert page.inner_text("#progress").endswith("0 changed, 20 kept, 1 removed")
    assert (int(page.get_attribute("article.removed", "data-row")) == suspects[20]) == (
        how == "reload"
    )


def test_no_key_or_second_click_overwrites_a_decision(page):
    labels, truth = write_embeddings()
    suspects, cards = audit(page), page.locator("article")
    cards.nth(0).locator("[data-action=keep]").click()
    press(page, "a")
    cards.nth(2).locator("[data-action=accept]").dblclick()
    page.keyboard.down("a")
    page.keyboard.down("a")  # Held down, it repeats.
    page.keyboard.up("a")
    assert page.inner_text("#progress").startswith("4 of 6")
    press(page, "a", "a", "r", "k")
    expect(page.locator("#finished")).to_contain_text("Finished")
    truth[suspects[0]] = labels[suspects[0]]
    assert classes_of(download(page)) == truth


def test_a_class_is_found_by_a_word_in_its_middle(page):
    write_embeddings(wrong=60, rows=900, classes=LONG_NAMES)
    suspects = audit(page)
    press(page, "c")
    assert page.locator("#matches bdi").all_inner_texts() == sorted(LONG_NAMES)
    assert page.eval_on_selector_all("#matches li", CUT_OFF) == []
    page.keyboard.type("B37word")
    press(page, "Enter")
    assert current_row(page) == suspects[1]
    assert download(page)[suspects[0]]["label"] == LONG_NAMES[37]


def test_keys_still_decide_after_a_filter_is_used_by_keyboard(page):
    write_embeddings()
    audit(page)
    page.focus("#state")
    press(page, "ArrowDown", "r")
    assert page.input_value("#state") == "open"
    press(page, "f")
    page.keyboard.type("neko")
    press(page, "Enter", "a")
    assert page.inner_text("#class") == CLASSES[2]
    assert "1 changed, 0 kept, 1 removed" in page.inner_text("#progress")


@pytest.mark.parametrize("width", [400, 1280])
def test_the_download_and_the_matrix_are_a_key_or_a_tap_away(page, width):
    write_embeddings(wrong=240, rows=1200, classes=LONG_NAMES)
    page.set_viewport_size({"width": width, "height": 800})
    audit(page)
    press(page, *"k" * 30)
    for button in "#download", "#show-matrix":
        expect(page.locator(button)).to_be_in_viewport(ratio=1)
    assert page.eval_on_selector_all("button, select, article, html", CUT_OFF) == []
    assert page.eval_on_selector_all("button", "all => all.filter(b => !b.tabIndex).length") < 30
    with page.expect_download():
        press(page, "d")
    press(page, "m")
    expect(page.locator("#matrix")).to_be_in_viewport()
    assert set(page.locator("#matrix bdi").all_inner_texts()) == set(LONG_NAMES)


def test_a_click_enlarges_a_picture_to_its_file(page):
    audit(page, "images", *write_images(count=30, side=1100))
    picture = page.locator(".picture img").first
    assert picture.evaluate("image => image.naturalWidth") == 1024
    picture.click()
    expect(page.locator("#large img")).to_have_js_property("naturalWidth", 1100)
    assert (
        page.locator("#large img").bounding_box()["height"] > 3 * picture.bounding_box()["height"]
    )
    press(page, "r", "Escape")
    assert page.inner_text("#progress").startswith("0 of")


def test_a_cell_of_the_matrix_counts_the_cards_that_it_shows(page):
    write_embeddings(wrong=100, rows=600, spread=3)
    suspects = audit(page)
    page.select_option("#least", "0.9")
    press(page, "m")
    sizes = list(map(int, page.locator("#matrix button").all_inner_texts()))
    assert 0 < sum(sizes) < len(suspects)
    for place, size in enumerate(sizes):
        page.locator("#matrix button").nth(place).click()
        assert page.locator("article").count() == size
        press(page, "m")


def test_the_page_says_what_to_do_and_where_the_download_goes(page):
    audit(page, "images", *write_images())
    introduction = page.locator("#introduction")
    expect(introduction).to_be_in_viewport(ratio=1)
    assert "Keep each one" in introduction.inner_text()
    assert "corrected.csv in your browser's folder of downloads" in introduction.inner_text()
    assert page.eval_on_selector_all("button, select", CUT_OFF) == []


def test_a_long_list_is_drawn_in_parts_and_resumes_far_down(page):
    _, truth = write_embeddings(wrong=5200, rows=20_000)
    audit(page)
    assert page.locator("article").count() < 200
    assert "the worst 5,000 of 5,2" in page.inner_text("#title")
    page.click("#accept-all")
    page.click("#confirm-yes")
    page.reload()
    expect(page.locator("#finished")).to_be_visible()
    press(page, "ArrowLeft", "r")
    expect(page.locator("#progress")).to_contain_text("4,999 changed, 0 kept, 1 removed")
    assert page.locator("article").count() < 200
    last = int(page.get_attribute("article.removed", "data-row"))
    page.click("#earlier")
    assert current_row(page) != last
    assert sum(a != b for a, b in zip(classes_of(download(page)), truth, strict=True)) == 201


def test_a_key_never_decides_a_picture_above_the_window_or_a_decided_one(page):
    audit(page, "images", *write_images(count=150, wrong=45))
    page.evaluate("scrollTo(0, document.querySelector('.picture').getBoundingClientRect().bottom)")
    press(page, "r")
    assert (
        page.evaluate("document.querySelector('.removed .picture').getBoundingClientRect().bottom")
        > 100
    )
    page.reload()
    press(page, *"a" * 20)
    page.evaluate("scrollTo(0, 0)")
    press(page, "k")
    assert page.inner_text("#progress").endswith("20 changed, 0 kept, 1 removed")


def test_a_finished_filter_says_how_many_are_left_and_leads_on(page):
    write_embeddings(wrong=12)
    audit(page)
    press(page, "f")
    page.keyboard.type("neko")
    press(page, "Enter", *"a" * 4)
    expect(page.locator("#finished")).to_contain_text("8 other suspects are left")
    press(page, "ArrowRight", "a")
    assert page.inner_text("#progress").startswith("5 of 12")


def test_letters_in_a_menu_choose_its_options(page):
    write_embeddings()
    audit(page)
    press(page, "k")
    page.focus("#state")
    press(page, "u")
    assert page.input_value("#state") == "open"
    assert page.inner_text("#progress").startswith("1 of 6")


def test_a_search_needs_a_choice_and_ignores_special_letters(page):
    write_embeddings(classes=["Bonn", "Straße", "Łódź"])
    audit(page)
    press(page, "c", "Enter")
    assert page.inner_text("#progress").startswith("0 of 6")
    for typed, name in ("strasse", "Straße"), ("lodz", "Łódź"):
        page.fill("#query", typed)
        assert page.locator("#matches bdi").all_inner_texts() == [name]


def test_a_long_text_can_be_read_whole_and_keys_follow_the_focus(page):
    write_embeddings(text=[f"{row} {'word ' * 380}end" for row in range(150)])
    suspects = audit(page)
    page.locator("article").nth(2).focus()
    press(page, "z")
    assert page.inner_text("#large").startswith(f"{suspects[2]} word")
    assert page.evaluate("(p => p.scrollHeight <= p.clientHeight)(large.firstChild)")
    press(page, "Escape", "r")
    assert page.get_attribute("article.removed", "data-row") == str(suspects[2])
