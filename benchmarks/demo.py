"""`torchl01 demo` with clean and with wrong labels, over three seeds on one thread."""

import os
import re
import subprocess
import sys

from benchmarks.measure import table


def _row(labels: str, noise: float) -> list[str]:
    command = [sys.executable, "-m", "torchl01", "demo", "--seeds=3", f"--noise={noise}"]
    printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True)
    accuracies = dict(re.findall(r"^  (\S.*?) +([\d.]+)%", printed, re.MULTILINE))
    return [labels, accuracies["0/1 SVM head"], accuracies["cross-entropy"]]


def main() -> None:
    rows = [_row("clean", 0.0), _row("30% pair", 0.3)]
    table("Accuracy", ("labels", "0/1 head", "cross-entropy"), rows)


if __name__ == "__main__":
    main()
