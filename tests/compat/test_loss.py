"""`L01Loss` as each format saved it. Format 1's state dict is tested with the loss."""

import pickle
from pathlib import Path

import torch

from tests.helpers import blobs
from torchl01 import L01Loss, L01SVMHead

HERE = Path(__file__).parent


def test_a_loss_that_was_pickled_without_a_run_gets_one():
    loss = pickle.loads((HERE / "loss_format_1.pickle").read_bytes())
    assert loss.head.training_run is loss.run and loss.run.trained
    assert loss.head.fit(*blobs(30, 4)).last_fit.layer_noise is not None


def test_a_state_with_a_run_gives_back_its_history():
    loss = L01Loss(L01SVMHead(4, 3))
    loss.load_state_dict(torch.load(HERE / "loss_with_run_1.pt", weights_only=True))
    recalled = loss.run.history.recall(torch.arange(30), blobs(30, 4)[1], 1.0)
    assert loss.run.trained and loss.run.maturity > 0 and (recalled[:, 0] > 0).float().mean() > 0.9
