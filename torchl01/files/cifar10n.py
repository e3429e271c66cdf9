"""CIFAR-10N: the labels that people gave to CIFAR-10's training images.

From Wei et al., "Learning with Noisy Labels Revisited", under CC BY-NC 4.0.
"""

from pathlib import Path

import torch
from torch import Tensor

from torchl01.files.archives import read_arrays

FILE = "CIFAR-10_human.pt"
URL = f"https://raw.githubusercontent.com/UCSC-REAL/cifar-10-100n/main/data/{FILE}"

_KEYS = {
    "clean": "clean_label",
    "aggregate": "aggre_label",
    "single": "random_label1",
    "worst": "worse_label",
}


def read_labels(path: Path) -> dict[str, Tensor]:
    """Return each set of labels."""
    try:
        published = read_arrays(path)
        return {name: torch.as_tensor(published[key]).long() for name, key in _KEYS.items()}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not CIFAR-10N's label file: fetch it from {URL}") from error
