"""Algorithm 1 of Shi and Zhu, "An ADMM Solver for the MKL-L0/1-SVM", with ρ1 = ρ2 = ρ3.

Each f_l is held as its values at the rows, by Lemma 1. One eigendecomposition of each kernel
matrix serves every solve of (42), and gives ‖f_l‖² without the inverse that the lemma names.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchl01.solver.paper.iterate import Iterate, majority, split

MAX_ITER = 1000
_NEWTON_STEPS = 8


def positive_root(p: Tensor, q: Tensor) -> Tensor:
    """The one positive root of d³ + p·d² = q, for q ≥ 0; or 0 if there is none.

    Newton's method starts above the root and within twice it, where the cubic is convex.
    """
    d = torch.where(p > 0, torch.minimum(q ** (1 / 3), (q / p).sqrt()), q ** (1 / 3) - p)
    for _ in range(_NEWTON_STEPS):
        d = d - (d * d * (d + p) - q) / (d * (3 * d + 2 * p))
    return torch.where(q == 0, (-p).clamp_min(0), d)


def iterates(
    matrices: Iterable[Tensor], L: int, y: Tensor, C: float, rho: float
) -> Iterator[Iterate]:
    """The start and every iterate after it, for `L` kernel matrices and float64 labels -1/+1."""
    m = len(y)
    spectra, bases = y.new_empty(L, m), y.new_empty(L, m, m)
    for index, K in enumerate(matrices):
        spectra[index], bases[index] = torch.linalg.eigh(K)
    spectra.clamp_min_(0)

    def rotate(vectors: Tensor) -> Tensor:
        return (vectors[:, None] @ bases)[:, 0]

    def restore(coordinates: Tensor) -> Tensor:
        return (coordinates[:, None] @ bases.mT)[:, 0]

    # Section VI(b)
    u, lam, f, b = y.new_zeros(m), y.new_zeros(m), y.new_zeros(L, m), majority(y)
    d, z, theta, alpha = y.new_full((L,), 1 / L), y.new_zeros(L), y.new_zeros(L), y.new_zeros(())
    c, values, mixture, T = lam, lam, d, lam != 0
    criteria: dict[str, float] = {}
    figures: dict[str, float] = {}
    while True:
        yield Iterate(
            weight=c,
            bias=b,
            multipliers=lam,
            margins=y * (values + b),
            squared_norm=c @ values,
            working=T,
            criteria=criteria,
            figures=figures,
            mixture=mixture,
        )
        before = (u, f, b, z, d, theta, alpha, lam)
        u, T = split(1 - y * (f.sum(0) + b) - lam / rho, C, rho)  # (37) to (39)

        others = f.sum(0) - f
        right = -rho * y * (u + y * others + b * y - 1 + lam / rho)
        coefficients = d[:, None] * rotate(right) / (1 + rho * d[:, None] * spectra)
        f = restore(spectra * coefficients)  # (42); 0 where d is 0
        norms = (spectra * coefficients.square()).sum(1)
        b = (y @ (1 - u - lam / rho) - f.sum()) / m  # (45)

        S = d + theta / rho > 0  # (47)
        z = torch.where(S, d + theta / rho, 0.0)  # (48)
        slope = theta - rho * z + alpha + rho * (d.sum() - d - 1)
        d = torch.where(S, positive_root(slope / (2 * rho), norms / (4 * rho)), 0.0)  # (50)

        theta = torch.where(S, theta + rho * (d - z), theta)  # (51)
        alpha = alpha + rho * (d.sum() - 1)  # (35)
        r = u + y * (f.sum(0) + b) - 1
        lam = torch.where(T, lam + rho * r, 0.0)  # (52)

        after = (u, f, b, z, d, theta, alpha, lam)
        changes = [float((new - old).norm()) for new, old in zip(after, before, strict=True)]
        criteria = {f"beta{number}": change for number, change in enumerate(changes, 1)}  # (54)

        # Section VI(c) predicts by (22f), from λ and d. Moving Σd into the coefficients leaves
        # that function as it is, and puts d on the simplex.
        total = d.sum()
        c, mixture = -lam * y * total, torch.where(total > 0, d / total, 1 / L)
        values = mixture @ restore(spectra * rotate(c.expand(L, m)))
        figures = {
            "stationarity": max(changes),
            "feasibility": float(r.norm()) / math.sqrt(m),
            "kernels": int((d > 0).sum()),
            "kernel_weight_sum": float(total),
        }
