"""The optimizer's state in mid-fit, as each format saved it."""

import pickle
from pathlib import Path

import pytest
import torch

from tests.test_optim import finish
from torchl01 import L01SVMHead
from torchl01.optim import L01ADMM


@pytest.mark.parametrize(
    ("version", "steps"), [(1, 8), (2, 3), (3, 3), (4, 3), (5, 3), (6, 2), (7, 2)]
)
def test_every_format_still_resumes(version, steps):
    sample = torch.load(Path(__file__).parent / f"optimizer_format_{version}.pt", weights_only=True)
    optimizer = L01ADMM(L01SVMHead(6, 3))
    optimizer.load_state_dict(sample["state"])
    with pytest.raises(ValueError, match="same rows"):
        optimizer.step(2 * sample["x"], sample["y"])
    optimizer.step(sample["x"], sample["y"])
    assert optimizer.head.result.n_iter == steps + 1
    finish(optimizer, sample["x"], sample["y"])
    assert optimizer.status == "certified"


def test_a_pickled_optimizer_of_an_older_format_resumes():
    sample = torch.load(Path(__file__).parent / "optimizer_format_2.pt", weights_only=True)
    old = L01ADMM(L01SVMHead(6, 3))
    old._saved = sample["state"]["solver"]
    optimizer = pickle.loads(pickle.dumps(old))
    finish(optimizer, sample["x"], sample["y"])
    assert optimizer.status == "certified"
