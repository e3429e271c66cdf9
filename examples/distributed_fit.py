"""Fit one head on rows that are spread over processes.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed_fit.py
"""

import torch
import torch.distributed as dist

from torchl01 import L01SVMHead

dist.init_process_group("gloo")

# Each rank makes, or loads, only its own rows.
torch.manual_seed(dist.get_rank())
labels = torch.randint(5, (4000,))
features = torch.randn(4000, 32) + 4 * torch.eye(32)[labels]

head = L01SVMHead(32, 5).fit(features, labels, process_group=dist.group.WORLD)
accuracy = (head.predict(features) == labels).float().mean()
print(
    f"rank {dist.get_rank()}: {head.result.status}, objective {head.result.objective:.3f}, "
    f"{accuracy:.1%} of its own rows right"
)
dist.destroy_process_group()
