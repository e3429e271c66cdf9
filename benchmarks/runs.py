"""One training run in Lightning, under a head or by a rival loss."""

import logging
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import training_data
from benchmarks.data import Split
from benchmarks.networks import BACKBONES, one_hidden_layer
from benchmarks.training_data import Task, crop_and_mirror
from torchl01 import L01SVMHead
from torchl01.lightning import L01Classifier, L01RefitCallback


class Rival(NamedTuple):
    """Cross-entropy for q = 0, or else Zhang and Sabuncu's generalised cross-entropy."""

    q: float
    dropout: float = 0.0
    smoothing: float = 0.0


def _name(rival: Rival) -> str:
    return f"q {rival.q}, dropout {rival.dropout}, smoothing {rival.smoothing}"


DEFAULT_HEAD, HARD_HEAD, CROSS_ENTROPY, GCE = "L01SVMHead", "ridge=0", "cross-entropy", "GCE"
HEADS = {DEFAULT_HEAD: L01SVMHead, HARD_HEAD: partial(L01SVMHead, ridge=0)}
CANDIDATES = {
    _name(rival := Rival(q, dropout, smoothing)): rival
    for q in (0.0, 0.4, 0.7, 1.0)
    for dropout, smoothing in ((0.25, 0.0), (0.0, 0.2), (0.25, 0.2), (0.5, 0.2))
}
RIVALS = {CROSS_ENTROPY: Rival(0), GCE: Rival(0.7), **CANDIDATES}


@dataclass(frozen=True)
class Setup:
    """Every method gets the same: Adam with cosine decay, and the same augmentation.

    All runs are in float32, since many CPUs only emulate bfloat16, several times slower.
    """

    backbone: str | None
    """None is one hidden layer on frozen features."""
    rows: int
    epochs: int
    batch: int
    lr: float
    augment: bool = False
    held_out: bool = False
    """Score on the true labels of other training rows, and leave the test set alone."""


def _optimizers(module: pl.LightningModule, lr: float) -> Any:
    adam = torch.optim.Adam(module.parameters(), lr=lr, fused=True)
    steps = module.trainer.estimated_stepping_batches
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    return [adam], [{"scheduler": decay, "interval": "step"}]


class ThroughHead(L01Classifier):
    def configure_optimizers(self) -> Any:
        return _optimizers(self, self.lr)


class Softmax(pl.LightningModule):
    def __init__(self, network: nn.Module, top: nn.Linear, rival: Rival, setup: Setup) -> None:
        super().__init__()
        self.network, self.top, self.rival, self.settings = network, top, rival, setup

    def forward(self, images: Tensor) -> Tensor:
        return self.top(self.network(images))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        inputs, labels = crop_and_mirror(*batch) if self.settings.augment else batch
        (q, dropout, smoothing), features = self.rival, self.network(inputs)
        entropy = partial(nn.functional.cross_entropy, target=labels, reduction="none")
        scores = self.top(nn.functional.dropout(features, dropout))
        losses = entropy(scores, label_smoothing=smoothing)
        if q and (dropout or smoothing):
            # GCE weights each row's gradient by p^q, which neither may blur.
            losses = losses * torch.exp(-q * entropy(self.top(features))).detach()
        elif q:
            losses = -torch.expm1(-q * losses) / q
        self.log("train_loss", loss := losses.mean(), prog_bar=True, batch_size=len(labels))
        return loss

    def configure_optimizers(self) -> Any:
        return _optimizers(self, self.settings.lr)


def load(source: Path, setup: Setup, task: str, seed: int) -> Task:
    """`task` names a set and its labels, such as "cifar, worst" or "trec, 30% pair"."""
    read = training_data.features if setup.backbone is None else training_data.images
    name, labels = task.split(", ")
    return read(source, name, labels, seed, rows=setup.rows, held_out=setup.held_out)


def build(setup: Setup, split: Split, method: str, seed: int) -> pl.LightningModule:
    torch.manual_seed(seed)
    if setup.backbone is None:
        network, width = one_hidden_layer(split.x.shape[1])
    else:
        network, width = BACKBONES[setup.backbone]()
        network.to(memory_format=torch.channels_last)
    if method in HEADS:
        head, augment = (
            HEADS[method](width, split.classes),
            crop_and_mirror if setup.augment else None,
        )
        return ThroughHead(network, head, lr=setup.lr, augment=augment)
    return Softmax(network, nn.Linear(width, split.classes), RIVALS[method], setup)


def train(model: pl.LightningModule, setup: Setup, split: Split, seed: int, **options: Any) -> None:
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    order, rows = torch.Generator().manual_seed(seed), TensorDataset(split.x, split.y)
    loader = DataLoader(rows, setup.batch, shuffle=True, drop_last=True, generator=order)
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    options |= dict.fromkeys(quiet, False)
    pl.Trainer(max_epochs=setup.epochs, accelerator="cpu", **options).fit(model, loader)


@torch.no_grad()
def outputs(model: nn.Module, images: Tensor) -> Tensor:
    training = model.training
    found = torch.cat([model.eval()(batch) for batch in images.split(100)])
    model.train(training)
    return found


def accuracy(scores: Tensor, labels: Tensor) -> float:
    return 100 * (scores.argmax(1) == labels).float().mean().item()


class _Audits(pl.Callback):
    """Notes the average precision of the callback's audit before training and after it."""

    def __init__(self, wrong: Tensor) -> None:
        self.wrong, self.figures = wrong, dict[str, float]()

    def _note(self, name: str, trainer: Any) -> None:
        refit = next(each for each in trainer.callbacks if isinstance(each, L01RefitCallback))
        errors = refit.audit().error_probability
        if self.wrong.any() and len(errors) == len(self.wrong):
            self.figures[name] = float(average_precision_score(self.wrong, errors))

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.current_epoch == 0:
            self._note("audit before", trainer)

    def on_fit_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._note("audit after", trainer)


def run(source: Path, setup: Setup, task: str, method: str, seed: int) -> dict[str, float]:
    """Return the test accuracy after the last epoch, the time, and a head's further figures."""
    split, wrong = load(source, setup, task, seed)
    model, audits = build(setup, split, method, seed), _Audits(wrong)
    start = time.perf_counter()
    train(model, setup, split, seed, callbacks=[audits] if method in HEADS else [])
    figures = {"seconds": time.perf_counter() - start, **audits.figures}
    if not isinstance(model, L01Classifier):
        return figures | {"accuracy": accuracy(outputs(model, split.x_test), split.y_test)}
    features = outputs(model.backbone, split.x_test)
    by_layer = model.l01_loss.layer(nn.functional.pad(features, (0, 1), value=1.0))
    return figures | {
        "accuracy": accuracy(model.head(features), split.y_test),
        "layer": accuracy(by_layer, split.y_test),
    }
