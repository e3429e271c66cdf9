"""One batched step, against the equations written out for a single problem."""

import pytest
import torch

from tests.helpers import blobs
from torchl01.solver.batch.codes import make_codes
from torchl01.solver.batch.steps import Point, finish_step, newton_step, path_step
from torchl01.solver.batch.systems import FeatureSide, GramSide


def setting(side, classes=3):
    x, y = blobs(12, 4, classes, spread=0.5)
    x, y = torch.stack([x, x.flip(0)]).double(), y.expand(2, -1)
    codes = make_codes(y, torch.ones(2, 12).double(), classes)
    system = FeatureSide.of(x, codes) if side is FeatureSide else GramSide.of(x @ x.mT, codes)
    ones = torch.ones(2, 12 * (classes - 1)).double()
    return system, Point(system.zero_model(), ones, 0 * ones, 5 * ones[:, :1]), x, codes


@pytest.mark.parametrize("side", [FeatureSide, GramSide])
def test_newton_steps_reach_the_minimum_that_lbfgs_finds(side):
    system, point, x, codes = setting(side)
    for _ in range(8):
        point, _, _ = newton_step(
            system, point, weights=torch.ones_like(point.shortfalls), ridge=None
        )
    model = torch.zeros(2, 5, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([model], max_iter=500, line_search_fn="strong_wolfe")

    def objective():
        optimizer.zero_grad()
        margins = ((x[0] @ model[:, :4].T + model[:, 4]) * codes[0]).sum(2)
        value = model[:, :4].square().sum() / 2 + 5 / 2 * (1 - margins).relu().square().sum()
        value.backward()
        return value

    optimizer.step(objective)
    found = system.weight(point.model, codes, x)[0]
    torch.testing.assert_close(found, model.detach()[:, :4], atol=1e-4, rtol=0)


@pytest.mark.parametrize("side", [FeatureSide, GramSide])
@pytest.mark.parametrize("step", [path_step, finish_step])
def test_a_step_compiles_as_one_graph(step, side):
    system, point, _, _ = setting(side)
    options = {"weights": point.shortfalls, "ridge": point.sigma / 100, "growth": point.sigma}
    if step is path_step:
        options |= {"rows": 12, "band": point.sigma}
    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(system, point, **options), step(system, point, **options))
