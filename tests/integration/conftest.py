import os
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright  # Not every run of these tests has it.

    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    assert path, "these tests need chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, tmp_path, monkeypatch):
    """Fails on any script error, browser dialog, or request for something outside the folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHL01_CACHE", str(tmp_path / ".cache"))
    context, faults = browser.new_context(viewport={"width": 1280, "height": 800}), []
    context.set_default_timeout(10_000)
    for event in ("weberror", "dialog", "console"):
        context.on(event, lambda fault: faults.append(getattr(fault, "error", fault)))
    context.on("request", lambda r: r.url.startswith(tmp_path.as_uri()) or faults.append(r.url))
    yield context.new_page()
    context.close()
    assert faults == []
