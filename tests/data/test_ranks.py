"""What a process group must be able to carry. The backends' answers are mocked: there is no GPU."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist

from tests.helpers import blobs
from torchl01 import L01SVMHead
from torchl01.data.ranks import Ranks


def group_of(config):
    return mock.patch.multiple(
        dist, get_world_size=lambda _: 2, get_rank=lambda _: 1, get_backend_config=lambda _: config
    )


def test_cpu_features_ask_for_a_gloo_group_before_any_collective():
    with group_of("cuda:nccl"), pytest.raises(ValueError, match=r"new_group\(backend='gloo'\)"):
        L01SVMHead(6, 3).fit(*blobs(), process_group=object())


def test_nccl_asks_for_the_current_device_to_be_the_features(monkeypatch):
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    with group_of("cuda:nccl"):
        Ranks(object()).check_device(torch.device("cuda:0"))
        with pytest.raises(ValueError, match=r"torch.cuda.set_device\(1\)"):
            Ranks(object()).check_device(torch.device("cuda:1"))
    with group_of("cpu:gloo,cuda:nccl"):
        Ranks(object()).check_device(torch.device("cuda:1"))
