"""The manual's snippets and the examples run, and the manual's links lead somewhere."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch

from tests.lightning import toys

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
IN_INTEGRATION = ("distributed_fit.py", "hugging_face_trainer.py")
EXAMPLES = [each for each in sorted(ROOT.glob("examples/*.py")) if each.name not in IN_INTEGRATION]


def name(path):
    return path.name


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SNIPPET.search(p.read_text("utf-8"))], ids=name
)
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in SNIPPET.findall(page.read_text("utf-8")):
        exec(compile(snippet, str(page), "exec"), names)
    assert len(names) > 1


@pytest.mark.filterwarnings("error::torchl01.FitWarning")
@pytest.mark.parametrize("left_out", ["+", "-"], ids=["before", "after"])
def test_a_lightning_module_trains_before_and_after_the_manuals_edits(
    left_out, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (diff,) = re.findall(
        r"```diff\n(.*?)```", (ROOT / "docs/lightning.md").read_text("utf-8"), re.DOTALL
    )
    names = {"pl": pl, "nn": torch.nn, "torch": torch}
    exec("\n".join(line[1:] for line in diff.splitlines() if line[:1] != left_out), names)
    model, (inputs, labels) = (
        names["Model"](toys.backbone(), toys.WIDTH, toys.CLASSES),
        toys.blobs(1200),
    )
    names["trainer"].fit(model, toys.loader((inputs, labels), shuffle=True))
    assert (model.eval()(inputs).argmax(1) == labels).float().mean() > 0.95


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("example", EXAMPLES, ids=name)
def test_an_example_runs_and_reports(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out or any(tmp_path.iterdir())
