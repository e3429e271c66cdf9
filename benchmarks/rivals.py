"""The rivals in accuracy. Each yields its test predictions at every setting in a grid."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from benchmarks.data import Split
from benchmarks.softmax import Softmax

Grid = Iterator[tuple[str, Tensor]]
Rival = Callable[[Split], Grid]

COSTS = (0.3, 1, 3, 10, 30, 100)


def _along_costs(data: Split, q: float) -> Iterator[Softmax]:
    """Each fit starts from the last, and the first from logistic regression."""
    model = Softmax(1.0).fit(data.x, data.y)
    for C in COSTS:
        yield (model := Softmax(C, q, steps=40).fit(data.x, data.y, start=model.model_))


def logistic(data: Split) -> Grid:
    for model in _along_costs(data, 0.0):
        yield f"C={model.C}", torch.as_tensor(model.predict(data.x_test))


def generalised(data: Split) -> Grid:
    """It is not convex, so it gets two starts: a class that a low C loses never comes back."""
    for model in _along_costs(data, 0.7):
        yield f"C={model.C}", torch.as_tensor(model.predict(data.x_test))
    start = Softmax(10.0).fit(data.x, data.y).model_
    for C in COSTS[2:]:
        model = Softmax(C, 0.7, steps=40).fit(data.x, data.y, start=start)
        yield f"C={C}, from logistic", torch.as_tensor(model.predict(data.x_test))


def discriminant(data: Split) -> Grid:
    """Linear discriminant analysis, with the covariance shrunk towards a multiple of I."""
    counts = torch.bincount(data.y)
    means = torch.zeros(len(counts), data.x.shape[1]).index_add_(0, data.y, data.x)
    means /= counts[:, None]
    within = data.x - means[data.y]
    values, axes = torch.linalg.eigh(within.T @ within / len(within))
    for share in (0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 0.97):
        weight = (means @ axes / ((1 - share) * values + share * values.mean())) @ axes.T
        bias = counts.log() - (weight * means).sum(1) / 2
        yield f"shrinkage {share}", (data.x_test @ weight.T + bias).argmax(1)


def neighbours(data: Split) -> Grid:
    """A vote among the nearest rows by cosine, with near ones counting for a little more."""
    rows = torch.nn.functional.normalize(data.x)
    tops = [(part @ rows.T).topk(min(100, len(rows))) for part in data.x_test.split(1000)]
    labels = data.y[torch.cat([top.indices for top in tops])]
    votes = 1 + 1 / torch.arange(2, labels.shape[1] + 2).expand_as(labels)
    for k in (1, 3, 5, 10, 20, 50, 100):
        tally = torch.zeros(len(labels), data.classes).scatter_add_(1, labels[:, :k], votes[:, :k])
        yield f"k={k}", tally.argmax(1)


def clean_learning(data: Split) -> Grid:
    """cleanlab drops the rows that five-fold logistic regression doubts, and fits again."""
    from cleanlab.classification import CleanLearning

    for C in (1, 3, 10, 30):
        model = CleanLearning(Softmax(C), seed=0, find_label_issues_kwargs={"n_jobs": 1})
        model.fit(data.x.numpy(), data.y.numpy())
        yield f"C={C}", torch.as_tensor(model.predict(data.x_test.numpy()))


def kernel_ridge(data: Split) -> Grid:
    """Gaussian kernel ridge regression on indicators. At unit scale, gamma="scale" is 1."""
    targets = torch.nn.functional.one_hot(data.y).float()
    prior = targets.mean(0)
    among, across = (
        torch.cdist(data.x, data.x).square_(),
        torch.cdist(data.x_test, data.x).square_(),
    )
    for gamma in (0.25, 0.5, 1.0):
        matrix, columns = (-gamma * among).exp_(), (-gamma * across).exp_()
        for ridge in (gamma / 4, gamma, 3 * gamma, 9 * gamma):
            matrix.diagonal().fill_(1 + ridge)
            weight = torch.cholesky_solve(targets - prior, torch.linalg.cholesky(matrix))
            yield f"gamma={gamma}, ridge={ridge}", (columns @ weight + prior).argmax(1)


LINEAR: dict[str, Rival] = {
    "logistic": logistic,
    "GCE": generalised,
    "LDA": discriminant,
    "neighbours": neighbours,
    "CleanLearning": clean_learning,
}
