"""The rivals in accuracy. Each yields its test predictions at every setting in a grid."""

import math
from collections.abc import Callable, Iterator

import torch
from sklearn.mixture import GaussianMixture
from torch import Tensor

from benchmarks.data import Split
from benchmarks.softmax import Softmax
from torchl01.linalg.products import project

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


def _nearest(queries: Tensor, x: Tensor, count: int) -> Tensor:
    """For each query, its `count` nearest rows of `x` by cosine, the nearest first."""
    rows = torch.nn.functional.normalize(x)
    parts = queries.split(1000)
    return torch.cat([project(part, rows).topk(min(count, len(rows))).indices for part in parts])


def neighbours(data: Split) -> Grid:
    """A vote among the nearest rows by cosine, with near ones counting for a little more."""
    labels = data.y[_nearest(data.x_test, data.x, 100)]
    votes = 1 + 1 / torch.arange(2, labels.shape[1] + 2).expand_as(labels)
    for k in (1, 3, 5, 10, 20, 50, 100):
        tally = torch.zeros(len(labels), data.classes).scatter_add_(1, labels[:, :k], votes[:, :k])
        yield f"k={k}", tally.argmax(1)


def weighted_neighbours(data: Split) -> Grid:
    """WANN of Di Salvo et al., "An Embedding is Worth a Thousand Noisy Labels".

    A row's vote weighs 1/k, where k is the least odd number from 11 to 51 at which its own
    neighbours give its label. A test row hears as many neighbours as its nearest one needed.
    """
    sizes = torch.arange(11, 52, 2)
    own = data.y[_nearest(data.x, data.x, 52)[:, 1:]]
    tallies = torch.nn.functional.one_hot(own, data.classes).cumsum(1)[:, sizes - 1]
    agrees = tallies.argmax(2) == data.y[:, None]
    needed = torch.where(agrees, sizes, sizes[-1]).amin(1)
    nearest = _nearest(data.x_test, data.x, 51)
    votes = (torch.arange(51) < needed[nearest[:, :1]]) / needed[nearest]
    tally = torch.zeros(len(nearest), data.classes).scatter_add_(1, data.y[nearest], votes)
    yield "k from 11 to 51", tally.argmax(1)


def mixture_scores(data: Split) -> tuple[Tensor, Tensor]:
    """Each row's cosine margin among the class means, and its agreement with 20 neighbours."""
    rows = torch.nn.functional.normalize(data.x)
    sums = torch.zeros(data.classes, rows.shape[1]).index_add_(0, data.y, rows)
    cosines, own = rows @ torch.nn.functional.normalize(sums).T, data.y[:, None]
    margins = cosines.gather(1, own)[:, 0] - cosines.scatter(1, own, -2.0).amax(1)
    agreement = (data.y[_nearest(data.x, data.x, 21)[:, 1:]] == own).float().mean(1)
    return margins, agreement


def _lower_component(values: Tensor) -> Tensor:
    """Each value's probability of coming from the lower of two Gaussians."""
    mixture = GaussianMixture(2, n_init=10, random_state=0).fit(values[:, None].double())
    shares = mixture.predict_proba(values[:, None].double())
    return torch.from_numpy(shares[:, mixture.means_.argmin()])


def mixture_partition(margins: Tensor, agreement: Tensor) -> tuple[Tensor, Tensor]:
    """Masks of the clean and the noisy rows. The others are hard."""
    doubt = _lower_component(margins)
    clean, noisy = doubt <= 0.2, doubt >= 0.8
    unclear = ~(clean | noisy)
    if len(agreement[unclear].unique()) > 1:
        noisy[unclear] = _lower_component(agreement[unclear]) >= 0.5
    return clean, noisy


def two_mixtures(data: Split) -> Grid:
    """The method of github.com/SenyuHou/FMLNL, from its description, with an L2 penalty to tune.

    Clean rows get cross-entropy and hard rows generalised cross-entropy. Noisy rows get soft
    targets from the clean rows' class means, and weigh as much as those targets are sure.
    """
    clean, noisy = mixture_partition(*mixture_scores(data))
    rows = torch.nn.functional.normalize(data.x)
    sums = torch.zeros(data.classes, rows.shape[1]).index_add_(0, data.y[clean], rows[clean])
    targets = (rows[noisy] @ torch.nn.functional.normalize(sums).T / 0.1).softmax(1)
    targets *= 1 - torch.special.entr(targets).sum(1, keepdim=True) / math.log(data.classes)

    def objective(model: Tensor, C: float) -> Tensor:
        logs = torch.addmm(model[:, -1], data.x, model[:, :-1].T).log_softmax(1)
        own = logs.gather(1, data.y[:, None])[:, 0]
        hard = (1 - (0.7 * own[~(clean | noisy)]).exp()) / 0.7
        loss = hard.sum() - own[clean].sum() - (targets * logs[noisy]).sum()
        return model[:, :-1].square().sum() / (2 * C) + loss

    def fit(start: Tensor, C: float) -> Tensor:
        model = start.clone().requires_grad_()
        optimizer = torch.optim.LBFGS([model], max_iter=60, line_search_fn="strong_wolfe")

        def step() -> Tensor:
            optimizer.zero_grad()
            (value := objective(model, C)).backward()
            return value

        optimizer.step(step)
        return model.detach()

    model = torch.zeros(data.classes, data.x.shape[1] + 1)
    for C in COSTS:
        model = fit(model, C)
        yield f"C={C}", torch.addmm(model[:, -1], data.x_test, model[:, :-1].T).argmax(1)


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
    "WANN": weighted_neighbours,
    "CleanLearning": clean_learning,
    "mixtures": two_mixtures,
}
