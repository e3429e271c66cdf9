"""What starts processes of its own: the command line under DDP, and torchrun."""

import re
import socket
import subprocess
import sys

from tests.cli.conftest import isolated, project, weights  # noqa: F401
from tests.cli.test_commands import fit_arguments
from tests.helpers import read_csv as read
from tests.test_docs import ROOT
from torchl01.cli import main, training

LAUNCHED = ROOT / "examples" / "distributed_fit.py"


def test_two_processes_fit_one_model(project):  # noqa: F811
    options = ["--model.freeze_backbone=false", "--model.lr=1e-5", "--trainer.max_epochs=1"]
    ddp = ["--trainer.strategy=ddp", "--trainer.devices=2"]
    command = [sys.executable, "-m", "torchl01", *fit_arguments(project, *options, *ddp)]
    printed = subprocess.check_output(command, text=True, timeout=300)
    (checkpoint,) = re.findall("Saved the model to (.*)", printed)
    assert printed.count("Status: certified") == 1
    main(["predict", str(project.images / "test"), "--ckpt_path", checkpoint, "--plain_csv=true"])
    assert [row["class"] for row in read("predictions.csv")] == sorted(project.classes * 2)


def test_fine_tuning_in_spawned_ranks_returns_the_model_and_its_audit(
    project,  # noqa: F811
    weights,  # noqa: F811
    monkeypatch,
    capsys,
):
    spawned = {"accelerator": "cpu", "devices": 2, "strategy": training.SPAWNED_RANKS}
    monkeypatch.setattr(training, "placement", lambda *_, **__: spawned)
    main(["fit", str(project.images), *weights, "--epochs", "2"])
    printed = capsys.readouterr().out
    assert "Status: certified" in printed and "Held-out accuracy (test): 100.0%" in printed


def test_the_distributed_example_starts_with_torchrun():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command = [*launcher, "--master-addr=127.0.0.1", f"--master-port={port}", str(LAUNCHED)]
    output = subprocess.run(command, capture_output=True, text=True, timeout=200, check=True).stdout
    first, second = re.findall(r"certified, objective ([\d.]+)", output)
    assert first == second
