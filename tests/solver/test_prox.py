import pytest
import torch

from torchl01.solver.paper.iterate import prox


@pytest.mark.parametrize("rivals", [1, 2])
@pytest.mark.parametrize(("C", "sigma"), [(1.0, 1.0), (0.2, 3.0), (4.0, 2.0)])
def test_no_point_of_a_fine_grid_beats_the_prox(rivals, C, sigma):
    z = torch.randn(40, rivals, generator=torch.Generator().manual_seed(0)).double() * 1.5
    grid = torch.cartesian_prod(*[torch.arange(-120, 121).double() / 20] * rivals).view(-1, rivals)

    def cost(points, target):
        return C * (points > 0).any(-1) + sigma / 2 * (points - target).square().sum(-1)

    ours = cost(prox(z, (2 * C / sigma) ** 0.5), z)
    brute = cost(grid, z[:, None]).amin(1)
    assert (ours <= brute + 1e-6).all()
    assert (ours > brute - 0.01).all()
