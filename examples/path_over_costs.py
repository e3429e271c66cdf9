"""Cross-validate 15 values of C on 5 folds as one batch of 75 fits, and plot the path."""

import torch
from matplotlib import pyplot
from sklearn.datasets import load_breast_cancer

from torchl01 import solve_batch

x, y = map(torch.from_numpy, load_breast_cancer(return_X_y=True))
x = (x - x.mean(0)) / x.std(0)

costs = torch.logspace(-1.5, 2, 15)
held_out = torch.arange(len(y)) % 5 == torch.arange(5)[:, None]  # (folds, rows)

# All fits share the rows. A weight of 0 holds a row out.
batch = solve_batch(x, y, C=costs.repeat_interleave(5), sample_weight=~held_out.repeat(15, 1))
right = (batch.predict(x) == y).view(15, 5, -1)
accuracy = (right & held_out).sum((1, 2)) / len(y)
given_up = batch.dropped.view(15, 5, -1).sum(2).float().mean(1)
print(f"{int(batch.certified.sum())} of {len(batch)} fits are certified")
print(
    f"C = {costs[accuracy.argmax()]:.2g} is best, with {accuracy.max():.1%} of held-out rows right"
)

figure, (upper, lower) = pyplot.subplots(2, sharex=True, layout="constrained")
upper.semilogx(costs, 100 * accuracy, marker="o")
upper.set(ylabel="held-out accuracy, %")
lower.semilogx(costs, given_up, marker="o")
lower.set(xlabel="C", ylabel="rows given up")
figure.savefig("path_over_costs.png")
pyplot.close(figure)
