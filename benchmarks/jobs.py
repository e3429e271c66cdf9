"""Every benchmark that has a table in the docs: its command, its data, and the code it measures."""

import ast
import hashlib
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]

SOLVER = ("linalg", "data", "kernels.py", "solver")
HEADS = (*SOLVER, "noise", "audit", "heads")
TRAINING = (*HEADS, "training", "lightning")
REVIEWS = (*HEADS, "cli/fitter.py", "cli/spot_checks.py", "cli/assessment.py")
EVERYTHING = (".",)


@dataclass(frozen=True)
class Job:
    command: str
    """What follows `python -m benchmarks.`. `__main__.py` replaces its words in capitals."""
    features: str = ""
    """The sets whose features it reads, with spaces between."""
    measures: tuple[str, ...] = HEADS
    """The paths below `torchl01/` on which its figures depend."""

    def fingerprint(self) -> str:
        """Hash the measured code, ignoring its comments, docstrings and layout."""
        digest = hashlib.sha256()
        for name in self.measures:
            path = ROOT / "torchl01" / name
            for file in sorted(path.rglob("*.py")) if path.is_dir() else [path]:
                tree = ast.parse(file.read_text(encoding="utf-8"))
                digest.update(ast.unparse(_WithoutDocstrings().visit(tree)).encode())
        return digest.hexdigest()[:8]


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


def _training(table: str) -> Job:
    return Job(f"training {table} --source SOURCE --cache RUNS", measures=TRAINING)


_PATTERNED = "music trec hausa yoruba"
_SMALL = "banking cifar50 trec cifar"
_KNOWN = f"{_PATTERNED} stance babe cifar"
_REVIEWED = "cifar trec music"

JOBS = {
    "accuracy-linear": Job(
        "accuracy linear --features FEATURES --plot docs/images/noise.png", "cifar banking fashion"
    ),
    "accuracy-patterns": Job("accuracy patterns --features FEATURES", f"{_PATTERNED} stance babe"),
    "accuracy-tails": Job("accuracy tails --features FEATURES", "cifar fashion"),
    "accuracy-imbalance": Job("accuracy imbalance --features FEATURES", "fashion"),
    "clean": Job("clean --features FEATURES --data SOURCE", f"{_SMALL} fashion stance babe"),
    "copies": Job("copies --features FEATURES", "cifar"),
    "accuracy-kernel": Job("accuracy kernel --features FEATURES", "cifar cifar50"),
    "tags": Job("tags --features FEATURES", "goemotions cifar50 cifar banking"),
    "tabular": Job("tabular --data SOURCE", measures=(*HEADS, "sklearn.py")),
    "speed-races": Job("speed races --features FEATURES", "cifar cifar50 banking fashion"),
    "speed-heads": Job("speed heads --features FEATURES", "fashion"),
    "speed-tall": Job("speed tall"),
    "speed-growth": Job("speed growth"),
    "speed-warm": Job("speed warm --features FEATURES", "fashion"),
    "launches": Job("launches --features FEATURES", "fashion"),
    "routes": Job("routes --features FEATURES", "banking fashion"),
    "objective": Job("objective --data SOURCE"),
    "batch": Job("batch --features FEATURES --data SOURCE", "cifar50", SOLVER),
    "batch-uses": Job("batch_uses --features FEATURES --data SOURCE", "cifar50", SOLVER),
    "sparse": Job("sparse"),
    "training-small": Job("training small --source FEATURES --cache RUNS", _SMALL, TRAINING),
    "training-scratch50": _training("scratch50"),
    "training-pretrained50": _training("pretrained50"),
    "training-scratch": _training("scratch"),
    "training-long": _training("long"),
    "training-pretrained": _training("pretrained"),
    "training-fashion": _training("fashion"),
    "training-resnet": _training("resnet"),
    "training-time": Job("training time --source SOURCE --seeds 2", measures=TRAINING),
    "training-small-time": Job("training small_time --source FEATURES", _SMALL, TRAINING),
    "demo": Job("demo", measures=(*TRAINING, "cli/demo.py")),
    "audit": Job(
        "audit --features FEATURES --plot docs/images/audit.png",
        f"cifar banking fashion {_PATTERNED}",
    ),
    "review-counts": Job("review counts --features FEATURES", _REVIEWED, REVIEWS),
    "review-rounds": Job("review rounds --features FEATURES", _REVIEWED),
    "review-accuracy": Job("review accuracy --features FEATURES --draws 100", _REVIEWED, REVIEWS),
    "knowledge-checked": Job("knowledge checked --features FEATURES", _KNOWN),
    "knowledge-next": Job("knowledge next --features FEATURES", _KNOWN),
    "knowledge-votes": Job("annotators --features FEATURES --data SOURCE", "music trec babe cifar"),
    "knowledge-unlabelled": Job(
        "knowledge unlabelled --features FEATURES", f"{_KNOWN} cifar50 banking"
    ),
    "knowledge-time": Job("knowledge time --features FEATURES", "trec cifar", REVIEWS),
    "command": Job("command --source SOURCE", measures=EVERYTHING),
    "command-fine-tune": Job("command --source SOURCE --fine_tune", measures=EVERYTHING),
    "framing": Job("framing --source SOURCE", measures=(*HEADS, "backbones")),
    "reading": Job("reading", measures=("files",)),
    "kernels": Job("kernels --features FEATURES --data SOURCE", "fashion cifar50"),
    "distributed": Job("distributed --features FEATURES", "fashion"),
    "papers": Job(
        "papers --data SOURCE --splits 2 --parts synthetic linear flips kernel untuned",
        measures=(*HEADS, "sklearn.py"),
    ),
    "papers-mkl": Job("papers --data SOURCE --parts mkl", measures=(*HEADS, "sklearn.py")),
    "papers-printed": Job("papers --data SOURCE --splits 2 --parts printed", measures=SOLVER),
}
