"""The review page in Firefox, which Playwright cannot drive unless it is a build of its own."""

import shutil
import socket
from pathlib import Path

import pytest

from tests.helpers import read_csv
from tests.integration.review import CLASSES, classes_of, write_embeddings
from torchl01.cli import main

driver = pytest.importorskip("marionette_driver", reason="it needs a Python before 3.13")


@pytest.fixture
def firefox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = shutil.which("firefox-esr") or shutil.which("firefox")
    assert path, "this test needs firefox"
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    downloads = {"browser.download.folderList": 2, "browser.download.dir": str(tmp_path)}
    browser = driver.marionette.Marionette(
        bin=path, port=port, headless=True, prefs=downloads, gecko_log="log.txt"
    )
    browser.start_session()
    yield browser
    browser.cleanup()


def test_keys_decide_a_reload_keeps_them_and_the_download_is_read(firefox, capsys):
    def press(keys):
        firefox.actions.sequence("key", "keyboard").send_keys(keys).perform()

    def text_of(name):
        return firefox.find_element("id", name).text

    _, truth = write_embeddings()
    main(["audit", "x.npy", "--labels", "y.tsv"])
    firefox.navigate(Path("audit.html").resolve().as_uri())
    assert text_of("progress") == "0 of 37 random rows checked"
    press("s" + "a" * 5 + "ru")
    firefox.refresh()
    assert text_of("progress").startswith("5 of 6 decided: 5 changed")
    row = int(firefox.find_element("css selector", "article.current").get_attribute("data-row"))
    press(f"c{CLASSES[truth[row]][1:3]}\ue007s")  # That key is Enter.
    press("k" * 12)
    assert "90% interval" in text_of("estimate")
    press("d")
    driver.Wait(firefox, timeout=20, ignored_exceptions=OSError).until(
        lambda _: read_csv("corrected.csv")
    )
    assert classes_of(read_csv("corrected.csv")) == truth
    main(["fit", "x.npy", "--labels", "corrected.csv"])
    assert text_of("estimate").removesuffix(".") in capsys.readouterr().out
