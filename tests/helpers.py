"""Small seeded data sets, and the devices and heads that tests are run for."""

import csv
from unittest import mock

import pytest
import torch

from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, certify

NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
DEVICES = ["cpu", pytest.param("cuda", marks=NO_CUDA)]


class HardMarginHead(L01SVMHead):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **{"ridge": 0, **options})


HEADS = [L01SVMHead, HardMarginHead, L01KernelHead, L01MKLHead]


def blobs(rows=90, columns=6, classes=3, spread=2.0, seed=0):
    """Gaussian classes. Their centres depend on the shape alone, so another seed is a test set."""
    centres = torch.randn(classes, columns, generator=torch.Generator().manual_seed(1234))
    labels = torch.arange(rows) % classes
    noise = torch.randn(rows, columns, generator=torch.Generator().manual_seed(seed))
    return spread * centres[labels] + noise, labels


def flipped(labels, rate, seed=0):
    """The labels with a share moved to the next class, and which ones those are."""
    wrong = torch.rand(len(labels), generator=torch.Generator().manual_seed(seed + 99)) < rate
    return torch.where(wrong, (labels + 1) % (labels.max() + 1), labels), wrong


def tagged(rows=600, columns=12, tags=5, spread=1.5, seed=0):
    """Rows that are noise plus a direction for each of their tags. Another seed is a test set."""
    directions = torch.randn(tags, columns, generator=torch.Generator().manual_seed(1234))
    generator = torch.Generator().manual_seed(seed)
    labels = torch.rand(rows, tags, generator=generator) < torch.linspace(0.3, 0.1, tags)
    noise = torch.randn(rows, columns, generator=generator)
    return spread * labels.float() @ directions + noise, labels


def accuracy(head, features, labels):
    return (head.predict(features) == labels).float().mean().item()


def certificate_of(result, x, y, **options):
    """What `certify` says of a result's parts, given one by one."""
    scale = 1 if result.column_scale is None else result.column_scale
    point = (result.weight / scale, result.bias, result.multipliers, result.C)
    kernel = {"kernel": result.kernel, "kernel_weights": result.kernel_weights}
    options = {"costs": result.costs, **options}
    return certify(x * scale, y, *point, ridge=result.ridge, **kernel, **options)


def read_csv(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def spying_on(owner, name):
    """A context that counts the calls of a function or method, and lets them through."""
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))
