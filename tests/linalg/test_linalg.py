import pytest
import torch
from scipy.optimize import minimize

from torchl01.linalg import products
from torchl01.linalg.conjugate_gradient import conjugate_gradient
from torchl01.linalg.factor import IndefiniteError, cholesky, leading_eigenpairs
from torchl01.linalg.moments import moments
from torchl01.linalg.sampled import SampledProduct
from torchl01.linalg.simplex import minimise_on_simplex


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def definite(size, seed=0):
    root = randn(size, size + 5, seed=seed)
    return root @ root.T / size + 0.1 * torch.eye(size)


@pytest.mark.parametrize("onednn", [False, True])
@pytest.mark.parametrize("rows", [0, 100, 512, 1100])
def test_skinny_products_equal_matmul_on_either_route(monkeypatch, onednn, rows):
    monkeypatch.setattr(products, "_is_amd", lambda: onednn)
    tall, vectors, mix = (
        randn(*s, dtype=torch.float32) for s in [(rows, 1300), (33, 1300), (rows, 33)]
    )
    assert products._suits_onednn(tall, len(vectors), on_intel_too=False) == (onednn and rows > 0)
    close = {"atol": 1e-3, "rtol": 1e-4}
    torch.testing.assert_close(products.project(tall, vectors), tall @ vectors.T, **close)
    torch.testing.assert_close(products.project_across(tall, vectors), vectors @ tall.T, **close)
    torch.testing.assert_close(products.combine(tall, mix), mix.T @ tall, **close)


def test_sampled_products_equal_the_masked_dense_ones():
    tall, vectors, mix = randn(300, 7), randn(4, 7, seed=1), randn(300, 4, seed=2)
    rows, columns = (mix > 0.5).nonzero().T.contiguous()
    product = SampledProduct(tall, rows, columns, 4)
    torch.testing.assert_close(product.project(vectors), (tall @ vectors.T)[rows, columns])
    torch.testing.assert_close(product.combine(mix[rows, columns]), (mix * (mix > 0.5)).T @ tall)


def test_conjugate_gradient_reaches_its_tolerance():
    matrix, right = definite(60), randn(60)
    solution, image = conjugate_gradient(
        matrix.mv, torch.clone, right, inner=torch.dot, max_steps=200
    )
    assert (matrix @ solution - right).abs().max() < 1e-8
    torch.testing.assert_close(image, matrix @ solution)


def test_conjugate_gradient_solves_each_row_of_a_batch_even_past_convergence():
    matrix, right = definite(6), torch.cat([randn(3, 6), torch.zeros(1, 6)])

    def inner(left, right):
        return (left * right).sum(1, keepdim=True)

    solution, _ = conjugate_gradient(
        lambda rows: rows @ matrix, torch.clone, right, inner=inner, max_steps=12
    )
    torch.testing.assert_close(solution, torch.linalg.solve(matrix, right.T).T)


def test_cholesky_takes_a_singular_matrix_and_names_an_indefinite_one():
    singular = torch.ones(5, 5, dtype=torch.float64)
    factor = cholesky(singular.clone())
    torch.testing.assert_close(factor @ factor.T, singular)
    with pytest.raises(IndefiniteError, match="not positive definite"):
        cholesky(singular - 0.5 * torch.eye(5))


def test_leading_eigenvalues_of_a_decaying_spectrum():
    values = 0.5 ** torch.arange(80.0, dtype=torch.float64)
    basis = torch.linalg.qr(randn(80, 80)).Q
    matrix = basis * values @ basis.T
    found, _ = leading_eigenpairs(lambda vectors: vectors @ matrix, 80, 20, matrix)
    torch.testing.assert_close(found.flip(0)[:8], values[:8])


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1, 1e4), (1e-20, 0), (1e20, 0)])
def test_moments_survive_offsets_and_extreme_scales(factor, offset):
    x = (randn(5000, 200) * factor + offset).float()
    mean, scale, _ = moments(x)
    torch.testing.assert_close(mean, x.double().mean(0), atol=1e-5 * factor, rtol=0)
    assert scale == pytest.approx(x.double().var(0, correction=0).sum().sqrt().item(), rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_simplex_programme_agrees_with_slsqp(seed):
    hessian, gradient, start = definite(7, seed), randn(7, seed=seed), torch.eye(7).double()[0]

    def value(point):
        move = torch.as_tensor(point) - start
        return float(gradient @ move + move @ hessian @ move / 2)

    on_simplex = {"type": "eq", "fun": lambda point: point.sum() - 1}
    other = minimize(value, start, bounds=[(0, 1)] * 7, constraints=on_simplex, tol=1e-12)
    point = minimise_on_simplex(hessian, gradient, start)
    assert value(point) == pytest.approx(other.fun, abs=1e-7)
    assert ((point == 0) == torch.as_tensor(other.x < 1e-7)).all()
