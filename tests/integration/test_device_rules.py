"""The heads, the batch, the loss, the callback and the commands, under real devices' rules."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch

if torch.__version__ < "2.10":
    pytest.skip("the simulated device needs torch 2.10", allow_module_level=True)

from tests.device import ruled

ROOT = Path(__file__).parents[2]


@functools.cache
def faults(rule):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", ruled.__name__, rule, f"{folder}/faults.pt"]
        subprocess.run(command, cwd=ROOT, check=True, timeout=500)
        return torch.load(command[-1])


@pytest.mark.parametrize("name", ruled.named_runs("cpu"))
@pytest.mark.parametrize("rule", ruled.RULES)
def test_it_keeps_the_rule(rule, name):
    assert faults(rule)[name] is None, faults(rule)[name]


def test_no_cpu_tensor_goes_through_the_gpus_group(tmp_path):
    command = [sys.executable, "-m", "tests.integration.device_ranks"]
    ranks = [subprocess.Popen([*command, rank, tmp_path / "store"], cwd=ROOT) for rank in "01"]
    try:
        assert [each.wait(300) for each in ranks] == [0, 0]
    finally:
        for each in ranks:
            each.kill()
