import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import pytest

from torchl01.cli import main

OPTIONAL = {"lightning", "pytorch_lightning", "torchvision", "sklearn", "matplotlib", "PIL"}


def test_the_core_imports_no_optional_dependency():
    code = "import sys, torchl01, torchl01.cli, torchl01.vision.noise; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torchl01.solver" in loaded
    assert not OPTIONAL & set(loaded)


@pytest.mark.parametrize(
    ("command", "missing", "extra"),
    [("demo", "pytorch_lightning", "demo"), ("fit", "jsonargparse", "cli")],
)
def test_a_missing_dependency_names_its_extra(monkeypatch, command, missing, extra):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, "torchl01.demo", raising=False)
    monkeypatch.delattr("torchl01.demo", raising=False)
    with pytest.raises(SystemExit, match=rf"{missing}.*\[{extra}\]"):
        main([command])


def test_every_dependency_has_a_lower_bound():
    requirements = importlib.metadata.requires("torchl01")
    unbounded = [line for line in requirements if not re.match(r"torchl01\[|[^;]*>=", line)]
    assert requirements
    assert unbounded == []


def test_the_wheel_lists_every_package():
    root = Path(__file__).parents[1]
    listed = re.findall(r'^    "(torchl01[\w.]*)",$', (root / "pyproject.toml").read_text(), re.M)
    found = (path.parent.relative_to(root) for path in (root / "torchl01").rglob("__init__.py"))
    assert set(listed) == {"torchl01.configs", *(".".join(path.parts) for path in found)}
