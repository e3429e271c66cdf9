"""The backbones that the training benchmarks use, each with its width."""

from collections.abc import Callable

import torchvision
from torch import Tensor, nn

from benchmarks.extract_features import pretrained

Backbone = tuple[nn.Module, int]


def small() -> Backbone:
    def stage(inputs: int, outputs: int) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
        return [convolution, nn.MaxPool2d(2), nn.BatchNorm2d(outputs), nn.ReLU()]

    top = [nn.Flatten(), nn.Linear(32 * 49, 128), nn.BatchNorm1d(128), nn.ReLU()]
    return nn.Sequential(*stage(1, 16), *stage(16, 32), *top), 128


def resnet18() -> Backbone:
    network = torchvision.models.resnet18()
    network.conv1, network.fc = nn.Conv2d(1, 64, 7, 2, 3, bias=False), nn.Identity()
    return network, 512


def four_convolutions() -> Backbone:
    layers: list[nn.Module] = []
    for inputs, outputs in (3, 32), (32, 64), (64, 128), (128, 128):
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)]
    return nn.Sequential(*layers[:-1], nn.AdaptiveAvgPool2d(1), nn.Flatten()), 128


class _EfficientNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = pretrained().train()
        del self.network._fc
        for layer in self.network.modules():
            if isinstance(layer, nn.BatchNorm2d):
                layer.momentum = 0.1

    def forward(self, images: Tensor) -> Tensor:
        images = nn.functional.interpolate(images, size=64, mode="bilinear")
        return self.network.extract_features(images).mean((2, 3))


def efficientnet() -> Backbone:
    return _EfficientNet(), 1280


def one_hidden_layer(columns: int) -> Backbone:
    return nn.Sequential(nn.Linear(columns, 256), nn.BatchNorm1d(256), nn.ReLU()), 256


BACKBONES: dict[str, Callable[[], Backbone]] = {
    each.__name__: each for each in (small, resnet18, four_convolutions, efficientnet)
}
