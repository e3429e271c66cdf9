"""Choosing C, and a point on the path, from held-out training rows."""
from typing import NamedTuple
from torchl01.solver.inputs import check_positive

class Search(NamedTuple):
    costs: tuple[float, ...] | None
    folds: int
    along_path: bool

def check_costs(costs):
    return None if costs is None else tuple(check_positive(c, "C") for c in costs)
