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
    "dinov2_small_patches, the default": [],
    "dinov2_small_patches at 112 pixels": ["--image_size=112"],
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


def fit_and_test(folder: Path, *options: str) -> tuple[str, str]:
    """Return the test accuracy, and the seconds of the fit."""
    _, seconds = run(folder, "fit", "photos", "--output=model.ckpt", *options)
    printed, _ = run(folder, "test", "new", "--ckpt_path=model.ckpt")
    (accuracy,) = re.findall(r"([\d.]+)% of", printed)
    return accuracy, f"{seconds:.0f}"


def fine_tuning_row(folder: Path, name: str = "timm/resnet18.a1_in1k") -> list[str]:
    frozen, _ = fit_and_test(folder, *_BACKBONES[name])
    return [name, frozen, *fit_and_test(folder, "--epochs=5", *_BACKBONES[name])]


def rows(folder: Path, wrong: set[int]) -> Iterator[list[object]]:
    for name, options in _BACKBONES.items():
        audit = ["audit", "photos", "--output=audit.csv", "--plain_csv", *options]
        seconds = [f"{run(folder, *audit)[1]:.0f}" for _ in range(2)]
        with (folder / "audit.csv").open(newline="") as file:
            hits = [int(Path(row["file"]).stem) in wrong for row in csv.DictReader(file)]
        accuracy, _ = fit_and_test(folder, *options)
        yield [name, sum(hits[:_FIRST]), len(hits), sum(hits), accuracy, *seconds]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.command", description=__doc__)
    parser.add_argument("--source", type=Path, required=True, help="folder of the public files")
    parser.add_argument("--fine_tune", action="store_true", help="compare --epochs 5 with none")
    args = parser.parse_args()
    columns = ("backbone", f"wrong among the first {_FIRST}", "listed", "wrong among those")
    with tempfile.TemporaryDirectory() as folder:
        wrong = write_folders(args.source, Path(folder))
        print(f"Of {_ROWS} images, {len(wrong)} are misfiled")
        if args.fine_tune:
            columns = ("backbone", "frozen, %", "fine-tuned, %", "s")
            table("Fine-tuning", columns, [fine_tuning_row(Path(folder))])
            return
        columns = (*columns, "test accuracy, %", "first audit, s", "second, s")
        table("Backbones", columns, rows(Path(folder), wrong))


if __name__ == "__main__":
    main()
