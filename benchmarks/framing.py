"""Cropping, squashing and padding under DINOv2, by its class token or the mean patch too."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from benchmarks.measure import table
from benchmarks.sources import read_cifar50
from torchl01 import L01SVMHead
from torchl01.backbones import dinov2
from torchl01.backbones.extractor import Extractor, build_extractor
from torchl01.data.folds import assign_folds

_FRAMINGS = {"crop": (256, "center"), "squash": (224, "squash"), "pad": (224, "border")}
_CASES = (("square", "crop"), ("square", "squash"), *(("wide", name) for name in _FRAMINGS))
_FOLDS = 10


def widened(pictures: list[Image.Image]) -> list[Image.Image]:
    """Put each picture anywhere along a 16:9 ground, of another picture's blurred colours."""
    random, found = np.random.default_rng(0), []
    for picture in pictures:
        ground = pictures[random.integers(len(pictures))].resize((2, 2)).resize((57, 32))
        ground.paste(picture, (int(random.integers(57 - 32 + 1)), 0))
        found.append(ground)
    return found


@torch.no_grad()
def tokens(extractor: Extractor, pictures: list[Image.Image], framing: str) -> Tensor:
    """Return each picture's class token, and after it the mean of its patch tokens."""
    size, mode = _FRAMINGS[framing]
    prepare, found = replace(extractor.preprocess, resize_size=size, crop_mode=mode), []

    def keep(module: torch.nn.Module, inputs: object, output: Tensor) -> None:
        found.append(torch.cat([output[:, 0], output[:, 1:].mean(1)], 1))

    with extractor.network.get_submodule("encoder").register_forward_hook(keep):
        for start in range(0, len(pictures), 4):
            extractor.network(torch.stack(list(map(prepare, pictures[start : start + 4]))))
    return torch.cat(found)


def cross_validated(x: Tensor, labels: Tensor) -> str:
    folds, hits = assign_folds(labels, _FOLDS), 0
    for held in (folds == fold for fold in range(_FOLDS)):
        head = L01SVMHead(x.shape[1], int(labels.max()) + 1).fit(x[~held], labels[~held])
        hits += int((head.predict(x[held]) == labels[held]).sum())
    return f"{100 * hits / len(labels):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.framing", description=__doc__)
    parser.add_argument("--source", type=Path, required=True, help="folder of the public files")
    parser.add_argument("--rows", type=int, default=800)
    args = parser.parse_args()
    images, labels = read_cifar50(args.source, "train")
    chosen = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))[: args.rows]
    square = [Image.fromarray(each.permute(1, 2, 0).numpy()) for each in images[chosen]]
    pictures, rows = {"square": square, "wide": widened(square)}, []
    extractor = build_extractor(dinov2.NAME, "DEFAULT", {})
    extractor.network.eval()
    for shape, framing in _CASES:
        x = tokens(extractor, pictures[shape], framing)
        scores = (cross_validated(each, labels[chosen]) for each in (x[:, : x.shape[1] // 2], x))
        rows.append([shape, framing, *scores])
    table("Accuracy", ("images", "framing", "class token", "with the mean patch"), rows)


if __name__ == "__main__":
    main()
