"""Each paper's Algorithm 1, as printed: in float64, at a fixed σ, on the features as given."""

from torchl01.solver.paper.driver import solve

__all__ = ["solve"]
