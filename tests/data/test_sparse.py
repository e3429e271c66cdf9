"""Sparse rows and memmaps give the fits of dense ones, and are never copied whole."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy import sparse

from benchmarks.settings import always_by, changed
from tests.helpers import accuracy, blobs, flipped, spying_on
from torchl01 import (
    L01KernelHead,
    L01SVMHead,
    L01SVMHeadCV,
    audit_labels,
    certify,
    solve,
    solve_batch,
)
from torchl01.data.arrays import as_matrix
from torchl01.data.ranks import Ranks
from torchl01.data.sparse_scaling import scaled_rows
from torchl01.linalg.sparse import SparseRows
from torchl01.linalg.stored import SelectedRows
from torchl01.optim import L01ADMM
from torchl01.sklearn import L01SVC
from torchl01.solver.linear.feature_map import LinearMap
from torchl01.solver.methods.feature_side import FeatureSide
from torchl01.solver.methods.gradient import Gradient
from torchl01.solver.methods.gram_side import GramSide

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS. tensor support is in beta")

FORMS = {
    "csr_matrix": lambda x: sparse.csr_matrix(x.numpy()),
    "csc_array": lambda x: sparse.csc_array(x.numpy()),
    "lil": lambda x: sparse.lil_matrix(x.numpy()),
    "torch CSR": torch.Tensor.to_sparse_csr,
    "torch COO": torch.Tensor.to_sparse,
}
csr = FORMS["csr_matrix"]


def thin(rows=150, columns=20, classes=3, seed=0):
    """Mostly zeros, with an empty row and an empty column."""
    x, y = blobs(rows, columns, classes, spread=1.0, seed=seed)
    x = (x - 0.7).relu()
    x[3], x[:, 2] = 0, 0
    return x, y


def texts(rows, classes=3, columns=60_000, seed=0):
    """Thirty words each, of which six come from a class's own hundred."""
    random, y = np.random.default_rng(seed), np.arange(rows) % classes
    words = random.integers(columns, size=(rows, 30))
    words[:, :6] = 100 * y[:, None] + random.integers(100, size=(rows, 6))
    x = sparse.csr_matrix(
        (np.ones(words.size), words.ravel(), 30 * np.arange(rows + 1)), (rows, columns)
    )
    return x, torch.from_numpy(y)


@pytest.mark.parametrize("offset", [0, 1e4])
def test_every_product_is_that_of_the_dense_rows(offset):
    x, y = thin()
    x[:, 0] += offset
    x[5] *= 1 if offset else 1e3
    rows, expected = (
        scaled_rows(as_matrix(csr(x.double()), "x"), Ranks()),
        scaled_rows(x.double(), Ranks()),
    )
    model, some = (
        torch.randn(3, 21, generator=torch.Generator().manual_seed(0)).double(),
        torch.arange(2, 40, 3),
    )
    for compute in (
        lambda each: each.mean * each.scale,
        lambda each: each.block(some),
        lambda each: each.scores(model, some, exact=True),
        lambda each: each.combine(some, model.T[: len(some)]),
        lambda each: each.gram(some, some[:4], torch.float64),
        lambda each: each.class_sums(y, 3),
        lambda each: each.spectrum.values,
    ):
        torch.testing.assert_close(compute(rows), compute(expected), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_fitted_certified_and_scored(form):
    x, y = thin()
    rows, expected = FORMS[form](x), solve(x, y)
    result = solve(rows, y)
    assert certify(x, y, result) and certify(rows, y, expected)
    assert result.objective == pytest.approx(expected.objective, rel=0.02)
    torch.testing.assert_close(result.decision_function(rows), result.decision_function(x))
    head = L01SVMHead(20, 3, C=4.0).fit(x, y)
    torch.testing.assert_close(head(rows), head(x))
    batch = solve_batch(rows, torch.stack([y == 0, y == 1]))
    assert batch.certified.all() and torch.equal(batch.predict(rows), batch.predict(x))


@pytest.mark.parametrize("method", [FeatureSide, GramSide, Gradient])
def test_every_method_takes_them(method):
    x, y = thin()
    with changed(always_by(method)):
        result = solve(csr(x), flipped(y, 0.1)[0])
    assert certify(x, flipped(y, 0.1)[0], result)


@pytest.mark.parametrize("kind", [L01SVMHead, L01SVMHeadCV])
def test_a_head_ends_where_it_does_on_dense_rows(kind):
    x, y = thin(300)
    y = flipped(y, 0.1)[0].masked_fill(torch.arange(300) % 9 == 0, -100)
    options = {"validation": thin(30, seed=1)} if kind is L01SVMHeadCV else {}
    expected = kind(20, 3).fit(x, y, **options)
    options = {name: (csr(rows), labels) for name, (rows, labels) in options.items()}
    head = kind(20, 3).fit(csr(x), y, **options)
    assert head.result.status == "certified"
    assert (head.weight - expected.weight).norm() < 0.03 * expected.weight.norm()
    torch.testing.assert_close(head.predict_proba(csr(x)), head.predict_proba(x))


def test_the_papers_method_and_the_optimizer_take_them():
    x, y = thin(classes=2)
    with pytest.warns(match="no certificate"):
        fits = [solve(each, y, 8.0, method="paper", max_iter=5) for each in (x, csr(x))]
    torch.testing.assert_close(fits[0].weight, fits[1].weight)
    optimizer = L01ADMM(L01SVMHead(20, 2))
    while not optimizer.done:
        optimizer.step(csr(x), y)
    assert optimizer.status == "certified"


@pytest.mark.parametrize(
    "fit", [L01SVMHeadCV, L01SVMHead, lambda *shape: L01SVMHead(*shape, C=4.0)]
)
def test_wide_rows_are_neither_made_dense_nor_changed(fit):
    (x, y), sizes = texts(600), []
    before, to_dense = (x.data.copy(), x.indices.copy()), SparseRows.to_dense
    with mock.patch.object(
        SparseRows, "to_dense", lambda rows: sizes.append(len(rows)) or to_dense(rows)
    ):
        head = fit(60_000, 3).fit(x, y)
    assert max(sizes, default=0) < 200
    assert np.array_equal(x.data, before[0]) and np.array_equal(x.indices, before[1])
    assert certify(x, y, head.result) and accuracy(head, *texts(300, seed=1)) > 0.95


def test_an_audit_finds_wrong_labels_and_copies():
    x, y = texts(900)
    labels, wrong = flipped(y, 0.1)
    audit = audit_labels(sparse.vstack([x, x[:2]]), torch.cat([labels, labels[:2]]))
    assert wrong[audit.index[:60] % 900].float().mean() > 0.9
    assert (audit.copies >= 0).nonzero()[:, 0].tolist() == [0, 1, 900, 901]


def test_columns_in_mixed_units_are_evened_out_but_rare_ones_are_not():
    x, y = thin(300)
    mixed = csr(x * torch.tensor([1e3, 1, 1e-3, 1]).repeat(5))
    head = L01SVMHeadCV(20, 3).fit(mixed, y)
    assert certify(mixed, y, head.result) and accuracy(head, mixed, y) > 0.8
    assert head.result.column_scale is not None
    assert L01SVMHeadCV(2000, 3).fit(*texts(300, columns=2000)).result.column_scale is None


def test_the_estimator_takes_them():
    x, y = thin()
    model = L01SVC(C="cv").fit(csr(x), y.numpy())
    assert model.score(csr(x), y) == model.score(x, y) > 0.85
    assert model.audit(csr(x), y).error_probability is not None


def test_what_cannot_take_them_says_so():
    x, y = thin()
    for attempt in (
        lambda: solve(csr(x), y, kernel="rbf"),
        lambda: L01KernelHead(20, 3).fit(csr(x), y),
        lambda: L01KernelHead(20, 3, C=4.0).fit(x, y).predict(x.to_sparse()),
        lambda: L01SVC(kernel="rbf").fit(csr(x), y),
        lambda: solve(x, y.to_sparse()),
    ):
        with pytest.raises(ValueError, match="sparse.*toarray"):
            attempt()
    x[7, 1] = torch.inf
    with pytest.raises(ValueError, match="row 7 holds NaN or inf"):
        solve(csr(x), y)


@pytest.mark.parametrize("kind", [L01SVMHead, L01SVMHeadCV])
def test_a_memmap_with_ignored_labels_is_not_copied(kind, tmp_path):
    x, y = blobs(400, spread=1.0)
    y[::5] = -100
    np.save(tmp_path / "x.npy", x)
    mapped, head = np.load(tmp_path / "x.npy", mmap_mode="r"), kind(6, 3)
    rows = head.training_set(mapped, y).x
    assert isinstance(rows, SelectedRows) and rows.values.data_ptr() == mapped.ctypes.data
    with mock.patch.object(SelectedRows, "to_dense", side_effect=AssertionError):
        head.fit(mapped, y)
    torch.testing.assert_close(head.weight, kind(6, 3).fit(x, y).weight, atol=0.02, rtol=0)
    assert L01KernelHead(6, 3, C=4.0).fit(mapped, y).result.status == "certified"


@pytest.mark.parametrize("C", [None, 4.0])
def test_empty_columns_take_no_part_in_a_fit(C):
    x, y = blobs(120, 20, spread=1.0)
    x, places = x.relu(), torch.arange(20) * 50
    wide = torch.zeros(120, 1000).index_copy(1, places, x).to_sparse_csr()
    head = L01SVMHead(1000, 3, C).fit(wide, y)
    assert torch.equal(head.weight[:, places], L01SVMHead(20, 3, C).fit(x.to_sparse(), y).weight)
    assert head.weight.count_nonzero() == 60 and certify(wide, y, head.result)
    assert head.fit(wide, y, warm_start=True).result.status == "certified"


def test_the_solver_fits_only_the_columns_in_use():
    x, y = thin()
    wide = torch.zeros(len(x), 50 * x.shape[1])
    wide[:, ::50] = x
    with spying_on(LinearMap, "__init__") as spy:
        result = solve(csr(wide), y)
        warm = solve(csr(wide), y, warm_start=result)
    assert {call.args[1].shape[1] for call in spy.call_args_list} == {int(x.any(0).sum())}
    assert certify(wide, y, result) and certify(wide, y, warm)
    assert certify(wide, y, solve_batch(csr(wide), y)[0])
