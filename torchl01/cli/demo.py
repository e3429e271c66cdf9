"""One small CNN learns digits with wrong labels, by cross-entropy and under a 0/1 head."""

import argparse
import statistics
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchl01 import L01SVMHead
from torchl01.extras import needs_extra
from torchl01.vision.noise import flip_labels

with needs_extra("demo"):
    import pytorch_lightning as pl

    from torchl01.files.digits import load_digits_split
    from torchl01.lightning import L01Classifier

_CLASSES = 10
_FEATURES = 128


def _small_cnn() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 32, 3, padding=1),
        nn.BatchNorm2d(32),
        nn.ReLU(),
        nn.Conv2d(32, 64, 3, padding=1),
        nn.BatchNorm2d(64),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(64, _FEATURES, 3, padding=1),
        nn.BatchNorm2d(_FEATURES),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
    )


class _CrossEntropyClassifier(pl.LightningModule):
    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        self.network = nn.Sequential(backbone, nn.Linear(_FEATURES, _CLASSES))

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Return the same optimiser as `L01Classifier` has by default."""
        return torch.optim.AdamW(self.parameters(), weight_decay=0.0)


def _l01_classifier(backbone: nn.Module) -> pl.LightningModule:
    return L01Classifier(backbone, L01SVMHead(_FEATURES, _CLASSES))


_METHODS = {"cross-entropy": _CrossEntropyClassifier, "0/1 SVM head": _l01_classifier}


def _accuracy(method: str, noise: float, seed: int, epochs: int) -> float:
    """Train on noisy labels, and return the last epoch's accuracy on clean test labels, in %."""
    images, labels = load_digits_split(train=True)
    data = TensorDataset(images[:, None], flip_labels(labels, _CLASSES, "pair", noise, seed))
    torch.manual_seed(seed)
    model = _METHODS[method](_small_cnn())
    trainer = pl.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    order = torch.Generator().manual_seed(seed)
    trainer.fit(model, DataLoader(data, batch_size=64, shuffle=True, generator=order))

    images, labels = load_digits_split(train=False)
    with torch.no_grad():
        predicted = model.eval()(images[:, None]).argmax(1)
    return 100 * (predicted == labels).float().mean().item()


def _parse(args: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "torchl01 demo", description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--noise", type=float, default=0.3, help="share of wrong training labels")
    parser.add_argument("--seeds", type=int, default=1, help="number of runs to average")
    parser.add_argument("--epochs", type=int, default=10, help="length of each run")
    options = parser.parse_args(args)
    if not 0 <= options.noise <= 1:
        parser.error(f"--noise must be between 0 and 1, not {options.noise:g}")
    if min(options.seeds, options.epochs) < 1:
        parser.error("--seeds and --epochs must be at least 1")
    return options


def main(args: Sequence[str]) -> None:
    """Print both methods' accuracy."""
    options = _parse(args)
    print(
        f"Training a small CNN on 1300 digit images for {options.epochs} epochs, with "
        f"{100 * options.noise:g}% of the labels moved to the next class.\n"
        "Accuracy on clean test labels after the last epoch:\n",
        flush=True,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        for method in _METHODS:
            seeds = range(options.seeds)
            runs = [_accuracy(method, options.noise, seed, options.epochs) for seed in seeds]
            each = f"  (mean of {', '.join(f'{run:.1f}' for run in runs)})"
            mean = f"  {method:<14} {statistics.mean(runs):5.1f}%"
            print(mean + each if len(runs) > 1 else mean, flush=True)
