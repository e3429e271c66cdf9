"""The heads and the callback off the CPU: on a simulated device, and on CUDA where there is one."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch

from tests.helpers import NO_CUDA

if torch.__version__ < "2.10":
    pytest.skip("the simulated device needs torch 2.10", allow_module_level=True)

from tests.device import runs, simulated

ON_EACH = pytest.mark.parametrize("device", [simulated.NAME, pytest.param("cuda", marks=NO_CUDA)])
ON_THE_CPU = dict(runs.small_runs("cpu"))


@functools.cache
def outcomes(device):
    """From a process of their own, since the simulated device cannot be uninstalled."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", runs.__name__, device, f"{folder}/outcomes.pt"]
        subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=250)
        return torch.load(command[-1])


def outcome(device, name):
    found = outcomes(device)[name]
    assert not isinstance(found, str), found
    return found


@ON_EACH
@pytest.mark.parametrize("name", ON_THE_CPU)
def test_it_ends_as_on_the_cpu(device, name):
    found, expected = outcome(device, name), ON_THE_CPU[name]()
    assert found["status"] == expected["status"]
    assert (found["labels"] != expected["labels"]).sum() <= 2


@ON_EACH
def test_a_classifier_and_a_probe_are_refitted_on_the_device(device):
    assert outcome(device, "trained") == {"scores": [1, 1], "devices": [device] * 3}


@ON_EACH
def test_features_may_be_kept_on_the_cpu(device):
    assert outcome(device, "stored") == {"scores": [1, 1], "audited": 47}


@ON_EACH
def test_tf32_does_not_reach_the_scores(device):
    assert outcome(device, "tf32") == {"changes": [0, 0]}


@ON_EACH
def test_cudas_habits_do_no_harm(device):
    assert outcome(device, "habits") == {
        "distinct hashes": 90,
        "NaN is refused": True,
        "certified": [True, False],
        "finite": True,
        "unrepeatable": [],
    }


# Rounding changes a fit's route, so these leave a fifth to a third above what was counted.
@pytest.mark.parametrize(
    ("name", "launches", "waits", "flops"),
    [
        ("300 x 10", 7_500, 390, 1.4e7),
        ("overlapping", 10_000, 370, 2.2e10),
        ("apart", 14_500, 430, 2.8e10),
        ("far apart", 55_000, 580, 5.4e10),  # Its margins nearly tie, and the finish is slow.
    ],
)
def test_a_default_fit_keeps_to_its_budget(name, launches, waits, flops):
    found = outcome(simulated.NAME, name)
    assert found["status"] == "certified"
    assert found["launches"] <= launches and found["waits"] <= waits, found
    assert found["float64"] < 0.2 and found["flops"] <= flops, found
    assert not found["unrepeatable"] and found["serial"] <= 5000 / 3, found


@pytest.mark.parametrize(
    ("name", "launches", "waits"),
    [
        ("4 small", 10_000, 35),
        ("200 small", 8500, 35),
        ("episodes", 5000, 25),
        ("one small", 10_500, 50),
    ],
)
def test_a_batch_keeps_to_one_budget_whatever_its_size(name, launches, waits):
    found = outcome(simulated.NAME, name)
    assert found["certified"] and found["launches"] <= launches and found["waits"] <= waits, found
