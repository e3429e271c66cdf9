"""One training run in Lightning, under the head or by a rival loss."""

import logging
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.networks import BACKBONES
from benchmarks.sources import read_cifar, read_fashion
from torchl01 import L01SVMHead
from torchl01.lightning import L01Classifier
from torchl01.vision.noise import flip_labels

HEAD, CROSS_ENTROPY, GCE = "L01Classifier", "cross-entropy", "GCE"
Rows = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Setup:
    """Every method gets the same: Adam with cosine decay, and no augmentation."""

    data: str
    backbone: str
    rows: int
    epochs: int
    batch: int
    lr: float
    precision: str


def _optimizers(module: pl.LightningModule, lr: float) -> Any:
    adam = torch.optim.Adam(module.parameters(), lr=lr, fused=True)
    steps = module.trainer.estimated_stepping_batches
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    return [adam], [{"scheduler": decay, "interval": "step"}]


class ThroughHead(L01Classifier):
    def configure_optimizers(self) -> Any:
        return _optimizers(self, self.lr)


class Softmax(pl.LightningModule):
    """Cross-entropy for q = 0, or else Zhang and Sabuncu's generalised cross-entropy."""

    def __init__(self, network: nn.Module, width: int, q: float, lr: float) -> None:
        super().__init__()
        self.network, self.q, self.lr = nn.Sequential(network, nn.Linear(width, 10)), q, lr

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        entropy = nn.functional.cross_entropy(self(batch[0]), batch[1], reduction="none")
        return (-torch.expm1(-self.q * entropy) / self.q if self.q else entropy).mean()

    def configure_optimizers(self) -> Any:
        return _optimizers(self, self.lr)


def load(source: Path, setup: Setup, labels: str, seed: int) -> tuple[Rows, Rows]:
    """The training and test rows. `labels` is "clean", people's, or such as "30% pair"."""
    if setup.data == "cifar":
        (images, sets), (unseen, truth) = read_cifar(source, "train"), read_cifar(source, "test")
        images, test = images[: setup.rows] / 127.5 - 1, (unseen / 127.5 - 1, truth["y"])
        given = sets[labels if labels in sets else "y"][: setup.rows]
    else:
        (images, given), (unseen, truth_) = (read_fashion(source, s) for s in ("train", "t10k"))
        rows = torch.randperm(len(given), generator=torch.Generator().manual_seed(seed))
        images, given = images[rows[: setup.rows]] / 255, given[rows[: setup.rows]]
        test = unseen / 255, truth_
    if "%" in labels:
        rate, kind = labels.split("% ")
        given = flip_labels(given, 10, kind, int(rate) / 100, seed)
    return (images, given), test


def build(setup: Setup, method: str, seed: int) -> pl.LightningModule:
    torch.manual_seed(seed)
    network, width = BACKBONES[setup.backbone]()
    network.to(memory_format=torch.channels_last)
    if method == HEAD:
        return ThroughHead(network, L01SVMHead(width, 10), lr=setup.lr)
    return Softmax(network, width, 0.7 if method == GCE else 0, setup.lr)


def train(model: pl.LightningModule, setup: Setup, rows: Rows, seed: int, **options: Any) -> None:
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    order = torch.Generator().manual_seed(seed)
    loader = DataLoader(TensorDataset(*rows), setup.batch, True, drop_last=True, generator=order)
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    options |= dict.fromkeys(quiet, False) | {"precision": setup.precision}
    pl.Trainer(max_epochs=setup.epochs, accelerator="cpu", **options).fit(model, loader)


@torch.no_grad()
def outputs(model: nn.Module, images: Tensor) -> Tensor:
    training = model.training
    found = torch.cat([model.eval()(batch) for batch in images.split(100)])
    model.train(training)
    return found


def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    return 100 * (outputs(model, images).argmax(1) == labels).float().mean().item()


def run(source: Path, setup: Setup, labels: str, method: str, seed: int) -> tuple[float, float]:
    """The test accuracy after the last epoch, and the seconds that training took."""
    rows, test = load(source, setup, labels, seed)
    model, start = build(setup, method, seed), time.perf_counter()
    train(model, setup, rows, seed)
    seconds = time.perf_counter() - start
    return accuracy(model, *test), seconds
