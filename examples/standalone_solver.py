"""Solve a 0/1 SVM on plain tensors, and check its certificate."""

import torch

from torchl01 import certify, solve

torch.manual_seed(0)
truth = torch.randint(2, (2000,)) * 2 - 1
x = torch.randn(2000, 10) + 0.7 * truth[:, None]
y = torch.where(torch.rand(2000) < 0.15, -truth, truth)

result = solve(x, y, C=1.0)
accuracy = ((x @ result.weight + result.bias).sign() == truth).float().mean()
print(f"{result.status} after {result.n_iter} iterations, objective {result.objective:.1f}")
print(f"{len(result.support)} support vectors, {len(result.dropped)} rows given up")
print(f"{accuracy:.1%} of the true labels recovered")
print(certify(x, y, result.weight, result.bias, result.multipliers, C=1.0).residuals)
