import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_iris, make_blobs, make_circles
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, L01SVMHeadCV
from torchl01.kernels import Gaussian
from torchl01.sklearn import L01SVC


def exceptions(estimator):
    names = (f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse"))
    return dict.fromkeys(names, "fits agree to tol, not to 1e-7")


@pytest.fixture(scope="module")
def iris():
    data = load_iris(as_frame=True)
    return data.data, pd.Series(data.target_names[data.target])


@pytest.mark.filterwarnings("ignore::torchl01.FitWarning")
@parametrize_with_checks([L01SVC(), L01SVC(kernel="rbf")], expected_failed_checks=exceptions)
def test_the_estimator_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("settings", "head"),
    [
        ({}, L01SVMHead(4, 3)),
        ({"C": [2.0, 8.0]}, L01SVMHeadCV(4, 3, [2.0, 8.0])),
        ({"kernel": "rbf", "C": 8.0}, L01KernelHead(4, 3, "rbf", 8.0)),
        ({"kernel": ["rbf", "linear"]}, L01MKLHead(4, 3, ["rbf", "linear"])),
    ],
)
def test_a_frame_with_string_labels_gets_the_scores_of_the_head(iris, settings, head):
    frame, names = iris
    model = L01SVC(**settings).fit(frame, names)
    head.double().fit(frame.to_numpy(), np.unique(names, return_inverse=True)[1])
    assert type(model.head_) is type(head)
    np.testing.assert_allclose(model.decision_function(frame), head(frame.to_numpy()), atol=1e-6)
    assert model.score(frame, names) > 0.9
    assert model.feature_names_in_.tolist() == frame.columns.tolist()
    assert model.status_ == head.result.status
    assert model.dropped_.tolist() == head.result.dropped.tolist()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_coef_and_intercept_give_the_scores(classes, dtype):
    x, y = make_blobs(60, centers=classes, random_state=0)
    model = L01SVC().fit(x.astype(dtype), y)
    assert (model.coef_.shape, model.coef_.dtype) == ((1 if classes == 2 else 3, 2), dtype)
    scores = (x @ model.coef_.T + model.intercept_).squeeze()
    np.testing.assert_allclose(model.decision_function(x), scores, atol=1e-4)


def test_only_a_fitted_linear_model_has_coef(iris):
    with pytest.raises(NotFittedError):
        _ = L01SVC().coef_
    assert not hasattr(L01SVC(kernel="rbf").fit(*iris), "coef_")


def test_class_weights_go_by_label_and_minus_100_is_a_label_like_any_other():
    x, y = make_blobs(80, centers=2, cluster_std=1.5, random_state=0)
    labels = np.array([7, -100])[y]
    by_class = L01SVC(C=4.0, class_weight={7: 3.0}).fit(x, labels)
    by_row = L01SVC(C=4.0).fit(x, labels, sample_weight=np.where(labels == 7, 3.0, 1.0))
    np.testing.assert_allclose(by_class.coef_, by_row.coef_)
    assert set(by_class.predict(x)) == {7, -100}


def test_a_grid_search_over_a_pipeline_finds_the_kernel():
    x, y = make_circles(80, noise=0.05, factor=0.4, random_state=0)
    grid = {"l01svc__kernel": ["poly", Gaussian(factor=0.1), Gaussian(factor=2)]}
    search = GridSearchCV(make_pipeline(StandardScaler(), L01SVC()), grid, cv=2).fit(x, y)
    assert search.best_score_ > 0.95
    assert search.cv_results_["mean_test_score"].argmin() == 1


def test_calibration_gives_probabilities(iris):
    model = CalibratedClassifierCV(L01SVC(), cv=3).fit(*iris)
    np.testing.assert_allclose(model.predict_proba(iris[0]).sum(1), 1)
    assert model.score(*iris) > 0.85


def test_the_fit_is_on_the_cpu_whatever_the_default_device(iris):
    with torch.device("meta"):
        assert L01SVC(kernel="rbf").fit(*iris).score(*iris) > 0.9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"C": -1}, "C must be a positive"),
        ({"kernel": "precomputed"}, "kernel must be one of"),
        ({"C": "cv", "method": "paper"}, "needs method='path'"),
        ({"method": "paper"}, "3 classes"),
    ],
)
def test_a_bad_setting_is_named_at_fit_and_leaves_the_model_unfitted(iris, settings, message):
    model = L01SVC(**settings)
    with pytest.raises(ValueError, match=message):
        model.fit(*iris)
    with pytest.raises(NotFittedError):
        model.predict(iris[0])


def overlapping(rows, seed):
    """Three Gaussians, with the exact probabilities of their classes."""
    y = np.arange(rows) % 3
    x = np.random.default_rng(seed).normal(size=(rows, 6)) + 2 * np.eye(6)[y]
    return x, y, softmax(2 * x[:, :3], axis=1)


@pytest.mark.parametrize("settings", [{}, {"C": "cv"}, {"C": 4.0}, {"kernel": "rbf"}])
def test_probabilities_are_near_the_true_ones_and_agree_with_predict(settings):
    x, y, _ = overlapping(900, 0)
    unseen, _, truth = overlapping(300, 1)
    model = L01SVC(**settings).fit(x, y)
    found = model.predict_proba(unseen)
    assert np.abs(found - truth).mean() < 0.05
    assert found.max(1).mean() == pytest.approx(truth.max(1).mean(), abs=0.03)
    assert found.argmax(1).tolist() == model.predict(unseen).tolist()


@pytest.mark.parametrize("C", [None, 50.0])
def test_an_audit_finds_wrong_labels_that_the_fit_could_memorise(C):
    truth = np.arange(150) % 3
    x = np.random.default_rng(0).normal(size=(150, 300)) + 8 * np.eye(300)[truth]
    names = np.array(["cat", "dog", "eel"])
    labels = names[np.where(np.arange(150) < 9, (truth + 1) % 3, truth)]
    model = L01SVC(C=C).fit(x, labels)
    audit = model.audit(pd.DataFrame(x).to_numpy(), list(labels))[:9]
    assert sorted(audit.index.tolist()) == list(range(9))
    assert audit.given.tolist() == labels[audit.index].tolist()
    assert audit.suggested.tolist() == names[truth[audit.index]].tolist()
    assert audit.error_probability.shape == (150,)


def test_other_rows_are_audited_by_the_fitted_model(iris):
    frame, names = iris
    model = L01SVC().fit(frame, names)
    (row,) = model.audit(frame[:3], ["setosa", "virginica", "setosa"])
    assert (row["index"], row["given"], row["suggested"]) == (1, "virginica", "setosa")
    with pytest.raises(ValueError, match="'rose', which fit did not see"):
        model.audit(frame[:1], ["rose"])
