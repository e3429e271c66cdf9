"""`torchl01 audit` and `torchl01 fit` on a folder of CIFAR-10 images with people's labels."""

import argparse
import csv
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from PIL import Image

from benchmarks.measure import table
from benchmarks.sources import read_cifar

_ROWS, _TEST_ROWS, _FIRST = 2000, 1000, 100
_BACKBONES = {
    "dinov2_small, the default": [],
    "dinov2_small at 112 pixels": ["--image_size=112"],
    "timm/resnet18.a1_in1k": ["--backbone=timm/resnet18.a1_in1k"],
}


def write_folders(source: Path, folder: Path) -> set[int]:
    """Sort the images by their labels, and return the numbers of those that are misfiled."""
    for split, name, count, key in (
        ("test", "new", _TEST_ROWS, "y"),
        ("train", "photos", _ROWS, "single"),
    ):
        images, labels = read_cifar(source, split)
        for number, label in enumerate(labels[key][:count].tolist()):
            (inside := folder / name / str(label)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(images[number].permute(1, 2, 0).numpy()).save(inside / f"{number}.png")
    return set((labels["single"] != labels["y"])[:_ROWS].nonzero()[:, 0].tolist())


def run(folder: Path, *arguments: str) -> tuple[str, float]:
    environment = os.environ | {"TORCHL01_CACHE": str(folder / "cache")}
    command, start = [sys.executable, "-m", "torchl01", *arguments], time.perf_counter()
    printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    return printed, time.perf_counter() - start


def rows(folder: Path, wrong: set[int]) -> Iterator[list[object]]:
    for name, options in _BACKBONES.items():
        audit = ["audit", "photos", "--output=audit.csv", "--plain_csv", *options]
        seconds = [f"{run(folder, *audit)[1]:.0f}" for _ in range(2)]
        with (folder / "audit.csv").open(newline="") as file:
            hits = [int(Path(row["file"]).stem) in wrong for row in csv.DictReader(file)]
        run(folder, "fit", "photos", "--output=model.ckpt", *options)
        (accuracy,) = re.findall(
            r"([\d.]+)% of", run(folder, "test", "new", "--ckpt_path=model.ckpt")[0]
        )
        yield [name, sum(hits[:_FIRST]), len(hits), sum(hits), accuracy, *seconds]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.command", description=__doc__)
    parser.add_argument("--source", type=Path, required=True, help="folder of the public files")
    source = parser.parse_args().source
    columns = ("backbone", f"wrong among the first {_FIRST}", "listed", "wrong among those")
    with tempfile.TemporaryDirectory() as folder:
        wrong = write_folders(source, Path(folder))
        table(
            f"{_ROWS} images, of which {len(wrong)} are misfiled",
            (*columns, "test accuracy, %", "first audit, s", "second, s"),
            rows(Path(folder), wrong),
        )


if __name__ == "__main__":
    main()
