"""Adding to a training set what users know beyond one label for each row."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchl01.data.arrays import as_features, as_vector, computable
from torchl01.data.checks import check_finite, class_indices
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import TrainingSet
from torchl01.data.votes import Answers, Votes, check_votes
from torchl01.linalg import precision
from torchl01.linalg.moments import working_dtype
from torchl01.linalg.products import chunks, combine, project
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import Matrix, SelectedRows, dense


def training_set_with_knowledge(
    make: Callable[[Any], TrainingSet],
    features: Any,
    labels: Any,
    *,
    classes: int | None,
    ignore_index: int,
    ranks: Ranks,
    earlier_labels: Any = None,
    validation: Any = None,
    unlabelled: Any = None,
) -> TrainingSet:
    """Return the set that `make` gives for some labels, with the other arguments of `fit` in it.

    The rows of `validation` and then those of `unlabelled` follow the given ones.
    """
    ranks.check_device(features.device if isinstance(features, Tensor) else torch.device("cpu"))
    is_voted = isinstance(labels, Votes)
    if is_voted and earlier_labels is not None:
        raise ValueError(
            "with checked rows, give the labels as labels and the Votes as earlier_labels"
        )
    votes = labels if is_voted else earlier_labels
    given = isinstance(votes, Votes), votes is None, validation is None, unlabelled is None
    if len(set(ranks.all_gather(given))) > 1:
        raise ValueError(
            "Votes, earlier_labels, validation and unlabelled must each be given on every rank, "
            "or on none"
        )
    if isinstance(votes, Votes):
        with ranks.failing_together():
            x = as_features(features, "features")
        device = x.device if precision.has_float64(x.device) else torch.device("cpu")
        answers, values = check_votes(
            votes,
            rows=len(x),
            classes=classes,
            ignore_index=ignore_index,
            device=device,
            ranks=ranks,
        )
        winners = answers.majority(len(x))
        data = make(values[winners].to(x.device) if is_voted else labels)
        earlier = answers.labels[winners].masked_fill(winners < 0, -1)
        data = _with_earlier_labels(data, earlier, answers, keeps_others=not is_voted)
    elif earlier_labels is not None:
        data = make(labels)
        with ranks.failing_together():
            earlier = _classes(
                earlier_labels, "earlier_labels", data.input_rows, data, ignore_index
            )
        data = _with_earlier_labels(data, earlier, None, keeps_others=True)
    else:
        data = make(labels)

    if validation is not None:
        with ranks.failing_together():
            if not isinstance(validation, tuple | list) or len(validation) != 2:
                raise ValueError("validation must be a pair of features and labels")
            x = _further_rows(validation[0], "validation's features", data)
            truth = _classes(validation[1], "validation's labels", len(x), data, ignore_index)
        if not ranks.sum((data.places_of(truth) >= 0).sum()):
            raise ValueError(
                "validation has no labelled row of a class that the training rows have"
            )
        data = _followed_by(data, x, data.places_of(truth), checked=True)
    if unlabelled is not None:
        with ranks.failing_together():
            x = _further_rows(unlabelled, "unlabelled", data)
        if ranks.count(len(x), x.device):
            data = _followed_by(data, x, data.labels.new_zeros(len(x)), checked=False)
    return _with_first_guesses(data)


def _classes(labels: Any, name: str, rows: int, data: TrainingSet, ignore_index: int) -> Tensor:
    values = as_vector(labels, name, rows).to(data.x.device)
    return class_indices(values, name, data.num_classes, ignore_index)


def _further_rows(features: Any, name: str, data: TrainingSet) -> Matrix:
    x, columns = as_features(features, name), data.x.shape[1]
    if x.ndim != 2 or x.shape[1] != columns:
        raise ValueError(f"{name} must have shape (rows, {columns}), not {tuple(x.shape)}")
    x = computable(x.to(data.x.device))
    check_finite(x, name)
    return x


def _with_earlier_labels(
    data: TrainingSet, earlier: Tensor, answers: Answers | None, *, keeps_others: bool
) -> TrainingSet:
    """Note what the labellers said, given a class or -1 for each of the given rows.

    With `keeps_others`, an unchecked row that nobody voted on keeps its label.
    """
    said = data.places_of(data.select(earlier))
    if keeps_others:
        stands = ~data.checked_rows if answers is None else ~data.checked_rows & (said < 0)
        said = data.labels.where(stands, said)
    if answers is None and not data.ranks.sum((said != data.labels).sum()):
        return data  # Checks that changed nothing cannot show how the labeller errs.
    return replace(data, earlier_labels=said, answers=answers)


def _followed_by(data: TrainingSet, x: Matrix, labels: Tensor, *, checked: bool) -> TrainingSet:
    """Append rows that no labeller has seen. Those labelled -1 are left out."""
    used = (labels >= 0).nonzero()[:, 0]
    count, labels, ranks = len(x), labels[used], data.ranks
    weights, groups = data.weights, data.groups
    if weights is not None:
        factors = data.class_factors
        usual = replace(data, weights=weights / factors[data.labels]).mean_weight
        weights = torch.cat([weights, usual * factors[labels]])
    if groups is not None:  # Each is a group of its own.
        first = int(ranks.largest(groups)) + 1 + ranks.own_rows(count).start
        groups = torch.cat([groups, first + used])
    said = data.labels if data.earlier_labels is None else data.earlier_labels
    positions = data.input_positions(torch.arange(len(said), device=used.device))
    return replace(
        data,
        x=_joined(data.x, x if len(used) == count else x[used], on_disk=data.on_disk),
        labels=torch.cat([data.labels, labels]),
        weights=weights,
        index=torch.cat([positions, data.input_rows + used]),
        input_rows=data.input_rows + count,
        appended=data.appended + count,
        groups=groups,
        checked=torch.cat([data.checked_rows, torch.full_like(used, checked, dtype=torch.bool)]),
        earlier_labels=torch.cat([said, torch.full_like(labels, -1)]),
    )


def _joined(x: Matrix, further: Matrix, *, on_disk: bool) -> Matrix:
    """Return the rows of both, stored as the first are, in the precision of those."""
    if isinstance(x, SparseRows):
        if not isinstance(further, SparseRows):
            rows, columns = dense(further).nonzero().T
            further = SparseRows.of_entries(
                rows, columns, dense(further)[rows, columns], further.shape
            )
        return SparseRows.stacked([x, further.to(x.dtype)])
    if on_disk and (x.is_floating_point() or further.dtype == x.dtype):
        return SelectedRows.followed_by(x, dense(further).to(x.dtype))
    dtype = x.dtype if further.dtype == x.dtype else working_dtype(x)
    return torch.cat([dense(x).to(dtype), dense(further).to(dtype)])


def _with_first_guesses(data: TrainingSet) -> TrainingSet:
    """Give each unlabelled row the class of the nearest mean, until the judge knows better.

    A head chooses its columns or kernels by the labels, which arbitrary ones would blur.
    """
    if data.earlier_labels is None or not data.ranks.sum(data.unlabelled.sum()):
        return data
    dtype, classes = working_dtype(data.x), len(data.present)
    parts = chunks(data.x, classes if isinstance(data.x, SparseRows) else data.x.shape[1])
    known = (~data.unlabelled).to(dtype)
    sums, labels = known.new_zeros(classes, data.x.shape[1]), data.labels.clone()
    for part in parts:
        members = torch.nn.functional.one_hot(labels[part], classes) * known[part, None]
        sums += combine(data.x[part].to(dtype), members)
    means = data.ranks.sum(sums) / data.sum_by_class(known)[:, None]
    directions = means - means.mean(0)
    offsets = (directions * (means.mean(0) + directions / 2)).sum(1)
    for part in parts:
        labels[part] = (project(data.x[part].to(dtype), directions) - offsets).argmax(1)
    return data.relabelled(labels.where(data.unlabelled, data.labels))
