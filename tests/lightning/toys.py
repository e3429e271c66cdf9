"""Tiny data, models and Trainers for the Lightning tests."""

import copy
from unittest import mock

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchl01 import L01SVMHead
from torchl01.lightning import L01Classifier

INPUTS, WIDTH, CLASSES, ROWS, BATCH = 5, 8, 3, 47, 12
STEPS = 4  # batches in an epoch
RECENT = hasattr(pl.callbacks, "WeightAveraging")
NEEDS_2_6 = pytest.mark.skipif(not RECENT, reason="needs Lightning 2.6")
SAFELY = {"weights_only": True} if RECENT else {}


def blobs(rows=ROWS, classes=CLASSES, seed=0):
    """Well separated classes, sorted by class."""
    labels = torch.arange(rows) * classes // rows
    centres = 4 * torch.randn(classes, INPUTS, generator=torch.Generator().manual_seed(7))
    noise = torch.randn(rows, INPUTS, generator=torch.Generator().manual_seed(seed))
    return centres[labels] + 0.5 * noise, labels


def loader(data=None, **options):
    return DataLoader(TensorDataset(*(data or blobs())), **{"batch_size": BATCH, **options})


def held_out(**options):
    return loader(blobs(24, seed=1), **options)


def backbone(dropout=0.0):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(INPUTS, WIDTH), nn.BatchNorm1d(WIDTH), nn.Dropout(dropout))


class SpyHead(L01SVMHead):
    """A real head that remembers what each of its fits was given."""

    def __init__(self, in_features=WIDTH, num_classes=CLASSES):
        super().__init__(in_features, num_classes)
        self.fits = []

    def fit(self, features, labels, sample_weight=None, **options):
        super().fit(features, labels, sample_weight, **options)
        self.fits.append(Fit(features, labels, options, self.weight.clone()))
        return self


class Fit:
    def __init__(self, features, labels, options, weight):
        self.features, self.labels, self.options, self.weight = features, labels, options, weight


def classifier(head=None, cls=L01Classifier, **options):
    return cls(backbone(), SpyHead() if head is None else head, **{"lr": 0.05, **options})


def softmax_model(package=pl, dropout=0.0):
    """Somebody else's model, which knows nothing of torchl01."""

    class Softmax(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.backbone = backbone(dropout)
            self.output = nn.Linear(WIDTH, CLASSES)

        def training_step(self, batch, batch_idx):
            return nn.functional.cross_entropy(self.output(self.backbone(batch[0])), batch[1])

        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            pass

        def test_step(self, batch, batch_idx):
            pass

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    return Softmax()


def samples_of(rows):
    """A decorator under which a refit's sample may have so few rows."""
    return mock.patch.multiple("torchl01.lightning.features", _MIN_ROWS=rows, _MIN_ROWS_PER_CLASS=1)


def trainer(*callbacks, package=pl, **options):
    quiet = {
        "accelerator": "cpu",
        "max_epochs": 2,
        "logger": False,
        "enable_checkpointing": any(isinstance(c, package.callbacks.Checkpoint) for c in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    return package.Trainer(callbacks=list(callbacks), **{**quiet, **options})


def run_with(train, *callbacks, **options):
    """The weights that a model ends with, and its steps, when it is validated in mid-epoch."""
    model = softmax_model(dropout=0.5)
    runner = trainer(*callbacks, **{"val_check_interval": 2, **options})
    runner.fit(model, train, held_out())
    return model.state_dict() | {"steps": runner.global_step}


def features_of(network, inputs=None):
    """Eval-mode features of the training rows, leaving `network` as it is."""
    with torch.no_grad():
        return copy.deepcopy(network).eval()(blobs()[0] if inputs is None else inputs)


def assert_fitted_on(head, network):
    """The head's present weights came from a fit to this network's present features."""
    assert torch.equal(head.weight, head.fits[-1].weight)
    torch.testing.assert_close(head.fits[-1].features, features_of(network))


def assert_same_state(first, second):
    assert first.keys() == second.keys()
    for key, value in first.items():
        same = torch.equal(value, second[key]) if torch.is_tensor(value) else value == second[key]
        assert same, key
