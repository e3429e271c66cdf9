"""The constraints of a batch of labels, as dense codes.

K classes have K - 1 score columns here: scores that sum to 0 lose nothing, and leave the intercepts
no common shift to make. Constraint `slot * rows + row` sets a row against its rival in that slot.
"""

import torch
from torch import Tensor


def class_axes(classes: int, device: torch.device) -> Tensor:
    """Return the (classes, classes - 1) map from score columns to the classes' scores.

    For many classes its columns are orthonormal. For two, the one column is the papers' f.
    """
    rows = torch.arange(classes, dtype=torch.float64, device=device)[:, None]
    if classes == 2:
        return rows - 0.5
    size = rows[1:, 0]
    # Helmert's contrasts: each class against those before it.
    return ((rows < size).double() - size * (rows == size)) / (size * (size + 1)).sqrt()


def rivals_of(labels: Tensor, classes: int) -> Tensor:
    """Return the (problems, classes - 1, rows) rivals of (problems, rows) labels, ascending."""
    slots = torch.arange(classes - 1, device=labels.device)[:, None]
    return slots + (slots >= labels[:, None])


def class_totals(labels: Tensor, weights: Tensor, classes: int) -> Tensor:
    """Return the (problems, classes) total weight of each label."""
    members = labels[..., None] == torch.arange(classes, device=labels.device)
    return (members * weights[..., None]).sum(1)


def make_codes(labels: Tensor, weights: Tensor, classes: int) -> Tensor:
    """Return the (problems, rivals, rows, width) codes, whose product with scores is a margin.

    A constraint's code is 0 if its row has no weight, or if its rival has no rows.
    """
    axes, rivals = class_axes(classes, labels.device), rivals_of(labels, classes)
    present = class_totals(labels, weights, classes) > 0
    real = present.gather(1, rivals.flatten(1)).view_as(rivals) & (weights > 0)[:, None]
    return (axes[labels][:, None] - axes[rivals]) * real[..., None]


def spread(values: Tensor, codes: Tensor) -> Tensor:
    """Return Σ_rivals value·code, (problems, rows, width), for (problems, constraints) values."""
    return (values.view(*codes.shape[:3], 1) * codes).sum(1)


def margins_of(scores: Tensor, codes: Tensor) -> Tensor:
    """Return the (problems, constraints) margins of (problems, rows, width) scores."""
    return (scores[:, None] * codes).sum(3).flatten(1)


def by_rival_class(values: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Lay out (problems, constraints) values as (problems, rows, classes), with 0 at the label."""
    rivals = rivals_of(labels, classes)
    members = rivals[..., None] == torch.arange(classes, device=labels.device)
    return (members * values.view(*rivals.shape, 1)).sum(1)
