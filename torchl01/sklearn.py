"""The heads as one scikit-learn classifier."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from torchl01 import compat
from torchl01.audit.audit import Audit, audit_of
from torchl01.data import limits
from torchl01.data.arrays import as_matrix, as_tensor, is_sparse
from torchl01.data.fingerprint import Fingerprint
from torchl01.extras import needs_extra
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.kernel import L01KernelHead, L01MKLHead
from torchl01.heads.linear import L01SVMHead, L01SVMHeadCV
from torchl01.kernels import KernelLike
from torchl01.solver.api import MethodName
from torchl01.solver.kernel.assembly import MEMORY_MB, SPARSE_REFUSAL

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

__all__ = ["L01SVC"]

_DTYPES = [np.float64, np.float32, np.float16, np.int16, np.int8, np.uint8, np.bool_]
"""Read in place, since float32 holds their values. Anything else becomes float64."""


def _fingerprint(rows: NDArray[Any], labels: NDArray[Any]) -> Fingerprint:
    return Fingerprint.of([as_matrix(rows, "X"), as_tensor(labels, "y").long()])


def _positions(y: ArrayLike, classes: NDArray[Any], name: str) -> NDArray[Any]:
    """Each label's place among the classes."""
    places = {label: place for place, label in enumerate(classes.tolist())}
    labels = column_or_1d(y).tolist()
    if unknown := [label for label in labels if label not in places]:
        raise ValueError(f"{name} has the label {unknown[0]!r}, which fit did not see")
    return np.array([places[label] for label in labels])


class L01SVC(ClassifierMixin, BaseEstimator):
    """A support vector classifier with the 0/1 loss, fitted on the CPU.

    Args:
        C: As in `L01SVMHead`: None has a judge of the labels give each row its own cost. "cv" is
            the same as None, and a list is the `Cs` of `L01SVMHeadCV`.
        kernel: "linear" for `L01SVMHead`, any other kernel that `L01KernelHead` takes, or a list of
            kernels for `L01MKLHead`. A function is called with tensors.
        ridge: As in `L01SVMHead`. 0 is a hard margin.
        class_weight: "balanced", or a mapping from labels to weights.
        tol, max_iter, method, sigma, memory_mb: As in `torchl01.solve`.

    Attributes:
        classes_: The labels. `head_` knows them by their positions here.
        head_: The fitted head, whose `result` holds the objective, residuals and history.
        status_: How the fit ended.
        support_: The indices of the rows that hold the margin in place.
        dropped_: The indices of the rows that were given up.
        n_iter_: The number of iterations.
    """

    def __init__(
        self,
        *,
        C: float | Sequence[float] | str | None = None,
        kernel: KernelLike | Sequence[KernelLike] = "linear",
        ridge: float | None = None,
        class_weight: str | Mapping[Any, float] | None = None,
        tol: float = 1e-3,
        max_iter: int | None = None,
        method: MethodName = "path",
        sigma: float | None = None,
        memory_mb: float = MEMORY_MB,
    ) -> None:
        self.C = C
        self.kernel = kernel
        self.ridge = ridge
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.method = method
        self.sigma = sigma
        self.memory_mb = memory_mb

    def _new_head(
        self, in_features: int, classes: NDArray[Any], y: NDArray[Any]
    ) -> SingleLabelHead:
        class_weight: Any = self.class_weight
        if isinstance(class_weight, Mapping):
            class_weight = compute_class_weight(dict(class_weight), classes=classes, y=y).tolist()
        C: Any = self.C.tolist() if isinstance(self.C, np.ndarray) else self.C
        shared: dict[str, Any] = {
            "in_features": in_features,
            "num_classes": len(classes),
            "class_weight": class_weight,
            "tol": self.tol,
            "max_iter": self.max_iter,
        }
        if self.kernel == "linear" and (C == "cv" or isinstance(C, list | tuple)):
            if self.method != "path" or self.sigma is not None:
                raise ValueError("choosing C on held-out rows needs method='path' and no sigma")
            return L01SVMHeadCV(Cs=None if C == "cv" else C, ridge=self.ridge, **shared)
        shared |= {"C": C, "ridge": self.ridge, "method": self.method, "sigma": self.sigma}
        kernel: Any = self.kernel
        if kernel == "linear":
            return L01SVMHead(**shared)
        if isinstance(kernel, list | tuple):
            return L01MKLHead(kernels=kernel, memory_mb=self.memory_mb, **shared)
        return L01KernelHead(kernel=kernel, memory_mb=self.memory_mb, **shared)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        validation: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> "L01SVC":
        """Fit. `sample_weight` multiplies a row's cost; 0 leaves the row out.

        `groups` and `validation`, an (X, y) pair with trusted labels, are as in `L01SVMHead.fit`.
        """
        rows, targets = self._validated(X, y=y)
        check_classification_targets(targets)
        classes, labels = np.unique(targets, return_inverse=True)
        if len(classes) < 2:
            raise ValueError("y must hold at least two classes, but has only one class")
        span = float(classes[-1]) - float(classes[0]) if classes.dtype.kind in "iuf" else 0
        limits.check_not_regression("y", len(labels), rows.shape[1], len(classes), span)
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight, dtype=np.float64)
            if sample_weight.ndim == 0:
                sample_weight = np.full(len(labels), sample_weight)
            if not sample_weight.any():
                raise ValueError("every sample weight is zero")
        with torch.device("cpu"):
            head = self._new_head(rows.shape[1], classes, targets)
        head.to(torch.float32 if rows.dtype == np.float32 else torch.float64)
        trusted = None
        if validation is not None:
            if not isinstance(validation, tuple | list) or len(validation) != 2:
                raise ValueError("validation must be a pair of X and y")
            trusted_rows = self._validated(validation[0], reset=False)
            trusted = trusted_rows, _positions(validation[1], classes, "validation")
        head.fit(rows, labels, sample_weight, groups=groups, validation=trusted, progress=False)
        result = head.result
        assert result is not None
        # A given C needs no label model, so its fit stands where there is no room for one.
        with contextlib.suppress(MemoryError), torch.device("cpu"):
            judgement = head.ensure_judgement(rows, labels, sample_weight, groups=groups)
            head.calibrate_by(judgement, rows, labels)
        self.head_, self.classes_, self._fitted_on = head, classes, _fingerprint(rows, labels)
        self.status_, self.n_iter_ = result.status, result.n_iter
        self.support_, self.dropped_ = (  # The rows of `validation` follow those of X.
            each[each < len(labels)].numpy() for each in (result.support, result.dropped)
        )
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = isinstance(self.kernel, str) and self.kernel == "linear"
        return tags

    def _validated(self, X: ArrayLike, **options: Any) -> Any:
        """Check and convert the input as scikit-learn does, and refuse sparse rows for a kernel."""
        if is_sparse(X) and not self.__sklearn_tags__().input_tags.sparse:
            raise ValueError(SPARSE_REFUSAL)
        return validate_data(self, X, dtype=_DTYPES, accept_sparse="csr", **options)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "head_")

    def decision_function(self, X: ArrayLike) -> NDArray[Any]:
        """(rows, classes) scores; for two classes one score a row, positive for `classes_[1]`."""
        check_is_fitted(self)
        rows = self._validated(X, reset=False)
        with torch.no_grad():
            return self.head_.decision_function(rows).numpy()

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """The label of the highest score."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def predict_proba(self, X: ArrayLike) -> NDArray[Any]:
        """(rows, classes) probabilities of the true class, whose argmax is what `predict` gives."""
        check_is_fitted(self)
        rows = self._validated(X, reset=False)
        self.head_.ensure_temperature()
        with torch.no_grad():
            return self.head_.predict_proba(rows).numpy()

    def audit(self, X: ArrayLike, y: ArrayLike) -> Audit:
        """Rank the labels that look wrong, worst first.

        The data that `fit` was given is judged out of sample, as by `audit_labels`. Any other is
        judged by the fitted model, as by `head.audit`.
        """
        check_is_fitted(self)
        rows = self._validated(X, reset=False)
        labels = _positions(y, self.classes_, "y")
        judgement = self.head_.judgement
        if judgement is not None and self._was_fitted_on(rows, labels):
            found = audit_of(judgement, torch.from_numpy(labels))
        else:
            found = self.head_.audit(rows, labels)
        given, suggested = (self.classes_[each.numpy()] for each in (found.given, found.suggested))
        return replace(found, given=given, suggested=suggested)

    def _was_fitted_on(self, rows: NDArray[Any], labels: NDArray[Any]) -> bool:
        if not isinstance(self._fitted_on, Fingerprint):
            return compat.matches_old_checksum(self._fitted_on, rows, labels)
        return self._fitted_on.matches(_fingerprint(rows, labels))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": compat.ESTIMATOR_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(compat.upgrade_estimator(state))

    def _linear_part(self, name: str) -> NDArray[Any]:
        check_is_fitted(self)
        if not isinstance(self.head_, L01SVMHead):
            raise AttributeError("coef_ and intercept_ exist only for kernel='linear'")
        values = self.head_.get_buffer(name).numpy()
        return values[1:] - values[:1] if len(values) == 2 else values.copy()

    @property
    def coef_(self) -> NDArray[Any]:
        """(classes, features), or (1, features) for two classes. Only for `kernel="linear"`."""
        return self._linear_part("weight")

    @property
    def intercept_(self) -> NDArray[Any]:
        """One entry for each row of `coef_`."""
        return self._linear_part("bias")
