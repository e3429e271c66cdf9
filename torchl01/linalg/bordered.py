"""One Cholesky factor that serves many nearby principal submatrices.

The factor is of a base set of keys. Keys that are added or removed later form a border, which is
solved through its Schur complement.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchl01.linalg.panels import backward, factor_panels, forward
from torchl01.linalg.products import chunks, project, scatter_add, scatter_sum

Entries = Callable[[Tensor, Tensor], Tensor]
"""The block of a positive definite matrix for two lists of integer keys."""


def positions(keys: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Where each wanted key is among ascending, non-empty `keys`, and whether it is there."""
    places = torch.searchsorted(keys, wanted).clamp_max_(len(keys) - 1)
    return places, keys[places] == wanted


def factorise(entries: Entries, keys: Tensor) -> dict[str, Any]:
    """Factorise the submatrix of the ascending `keys`, the base. The result holds only tensors."""
    panels = factor_panels(lambda rows, columns: entries(keys[rows], keys[columns]), len(keys))
    like = panels[0][1]
    return {
        "base": keys,
        "panels": panels,
        "border": keys[:0],
        "columns": [],
        "schur": like.new_zeros(0, 0),
    }


def differences(factor: dict[str, Any], keys: Tensor) -> Tensor:
    """The keys that the base lacks, then the base's keys that `keys` lacks."""
    base = factor["base"]
    shared = torch.cat([positions(base, keys)[1], positions(keys, base)[1]])
    return torch.cat([keys, base])[~shared]


def _extend(factor: dict[str, Any], entries: Entries, keys: Tensor) -> None:
    """Border the base: an added key with its column, a removed one with a unit vector.

    The added keys come first.
    """
    base, schur = factor["base"], factor["schur"]
    places, removed = positions(base, keys)
    added = keys[~removed]
    columns = schur.new_zeros(len(keys), len(base)).scatter_(1, places[:, None], 1.0)
    if len(added):
        columns[: len(added)] = entries(added, base)
    columns = forward(factor["panels"], columns)
    factor["columns"] = [*factor["columns"], columns]
    factor["border"] = border = torch.cat([factor["border"], keys])
    strip = torch.cat([project(each, columns) for each in factor["columns"]]).T.neg()
    if len(added):
        strip[: len(added)] += entries(added, border) * ~positions(base, border)[1]
    old = len(schur)
    factor["schur"] = grown = schur.new_empty(len(border), len(border))
    grown[:old, :old], grown[old:], grown[:old, old:] = schur, strip, strip[:, :old].T


def solver(factor: dict[str, Any], entries: Entries, keys: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a solver for the submatrix of the ascending `keys`, extending `factor` as needed."""
    panels = factor["panels"]
    if keys is factor["base"]:
        like = factor["schur"]
        return lambda right: backward(panels, forward(panels, right[None].to(like))[0]).to(right)
    changed = differences(factor, keys)
    fresh = changed[~torch.isin(changed, factor["border"])]
    for part in chunks(len(fresh), 1, 256):
        _extend(factor, entries, fresh[part])
    columns, schur = factor["columns"], factor["schur"]
    used = torch.isin(factor["border"], changed).nonzero()[:, 0]
    lu, pivots, _ = torch.linalg.lu_factor_ex(schur[used[:, None], used])
    base_places, in_base = positions(keys, factor["base"])
    border_places, added = positions(keys, factor["border"][used])

    def solve(right: Tensor) -> Tensor:
        vector = right.to(schur.dtype)
        half = forward(panels, (vector[base_places] * in_base)[None])[0]
        solution = torch.zeros_like(vector)
        if len(used):
            reduced = vector[border_places] * added - torch.cat([c @ half for c in columns])[used]
            found = torch.linalg.lu_solve(lu, pivots, reduced[:, None])[:, 0]
            parts = scatter_sum(used, found, len(schur)).split([len(c) for c in columns])
            for block, part in zip(columns, parts, strict=True):
                half -= part @ block
            scatter_add(solution, border_places, found * added)
        return scatter_add(solution, base_places, backward(panels, half) * in_base).to(right.dtype)

    return solve
