import os
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import models

from torchl01.cli import main

COLOURS = {"007": (220, 30, 30), "=1+1": (30, 220, 30), "null": (220, 220, 30), "猫": (30, 30, 220)}
CONFIG = """
model: {{backbone: squeezenet1_1, weights: null, image_size: 24, freeze_backbone: true}}
data: {{root: '{root}/images', batch_size: 16}}
trainer:
  accelerator: cpu
  enable_progress_bar: false
  enable_model_summary: false
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {{save_dir: '{root}', name: runs}}
"""


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Work in an empty folder, and keep the seed that Lightning exports out of other tests."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHL01_CACHE", str(tmp_path / ".cache"))
    with mock.patch.dict(os.environ), torch.random.fork_rng(devices=[]):
        yield


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    """A folder of coloured squares, one of them misfiled; its config; and a model fitted on it."""
    root, rng = tmp_path_factory.mktemp("project"), np.random.default_rng(0)

    def paint(path, colour):
        path.parent.mkdir(parents=True, exist_ok=True)
        pixels = np.add(colour, rng.integers(-3, 4, (*rng.integers(24, 40, 2), 3)))
        Image.fromarray(pixels.astype(np.uint8)).save(path, "PNG")

    for split, count in {"train": 12, "val": 2, "test": 2}.items():
        for name in list(COLOURS)[split == "val" :]:
            for number in range(count):
                paint(root / "images" / split / name / f"{number}.PNG", COLOURS[name])
    misfiled = root / "images" / "train" / "猫" / "misfiled.png"
    paint(misfiled, COLOURS["007"])
    config, checkpoint = root / "config.yaml", root / "model.ckpt"
    config.write_text(CONFIG.format(root=root), encoding="utf-8")
    with mock.patch.dict(os.environ):
        main(["fit", "-c", str(config), "--output", str(checkpoint), "--no_cache"])
    return SimpleNamespace(
        images=root / "images",
        classes=list(COLOURS),
        misfiled=misfiled,
        config=config,
        checkpoint=checkpoint,
        trained=["-c", str(config), "--ckpt_path", str(checkpoint)],
    )


@pytest.fixture(scope="session")
def weights(tmp_path_factory):
    """The options for a small backbone. Untrained, it still tells colours apart."""
    path = tmp_path_factory.mktemp("weights") / "weights.pt"
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        torch.save(models.squeezenet1_1().state_dict(), path)
    return ["--weights", str(path), "--image_size", "24"]


@pytest.fixture
def texts():
    """texts.npy and labels.csv, whose first six labels are wrong; returns the true ones."""
    truth = np.array(["007", "=1+1", "猫"])[np.arange(150) % 3]
    features = np.random.default_rng(0).normal(size=(150, 8)) + 6 * np.eye(8)[np.arange(150) % 3]
    np.save("texts.npy", features.astype(np.float32))
    given = [*truth[1:7], *truth[6:]]
    lines = ["Text,Label", *(f"question {row},{label}" for row, label in enumerate(given))]
    Path("labels.csv").write_text("\n".join(lines), "utf-8")
    return truth.tolist()
