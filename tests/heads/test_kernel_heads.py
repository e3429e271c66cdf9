import pytest
import torch

from tests.helpers import accuracy, blobs
from torchl01 import L01KernelHead, L01MKLHead
from torchl01.kernels import Columns, Gaussian


def quadrants(rows, columns=2, seed=0):
    x = torch.randn(rows, columns, generator=torch.Generator().manual_seed(seed))
    x[:, :2] += 0.4 * x[:, :2].sign()
    return x, (x[:, 0] * x[:, 1] > 0).long()


@pytest.mark.parametrize("kernel", ["rbf", "poly", "sigmoid", Gaussian(1.0)])
def test_it_learns_a_curved_boundary_and_stores_only_support_vectors(kernel):
    x, y = quadrants(300)
    head = L01KernelHead(2, 2, kernel, C="cv").fit(x, y)
    assert head.result.status == "certified"
    assert accuracy(head, *quadrants(1000, seed=1)) > 0.95
    assert torch.equal(head.support_vectors, x[head.result.support])
    assert len(head.support_vectors) < 120


class Spy:
    def __init__(self, bandwidth):
        self.kernel, self.sizes = Gaussian(bandwidth), []

    def __call__(self, left, right):
        self.sizes.append(len(left) * len(right))
        return self.kernel(left, right)


def test_prediction_is_chunked():
    head = L01KernelHead(2, 2, Spy(0.3)).fit(*quadrants(300))
    sizes, many = head.kernel.function.sizes, quadrants(200_000, seed=1)[0]
    sizes.clear()
    scores = head(many)
    assert len(sizes) > 1
    assert max(sizes) <= 2**23
    torch.testing.assert_close(scores[-5:], head(many[-5:]))


def test_one_kernel_in_a_list_gives_the_kernel_heads_answer():
    x, y = blobs(150, spread=0.8)
    single, mixed = L01KernelHead(6, 3).fit(x, y), L01MKLHead(6, 3, ["rbf"]).fit(x, y)
    torch.testing.assert_close(mixed(x), single(x), atol=5e-3, rtol=0)
    assert mixed.kernel_weights.tolist() == [1]


def test_kernels_on_noise_get_exact_zeros_and_are_skipped():
    x, y = quadrants(300, 6)
    kernels = [Columns(Spy(1.5), start, start + 2) for start in (0, 2, 4)]
    head = L01MKLHead(6, 2, kernels).fit(x, y)
    assert head.result.status == "certified"
    assert head.kernel_weights.tolist() == [1, 0, 0]
    spies = [kernel.kernel.kernel.function for kernel in head.kernels]
    for spy in spies:
        spy.sizes.clear()
    assert accuracy(head, *quadrants(1000, 6, seed=1)) > 0.97
    assert [bool(spy.sizes) for spy in spies] == [True, False, False]


def test_a_refit_takes_the_bandwidth_from_the_new_features():
    x, y = blobs()
    shared = Gaussian()
    head = L01KernelHead(6, 3, shared).fit(x, y)
    first = head.kernel.bandwidth.item()
    assert head.fit(10 * x, y).kernel.bandwidth == pytest.approx(10 * first)
    assert shared.bandwidth == Gaussian().bandwidth
