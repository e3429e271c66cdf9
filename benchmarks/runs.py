"""One training run in Lightning, under the head or by a rival loss."""

import logging
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.networks import BACKBONES
from benchmarks.sources import read_cifar, read_fashion
from torchl01 import L01SVMHead
from torchl01.lightning import L01Classifier
from torchl01.vision.noise import flip_labels

Rows = tuple[Tensor, Tensor]


class Rival(NamedTuple):
    """Cross-entropy for q = 0, or else Zhang and Sabuncu's generalised cross-entropy."""

    q: float
    dropout: float = 0.0
    smoothing: float = 0.0


HEAD, CROSS_ENTROPY, GCE, TUNED = "L01Classifier", "cross-entropy", "GCE", "tuned GCE"
CANDIDATES = {
    f"q {q}, dropout {dropout}, smoothing {smoothing}": Rival(q, dropout, smoothing)
    for q in (0.4, 0.7)
    for dropout, smoothing in ((0.25, 0.0), (0.0, 0.2), (0.25, 0.2), (0.5, 0.2))
}
RIVALS = {CROSS_ENTROPY: Rival(0), GCE: Rival(0.7), TUNED: Rival(0.7, 0.25, 0.2), **CANDIDATES}
"""The tuned one is the best of the candidates in the `tuning` table."""


@dataclass(frozen=True)
class Setup:
    """Every method gets the same: Adam with cosine decay, and no augmentation.

    All runs are in float32, since many CPUs only emulate bfloat16, several times slower.
    """

    data: str
    backbone: str
    rows: int
    epochs: int
    batch: int
    lr: float
    held_out: bool = False
    """Score on the true labels of the next training images, and leave the test set alone."""


def _optimizers(module: pl.LightningModule, lr: float) -> Any:
    adam = torch.optim.Adam(module.parameters(), lr=lr, fused=True)
    steps = module.trainer.estimated_stepping_batches
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    return [adam], [{"scheduler": decay, "interval": "step"}]


class ThroughHead(L01Classifier):
    def configure_optimizers(self) -> Any:
        return _optimizers(self, self.lr)


class Softmax(pl.LightningModule):
    def __init__(self, network: nn.Module, width: int, rival: Rival, lr: float) -> None:
        super().__init__()
        self.network, self.top, self.rival, self.lr = network, nn.Linear(width, 10), rival, lr

    def forward(self, images: Tensor) -> Tensor:
        return self.top(self.network(images))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        (q, dropout, smoothing), features, labels = self.rival, self.network(batch[0]), batch[1]
        entropy = partial(nn.functional.cross_entropy, target=labels, reduction="none")
        scores = self.top(nn.functional.dropout(features, dropout))
        losses = entropy(scores, label_smoothing=smoothing)
        if dropout or smoothing:  # GCE weights each row's gradient by p^q, which neither may blur.
            losses = losses * torch.exp(-q * entropy(self.top(features))).detach()
        elif q:
            losses = -torch.expm1(-q * losses) / q
        self.log("train_loss", loss := losses.mean(), prog_bar=True, batch_size=len(labels))
        return loss

    def configure_optimizers(self) -> Any:
        return _optimizers(self, self.lr)


def load(source: Path, setup: Setup, labels: str, seed: int) -> tuple[Rows, Rows]:
    """The training and test rows. `labels` is "clean", people's, or such as "30% pair"."""
    if setup.data == "cifar":
        images, sets = read_cifar(source, "train")
        if setup.held_out:
            unseen, truth = (each[setup.rows : 2 * setup.rows] for each in (images, sets["y"]))
        else:
            unseen, test_sets = read_cifar(source, "test")
            truth = test_sets["y"]
        images, test = images[: setup.rows] / 127.5 - 1, (unseen / 127.5 - 1, truth)
        given = sets[labels if labels in sets else "y"][: setup.rows]
    else:
        (images, given), (unseen, truth) = (read_fashion(source, s) for s in ("train", "t10k"))
        rows = torch.randperm(len(given), generator=torch.Generator().manual_seed(seed))
        images, given = images[rows[: setup.rows]] / 255, given[rows[: setup.rows]]
        test = unseen / 255, truth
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
    return Softmax(network, width, RIVALS[method], setup.lr)


def train(model: pl.LightningModule, setup: Setup, rows: Rows, seed: int, **options: Any) -> None:
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    order = torch.Generator().manual_seed(seed)
    loader = DataLoader(TensorDataset(*rows), setup.batch, True, drop_last=True, generator=order)
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    options |= dict.fromkeys(quiet, False)
    pl.Trainer(max_epochs=setup.epochs, accelerator="cpu", **options).fit(model, loader)


@torch.no_grad()
def outputs(model: nn.Module, images: Tensor) -> Tensor:
    training = model.training
    found = torch.cat([model.eval()(batch) for batch in images.split(100)])
    model.train(training)
    return found


def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    return 100 * (outputs(model, images).argmax(1) == labels).float().mean().item()


def run(source: Path, setup: Setup, labels: str, method: str, seed: int) -> float:
    """The test accuracy after the last epoch."""
    rows, test = load(source, setup, labels, seed)
    model = build(setup, method, seed)
    train(model, setup, rows, seed)
    return accuracy(model, *test)
