"""Clean labels of kinds that a model of noise could take for wrong ones."""

from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from benchmarks import clean
from tests.helpers import accuracy, blobs, flipped
from torchl01 import L01SVMHead, audit_labels
from torchl01.audit.audit import likely_errors


def faint_stars(rng):
    y = rng.integers(5, size=3300)
    return clean.Task(rng.normal(size=(3300, 40)) + np.outer(0.6 * y, np.eye(40)[0]), y, 300)


def one_telling_category(rng):
    x = np.c_[rng.random(4000) < 0.4, rng.normal(size=(4000, 4))]
    return clean.Task(x, rng.random(4000) < np.where(x[:, 0], 0.8, 0.2), 1000)


KINDS = {
    "ordered": partial(clean.ordered, 8, 1500, 10, 0.1),
    "other": partial(clean.with_other, 6, 0.5, 1.5),
    "broad other": partial(clean.with_other, 4, 0.3, 2.5),
    "two clusters": partial(clean.clustered, 3),
    "heavy weights": partial(clean.weighted, lambda rng: rng.zipf(1.8, 2000).astype(float)),
    "overlap": faint_stars,
    "a category": one_telling_category,
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_head_keeps_up_is_not_too_sure_and_accuses_few_labels(kind):
    task = KINDS[kind](np.random.default_rng(0))
    rival, ours, right_when_sure = clean.accuracies(task)
    assert ours > rival - 3
    assert len(right_when_sure) < 50 or right_when_sure.mean() > 0.95
    audit = audit_labels(task.x[: task.rows], task.y[: task.rows])
    assert len(likely_errors(audit)) < 0.1 * task.rows


@pytest.mark.parametrize(("ways", "shots"), [(2, 2), (2, 5), (5, 3)])
def test_a_few_shots_are_all_kept(ways, shots):
    test = blobs(1000, 64, ways, spread=0.35, seed=99)
    for seed in range(5):
        x, y = blobs(ways * shots, 64, ways, spread=0.35, seed=seed)
        head = L01SVMHead(64, ways).fit(x, y)
        assert head.selection.fit == "all rows kept" and not len(head.result.dropped)
        assert accuracy(head, *test) > LogisticRegression().fit(x, y).score(*test) - 0.08


def test_a_small_class_among_noisy_ones_is_kept():
    x, y = blobs(1000, 200, 5, spread=0.25)
    used = (y < 4) | (torch.arange(1000) < 25)
    x, y = x[used], y[used]
    y[y < 4] = flipped(y[y < 4], 0.2)[0]
    dropped = L01SVMHead(200, 5).fit(x, y).result.dropped
    assert len(dropped) > 100 and (y[dropped] < 4).all()


def test_noise_is_still_found_where_the_classes_are_not_linear():
    task = clean.clustered(3, np.random.default_rng(2))
    y, wrong = flipped(torch.from_numpy(task.y[:3000]), 0.3)
    assert wrong[audit_labels(task.x[:3000], y).index[:300]].float().mean() > 0.6
