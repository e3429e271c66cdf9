"""Draw a kernel head's boundary, margins and path, with 10% of the labels wrong.

The pictures go to the folder named by the first argument, or to the current one.
"""

import sys
from pathlib import Path

from sklearn.datasets import make_moons

from torchl01 import L01KernelHead
from torchl01.plots import plot_boundary, plot_margins, plot_path
from torchl01.vision.noise import flip_labels

points, labels = make_moons(400, noise=0.15, random_state=0)
noisy = flip_labels(labels, num_classes=2, kind="uniform", rate=0.1, seed=0)
head = L01KernelHead(in_features=2, num_classes=2).fit(points, noisy)

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
figures = {
    "boundary": plot_boundary(head, points, noisy),
    "margins": plot_margins(head, points, noisy),
    "path": plot_path(head.result),
}
for name, figure in figures.items():
    figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"wrote {folder / name}.png")
