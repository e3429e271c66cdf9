"""`python -m benchmarks.gpu`, at small sizes on the simulated device."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

if torch.__version__ < "2.10":
    pytest.skip("the simulated device needs torch 2.10", allow_module_level=True)

from benchmarks import gpu
from tests.device import targets


def test_every_check_passes_and_neither_an_error_nor_a_crash_ends_the_run():
    named = {"raises": targets.raising, "crashes": targets.crashing, **gpu.checks(small=True)}
    rows = list(gpu.run(named, targets.on_the_simulated_device, seconds=600))
    assert [name for name, _, _ in rows] == list(named)
    assert [row[0] for row in rows if row[1] != "passed"] == ["raises", "crashes"], rows
    assert "on purpose" in rows[0][2]


def test_it_ends_at_its_time_limit_and_names_what_it_left():
    named = {"hangs": targets.hanging, "next": targets.raising}
    rows = list(gpu.run(named, targets.on_the_simulated_device, seconds=0.5))
    assert [outcome for _, outcome, _ in rows] == ["failed", "not run"]


def test_it_needs_none_of_the_command_lines_packages():
    absent = ["jsonargparse", "openpyxl", "torchvision", "matplotlib", "pyarrow", "cleanlab"]
    # Lightning's own imports go by what is installed, so they come first.
    code = f"import sys, pytorch_lightning; sys.modules.update(dict.fromkeys({absent}))"
    code += "; import benchmarks.gpu"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)
