"""The steps on one working set, against the equations written out for a single problem."""

import pytest
import torch

from tests.helpers import blobs
from torchl01.data.ranks import Ranks
from torchl01.solver.line_search import line_search
from torchl01.solver.linear.operator import OwnRows
from torchl01.solver.margins import Constraints, all_keys
from torchl01.solver.methods.feature_side import FeatureSide
from torchl01.solver.methods.gram_side import GramSide
from torchl01.solver.step import Point, Steps


def setting(side):
    x, y = blobs(12, 4, 3, spread=0.5)
    x, y = torch.stack([x, x.flip(0)]).double(), y.expand(2, -1)
    constraints = Constraints.of(all_keys(y, 3), y, 3, distinct=True)
    operator = OwnRows(torch.nn.functional.pad(x, (0, 1), value=1.0), constraints)
    ones = torch.ones(2, 24).double()
    steps = Steps(side(operator, 8), weights=ones, ridge=None)
    return steps, Point(x.new_zeros(2, 3, 5), ones, 0 * ones, 5 * ones[:, :1]), x, y


@pytest.mark.parametrize("side", [FeatureSide, GramSide])
def test_newton_steps_reach_the_minimum_that_lbfgs_finds(side):
    steps, point, x, y = setting(side)
    for _ in range(8):
        point, _ = steps.with_rows_fixed(point, factorise=True)
    model = torch.zeros(3, 5, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([model], max_iter=500, line_search_fn="strong_wolfe")

    def objective():
        optimizer.zero_grad()
        scores, own = x[1] @ model[:, :4].T + model[:, 4], y[1, :, None]
        shortfalls = (1 + scores - scores.gather(1, own)).scatter(1, own, 0.0)
        value = model[:, :4].square().sum() / 2 + 5 / 2 * shortfalls.relu().square().sum()
        value.backward()
        return value

    optimizer.step(objective)
    torch.testing.assert_close(point.model[1, :, :4], model.detach()[:, :4], atol=1e-4, rtol=0)


def test_the_line_search_finds_the_minimum_of_a_fine_grid():
    z, moves = torch.randn(2, 5, 40, generator=torch.Generator().manual_seed(0)).double()
    z, one = z + moves, torch.ones(5, 1).double()
    found = line_search(
        z=z,
        moves=moves,
        stiffness=3 * one,
        slope=-one,
        curvature=2 * one,
        guess=one,
        rounds=6,
        ranks=Ranks(),
    )
    t = torch.linspace(0, 4, 4001).double()[:, None, None]
    values = -t + t**2 + 3 / 2 * (z - t * moves).relu().square().sum(2, keepdim=True)
    torch.testing.assert_close(found, t.flatten()[values.argmin(0)], atol=1e-3, rtol=0)


@pytest.mark.parametrize("side", [FeatureSide, GramSide])
def test_a_step_compiles_as_one_graph(side):
    steps, point, _, _ = setting(side)

    def step(point):
        point = steps.on_the_path(
            point, squared_band=point.sigma, growth=point.sigma, factorise=True
        )
        return steps.with_rows_fixed(point, factorise=True)[0]

    expected = step(point)
    torch.testing.assert_close(
        torch.compile(step, fullgraph=True, backend="aot_eager")(point), expected
    )
