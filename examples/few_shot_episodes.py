"""Train an embedding through the fit, so that an SVM needs only three rows of each class."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchl01 import solve_batch

WAYS, SHOTS, QUERIES = 3, 3, 10

torch.manual_seed(0)
pixels, digits = map(torch.from_numpy, load_digits(return_X_y=True))
by_digit = torch.stack([pixels[digits == digit][:170] for digit in range(10)]).float() / 16
embed = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64))
labels = torch.arange(WAYS)[:, None]


def query_scores(pool: torch.Tensor, episodes: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Draw episodes from (classes, rows, pixels), fit each, and score and label its queries."""
    classes = torch.rand(episodes, len(pool)).argsort()[:, :WAYS, None]
    rows = torch.rand(episodes, WAYS, pool.shape[1]).argsort()[..., : SHOTS + QUERIES]
    shots, queries = embed(pool[classes, rows]).split([SHOTS, QUERIES], 2)
    # The shots require a gradient, so the fits pass one. A ridge keeps that gradient smooth.
    batch = solve_batch(shots.flatten(1, 2), labels.expand(-1, SHOTS).flatten(), C=1e3, ridge=0.1)
    scores = batch.decision_function(queries.flatten(1, 2))
    return scores.flatten(0, 1), labels.expand(episodes, -1, QUERIES).flatten()


@torch.no_grad()
def report(when: str) -> None:
    """Print the accuracy on rows that training has not seen."""
    scores, truth = query_scores(by_digit[:, 120:], episodes=200)
    print(f"{when} training: {(scores.argmax(1) == truth).float().mean():.1%} of the queries right")


report("before")
optimizer = torch.optim.Adam(embed.parameters(), lr=0.003)
for _ in range(60):
    scores, truth = query_scores(by_digit[:, :120], episodes=8)
    optimizer.zero_grad()
    nn.functional.cross_entropy(3 * scores, truth).backward()
    optimizer.step()
report("after")
