"""What each release pickled whole: heads, audits, estimators and an optimizer in mid-fit."""

import lzma
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch

from tests.helpers import accuracy
from torchl01 import L01KernelHead, L01SVMHeadCV, compat


@pytest.fixture(params=[1, 2, 3, 4, 5, 6, 7])
def saved(request):
    path = Path(__file__).parent / f"pickles_format_{request.param}.xz"
    return pickle.loads(lzma.decompress(path.read_bytes())) | {"format": request.param}


def test_heads_score_and_audit_as_they_did_and_fit_again(saved):
    x, y = saved["x"], saved["y"]
    for name, (head, scores, audit) in saved["heads"].items():
        torch.testing.assert_close(head(x), scores)
        # Up to format 4, L01SVMHeadCV had no certificate.
        uncertified = saved["format"] <= 4 and isinstance(head, L01SVMHeadCV)
        assert head.result.status == ("early_stopped" if uncertified else "certified"), name
        assert head.noise_matrix is None or head.noise_matrix.shape == (3, 3)
        assert head.audit(x, y).index.tolist() == [row["index"] for row in audit[:]]
        assert accuracy(head.fit(x, y), x, y) > 0.7


def test_estimators_predict_as_they_did_and_fit_again(saved):
    x = saved["x"].numpy()
    for estimator, labels in saved["estimators"]:
        assert estimator.predict(x).tolist() == labels.tolist()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "this model is uncalibrated")
            likeliest = estimator.classes_[estimator.predict_proba(x).argmax(1)]
        assert likeliest.tolist() == labels.tolist()
        assert len(estimator.audit(x[1:], labels[1:])) == 0
        assert estimator.fit(x, labels).score(x, labels) > 0.9


@pytest.mark.parametrize("saved", [5, 6, 7], indirect=True)
def test_an_estimator_still_knows_its_training_rows(saved):
    estimator, _ = saved["estimators"][0]
    audit = estimator.audit(saved["x"].numpy(), estimator.classes_[saved["y"]])
    assert audit.error_probability is not None


def test_a_ridge_of_0_keeps_its_meaning(saved):
    for name, (head, _, _) in saved["heads"].items():
        searched = head.selection is not None and saved["format"] < 7
        assert not searched or head.ridge is None, name
    for estimator, _ in saved["estimators"]:
        assert estimator.ridge == estimator.head_.ridge


def test_an_optimizer_resumes_to_a_certificate(saved):
    optimizer = saved["optimizer"]
    optimizer.step(saved["x"], saved["y"])
    assert optimizer.head.result.n_iter == 4
    while not optimizer.done:
        optimizer.step(saved["x"], saved["y"])
    assert optimizer.status == "certified"


@pytest.mark.parametrize("saved", [3], indirect=True)
def test_an_averaged_model_still_follows_a_kernel_head(saved):
    x, average = saved["x"], saved["average"]
    head = L01KernelHead(x.shape[1], 3).fit(x, saved["y"])
    average.update_parameters(head)
    assert torch.equal(average.module.predict(x), head.predict(x))


def test_every_old_path_imports_in_a_process_that_has_not_yet_seen_torchl01():
    names = [(module, name) for module, moved in compat._MOVED.items() for name in moved]
    code = "; ".join(f"from torchl01.{module} import {name}" for module, name in names)
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
