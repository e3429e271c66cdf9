"""Give each layer of a CNN its own kernel, and let a multiple-kernel head weigh them."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchl01 import L01MKLHead
from torchl01.kernels import Columns

torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
labels = torch.tensor(digits.target)
train, test = torch.randperm(len(labels)).split([500, len(labels) - 500])

stages = {
    "conv 1": nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.MaxPool2d(2)),
    "conv 2": nn.Sequential(nn.Conv2d(8, 32, 2), nn.ReLU()),
    "pooled": nn.AdaptiveAvgPool2d(1),
}
layers, flowing = {}, images
with torch.no_grad():
    for name, stage in stages.items():
        flowing = stage(flowing)
        layers[name] = flowing.flatten(1)
layers["noise"] = torch.randn(len(labels), 32)

kernels, start = [], 0
for layer in layers.values():
    kernels.append(Columns("rbf", start, start + layer.shape[1]))
    start += layer.shape[1]
features = torch.cat(list(layers.values()), 1)

head = L01MKLHead(start, 10, kernels).fit(features[train], labels[train])
for name, weight in zip(layers, head.kernel_weights, strict=True):
    print(f"{name:7} {weight:.2f}")
print(f"test accuracy {(head.predict(features[test]) == labels[test]).float().mean():.1%}")
