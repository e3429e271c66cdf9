import ast
import graphlib
import importlib.metadata
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

from torchl01.cli import main

OPTIONAL = {"lightning", "pytorch_lightning", "torchvision", "sklearn", "matplotlib", "PIL"}


IMPORT = """
import csv, sys, warnings, numpy, torch, tqdm

def process():
    hooks = {name: len(value) for name, value in vars(torch.nn.modules.module).items()
             if name.startswith("_global_") and isinstance(value, dict)}
    return hooks, csv.field_size_limit(), list(warnings.filters), list(sys.meta_path)

before = process()
import torchl01, torchl01.cli, torchl01.vision.noise
assert process() == before
print(*sys.modules)
"""
LAYERS = [
    ("linalg", "extras", "compat"),
    ("data",),
    ("kernels",),
    ("solver",),
    ("noise",),
    ("audit",),
    ("heads", "files"),
    ("training", "optim", "sklearn", "plots", "backbones"),
    ("lightning",),
    ("vision",),
    ("models",),
    ("cli",),
]
PACKAGE = Path(__file__).parents[1] / "torchl01"


def sources():
    """Each file's package and syntax tree. `compat` may reach anywhere."""
    for path in PACKAGE.rglob("*.py"):
        package = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if package not in ("compat", "__init__", "__main__"):
            yield package, path, ast.parse(path.read_text("utf-8"))


def test_importing_the_core_loads_no_optional_dependency_and_changes_nothing():
    loaded = subprocess.check_output([sys.executable, "-c", IMPORT], text=True).split()
    assert "torchl01.solver" in loaded
    assert not OPTIONAL & set(loaded)


def test_imports_point_one_way():
    level = {package: place for place, layer in enumerate(LAYERS) for package in layer}
    for package, path, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchl01."):
                other = node.module.split(".")[1]
                assert other == package or level[other] < level[package], f"{path}: {node.module}"
                assert not any(each.name.startswith("_") for each in node.names), path


def test_no_readers_import_each_other_in_a_circle():
    imported = defaultdict(set)
    for _, path, tree in (each for each in sources() if each[0] == "files"):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchl01.files"):
                imported[path.stem].update(
                    node.module.split(".")[2:] or (n.name for n in node.names)
                )
    assert "rows" in list(graphlib.TopologicalSorter(imported).static_order())


def test_no_package_reads_anothers_private_names():
    defined, read = defaultdict(set), defaultdict(set)
    for package, _, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined[node.name].add(package)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(package)
            elif isinstance(node, ast.Attribute):
                is_own = isinstance(node.value, ast.Name) and node.value.id == "self"
                (defined if is_own else read)[node.attr].add(package)
    private = [name for name in read if re.match("_[a-z]", name) and name in defined]
    assert private
    assert {name for name in private if read[name] - defined[name]} <= {
        "_replace",
        "_apply",
    }  # Those are torch's and a NamedTuple's.


@pytest.mark.parametrize(
    ("command", "missing", "extra"),
    [("demo", "pytorch_lightning", "demo"), ("fit -c digits", "docstring_parser", "cli")],
)
def test_a_missing_dependency_names_its_extra(monkeypatch, command, missing, extra):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, "torchl01.cli.demo", raising=False)
    monkeypatch.delattr("torchl01.cli.demo", raising=False)
    with pytest.raises(SystemExit, match=rf"{missing}.*\[{extra}\]"):
        main(command.split())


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
