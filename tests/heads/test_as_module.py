"""A head acts as other modules do."""

import copy

import pytest
import torch
from torch import nn

from tests.helpers import HEADS, blobs
from torchl01 import L01SVMHead


@pytest.mark.parametrize("kind", HEADS)
def test_the_record_of_a_fit_moves_with_the_head(kind):
    head = kind(6, 3).fit(*blobs()).to("meta")
    result = head.result
    assert all(each.is_meta for each in (head.noise_matrix, result.weight, result.costs))


def test_a_copy_hooks_no_other_module():
    copy.deepcopy(L01SVMHead(6, 3).fit(*blobs()))
    registries = vars(nn.modules.module).items()
    assert not any(hooks for name, hooks in registries if name.endswith("registration_hooks"))


class Probabilities(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, features):
        return self.head.predict_proba(features)


@pytest.mark.parametrize("kind", HEADS)
def test_probabilities_export(kind):
    x, y = blobs()
    model = Probabilities(kind(6, 3).fit(x, y))
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(model, (x[:8],), dynamic_shapes=shapes)
    torch.testing.assert_close(program.module()(x[:5]), model(x[:5]))
