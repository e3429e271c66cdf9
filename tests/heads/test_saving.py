import io
from pathlib import Path

import pytest
import torch

from tests.helpers import HEADS, blobs
from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, L01SVMHeadCV
from torchl01.kernels import Columns

SAMPLES = Path(__file__).parent
MAKERS = {
    "linear": lambda: L01SVMHead(6, 2),
    "cv": lambda: L01SVMHeadCV(6, 2),
    "kernel": lambda: L01KernelHead(6, 2),
    "mkl": lambda: L01MKLHead(6, 2, ["poly", "sigmoid", "linear", Columns("rbf", 0, 3)]),
}


def reloaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("name", MAKERS)
def test_a_strict_load_into_a_fresh_model_restores_everything(name):
    x, y = blobs(classes=2, spread=0.8)
    head = MAKERS[name]().fit(x, (2 * y - 1).float()).calibrate(x, y)
    fresh = torch.nn.Sequential(MAKERS[name]())
    fresh.load_state_dict(reloaded(torch.nn.Sequential(head).state_dict()))
    assert torch.equal(fresh(x), head(x))
    torch.testing.assert_close(fresh[0].predict(x), head.predict(x))
    assert torch.equal(fresh[0].predict_proba(x), head.predict_proba(x))


@pytest.mark.parametrize("name", MAKERS)
def test_format_1_still_opens(name):
    sample = torch.load(SAMPLES / "format_1.pt", weights_only=True)
    head = MAKERS[name]()
    head.load_state_dict(sample[name]["state"])
    torch.testing.assert_close(head.predict_proba(sample["x"]), sample[name]["probabilities"])
    torch.testing.assert_close(head.predict(sample["x"]), sample[name]["labels"])


@pytest.mark.parametrize("kind", HEADS)
def test_an_unfitted_state_unfits_a_head(kind):
    head = kind(6, 3).fit(*blobs())
    head.load_state_dict(kind(6, 3).state_dict())
    assert not head.is_fitted
    assert head.result is None


@pytest.mark.parametrize("kind", HEADS)
def test_a_state_that_cannot_load_says_why_and_changes_nothing(kind):
    x, y = blobs()
    head = kind(6, 3).fit(x, y)
    scores, good = head(x), head.state_dict()
    other = L01KernelHead if issubclass(kind, L01SVMHead) else L01SVMHead
    for state, message in [
        ({key: value for key, value in good.items() if key != "bias"}, "truncated: bias missing"),
        ({**good, "_extra_state": good["_extra_state"][:3]}, "damaged or truncated"),
        ({**good, "_extra_state": torch.tensor([2, 0])}, "format 2, newer"),
        (torch.nn.Linear(6, 3).state_dict(), "not saved by a torchl01 head"),
        (other(6, 3).state_dict(), "it was saved by a (linear|kernel) head"),
        (kind(5, 3).state_dict(), "shape"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            head.load_state_dict(state)
    assert torch.equal(head(x), scores)


@pytest.mark.parametrize(
    ("saved", "asked"), [("poly", "rbf"), ("linear", "rbf"), ("rbf", "linear")]
)
def test_a_state_of_another_kernel_is_refused(saved, asked):
    state = L01KernelHead(6, 3, saved).fit(*blobs()).state_dict()
    with pytest.raises(RuntimeError, match="another kernel"):
        L01KernelHead(6, 3, asked).load_state_dict(state)
