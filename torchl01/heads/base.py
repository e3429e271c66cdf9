"""What every head shares: fitting, labels, the loss, probabilities, the audit and saving."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchl01.guide.search import Plan
from torchl01.guide.verdict import Verdict, judge_rows
from torchl01.heads import saved
from torchl01.heads.audit import Audit, audit_of, rank_suspects
from torchl01.heads.calibration import fit_temperature, probabilities
from torchl01.heads.cautions import warn_if_drowned, warn_if_memorised
from torchl01.heads.fitting import Fitting
from torchl01.heads.loss import bounded_loss
from torchl01.heads.selection import Search, Selection, select
from torchl01.linalg.precision import full_precision, no_autocast
from torchl01.linalg.products import chunks
from torchl01.solver import inputs, paper
from torchl01.solver.api import Method, check_method
from torchl01.solver.inputs import ClassWeight, TrainingSet
from torchl01.solver.kernel.assembly import localised
from torchl01.solver.loop import MAX_ITER
from torchl01.solver.problem import FeatureMap
from torchl01.solver.ranks import Ranks
from torchl01.solver.result import Result, warn_if_unusable
from torchl01.solver.task import Task

SomeHead = TypeVar("SomeHead", bound="Head")


class Outcome(NamedTuple):
    result: Result
    selection: Selection | None = None
    verdict: Verdict | None = None


class Head(nn.Module):
    """A classifier whose fit lives in buffers, where no gradient optimiser reaches it."""

    _kind: str
    bias: Tensor
    temperature: Tensor
    """0 until `calibrate` is called."""
    _verdict: Verdict | None = None
    _audited: Verdict | None = None
    """For a fit that made no verdict of its own, that of an audit of the same rows."""

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        C: float | None,
        class_weight: ClassWeight,
        ignore_index: int,
        tol: float,
        max_iter: int | None,
        method: Method,
        sigma: float | None,
    ) -> None:
        super().__init__()
        self.in_features = inputs.check_count(in_features, "in_features")
        self.num_classes = inputs.check_count(num_classes, "num_classes", least=2)
        self.class_weight, self.ignore_index = class_weight, ignore_index
        self.tol = inputs.check_positive(tol, "tol")
        self.C = None if C is None else inputs.check_positive(C, "C")
        self.max_iter = None if max_iter is None else inputs.check_count(max_iter, "max_iter")
        self._sigma = check_method(method, sigma)
        self._search: Search | None = None
        self.result: Result | None = None
        self.selection: Selection | None = None
        self._header = saved.Header()
        self.register_buffer("bias", torch.zeros(num_classes))
        self.register_buffer("temperature", torch.zeros(()))

    @property
    def is_fitted(self) -> bool:
        return self._header.fitted

    @property
    def noise_matrix(self) -> Tensor | None:
        """The estimated share of each true class (row) that got each label (column).

        It is None unless the head's last `fit` chose its own C, and is not in the state dict.
        """
        return None if self._verdict is None else self._verdict.noise

    def _feature_map(self, data: TrainingSet) -> FeatureMap:
        raise NotImplementedError

    def _start(self) -> tuple[Tensor, Tensor] | None:
        """The current fit as a warm start, if this kind of head can start from it."""
        return None

    def _resized(self) -> list[str]:
        """The buffers whose shape a fit decides."""
        return []

    def _tensors(self, result: Result, data: TrainingSet) -> dict[str, Tensor]:
        """The buffers that hold `result`, by their dotted names."""
        raise NotImplementedError

    def _scores(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def fit(
        self: SomeHead,
        features: Any,
        labels: Any,
        sample_weight: Any = None,
        *,
        warm_start: bool = False,
        process_group: "dist.ProcessGroup | None" = None,
        progress: bool | None = None,
    ) -> SomeHead:
        """Fit on (m, in_features) features, on their device. After an error the last fit stands.

        Args:
            features: A tensor or array of any real dtype.
            labels: Class indices; for two classes also booleans or -1/+1.
            sample_weight: Multiplies each row's cost. Weight 0 leaves the row out.
            warm_start: Start from the current fit, if there is one and C is a number.
            process_group: Fit on the rows of all its ranks, each of which passes its own.
            progress: Whether to show a bar. By default, on a terminal once a fit takes a while.
        """
        with full_precision():
            data = self._training_set(features, labels, sample_weight, process_group)
            found = self._solve(data, warm_start and self.is_fitted, progress)
            self._adopt(found.result, data)
            self.selection, self._verdict = found.selection, found.verdict
            warn_if_unusable(found.result, paper=self._sigma is not None)
            if self._sees_raw_distances():
                warn_if_drowned(data)
        return self

    def _sees_raw_distances(self) -> bool:
        """Whether the fit takes the columns' relative sizes at face value."""
        raise NotImplementedError

    def _fitting(self, data: TrainingSet) -> Fitting:
        return Fitting(data, self._feature_map(data), self.C, self.tol, self.max_iter or MAX_ITER)

    def _solve(self, data: TrainingSet, warm_start: bool, progress: bool | None) -> Outcome:
        search = self._search
        if self._sigma is not None:
            task = Task(data, self._feature_map(data), self.C or 1.0, self.tol)
            return Outcome(paper.solve(task, self._sigma, self.max_iter))
        if search is not None and search.costs is not None:
            limit = self.max_iter or MAX_ITER
            return Outcome(*select(data, self._feature_map, search, self.tol, limit, progress))
        fitting, start = self._fitting(data), self._start() if warm_start else None
        result = fitting.run(start, progress, search.plan(None) if search else Plan())
        return Outcome(result, fitting.selection if search else None, fitting.verdict)

    def _out_of_sample_audit(
        self, features: Tensor, labels: Any, group: "dist.ProcessGroup | None" = None
    ) -> Audit:
        """`audit_labels` in this head's feature space. A fit that judged its rows was on these."""
        verdict = self._verdict
        if verdict is None:
            with full_precision():
                data = self._training_set(features, labels, None, group)
                verdict = self._audited = judge_rows(self._feature_map(data), data)
        labels = inputs.as_tensor(labels, "labels").to(verdict.suspects.device)
        classes = inputs.class_indices(labels, "labels", self.num_classes, self.ignore_index)
        audit = audit_of(verdict, classes)
        given, suggested = self._as_given(audit.given), self._as_given(audit.suggested)
        return replace(audit, given=given, suggested=suggested)

    def _training_set(
        self, features: Any, labels: Any, sample_weight: Any, group: "dist.ProcessGroup | None"
    ) -> TrainingSet:
        return inputs.training_set(
            features,
            labels,
            sample_weight,
            self.class_weight,
            ranks=Ranks(group),
            ignore_index=self.ignore_index,
            in_features=self.in_features,
            num_classes=self.num_classes,
            names=("features", "labels"),
        )

    def _adopt(self, result: Result, data: TrainingSet) -> None:
        """Replace the fit, whole or not at all."""
        tensors = {**self._tensors(result, data), "temperature": torch.zeros_like(self.temperature)}
        before = {name: self.get_buffer(name) for name in tensors}
        tensors = {name: value.to(self.bias, copy=True) for name, value in tensors.items()}
        if not all(value.isfinite().all() for value in tensors.values()):
            raise ValueError(
                f"the fit overflows the head's {self.bias.dtype}: rescale the features"
            )
        last = self.result, self._header
        try:
            self._assign(tensors)
            self.result = localised(result, data)
            self._header = saved.Header(True, data.signed, data.label_dtype)
        except BaseException:
            self._assign(before)
            self.result, self._header = last
            raise
        self._verdict = self._audited = None

    def _assign(self, tensors: dict[str, Tensor]) -> None:
        for name, value in tensors.items():
            owner, _, leaf = name.rpartition(".")
            setattr(self.get_submodule(owner), leaf, value)

    def _by_class(self, tensor: Tensor) -> Tensor:
        """A `Result`'s weight or bias with a row for each class: f becomes (-f/2, f/2)."""
        return torch.stack([-tensor / 2, tensor / 2]) if self.num_classes == 2 else tensor

    def forward(self, features: Tensor) -> Tensor:
        """Differentiable (..., num_classes) scores. They are all 0 before the first fit."""
        if not isinstance(features, Tensor):
            features = inputs.as_tensor(features, "features", self.bias.device)
        if features.ndim == 0 or features.shape[-1] != self.in_features:
            shape = tuple(features.shape)
            raise ValueError(f"features must have shape (..., {self.in_features}), not {shape}")
        if features.device != self.bias.device:
            raise ValueError(
                f"features are on device {features.device}, the head on {self.bias.device}"
            )
        dtype = torch.float64 if features.dtype == torch.float64 else self.bias.dtype
        return self._scores(features.to(dtype))

    def _require_fit(self) -> None:
        if not self.is_fitted:
            raise RuntimeError(f"this {type(self).__name__} is not fitted: call fit first")

    def _checked_scores(self, features: Any) -> Tensor:
        self._require_fit()
        features = inputs.as_tensor(
            features, "features", None if isinstance(features, Tensor) else self.bias.device
        )
        with no_autocast():
            if features.ndim != 2 or not len(features):
                scores = self(features)
            else:
                scores = torch.cat([self(features[p]) for p in chunks(*features.shape)])
        inputs.check_finite(scores.reshape(-1, self.num_classes), "features")
        return scores

    def decision_function(self, features: Any) -> Tensor:
        """The scores; for two classes the single f(x), positive for the second class."""
        scores = self._checked_scores(features)
        return scores[..., 1] - scores[..., 0] if self.num_classes == 2 else scores

    @torch.no_grad()
    def predict(self, features: Any) -> Tensor:
        """The best class of each row, in the form in which `fit` was given its labels."""
        return self._as_given(self._checked_scores(features).argmax(-1))

    def _as_given(self, classes: Tensor) -> Tensor:
        return (2 * classes - 1 if self._header.signed else classes).to(self._header.label_dtype)

    def _rows(self, scores: Tensor, labels: Any) -> tuple[Tensor, Tensor]:
        """Flat scores in at least float32, and class indices with -1 for ignored rows."""
        labels = inputs.as_tensor(labels, "labels", scores.device)
        if labels.shape != scores.shape[:-1]:
            wanted = tuple(scores.shape[:-1])
            raise ValueError(f"labels must have shape {wanted}, not {tuple(labels.shape)}")
        scores = scores.reshape(-1, self.num_classes).to(
            torch.promote_types(scores.dtype, torch.float32)
        )
        if torch.compiler.is_compiling():
            flat = labels.flatten().long()
            return scores, flat.clamp_min(0).masked_fill(flat == self.ignore_index, -1)
        return scores, inputs.class_indices(
            labels.flatten(), "labels", self.num_classes, self.ignore_index
        )

    def loss(self, features: Tensor, labels: Tensor, reduction: str = "mean") -> Tensor:
        """A loss in [0, 1] whose gradient fades on the wrong side. To train, prefer `L01Loss`.

        `reduction` is "mean" (over the rows that are not ignored), "sum" or "none".
        """
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        shaped = self(features)
        scores, classes = self._rows(shaped, labels)
        counted = classes >= 0
        losses = bounded_loss(scores, classes.clamp_min(0)) * counted
        if reduction == "none":
            return losses.view(shaped.shape[:-1])
        return losses.sum() / (counted.sum().clamp_min(1) if reduction == "mean" else 1)

    @torch.no_grad()
    def audit(self, features: Any, labels: Any, indices: Any = None) -> Audit:
        """Rank the rows whose label loses to another class. Rows merely inside the margin pass.

        `indices` gives each row's data-set index; by default that is its position. A head that
        has memorised these rows cannot judge them, and warns: `audit_labels` can.
        """
        scores, classes = self._rows(self._checked_scores(features), labels)
        rows, suggested, margins = rank_suspects(scores, classes)
        warn_if_memorised(scores, classes, self._verdict)
        index = rows
        if indices is not None:
            indices = inputs.as_tensor(indices, "indices").to(rows.device).flatten()
            if len(indices) != len(scores):
                raise ValueError(f"indices must have {len(scores)} entries, not {len(indices)}")
            index = indices[rows]
        return Audit(index, self._as_given(classes[rows]), self._as_given(suggested), margins)

    def calibrate(self: SomeHead, features: Any, labels: Any) -> SomeHead:
        """Fit the temperature of `predict_proba` on held-out rows. A refit clears it."""
        with full_precision():
            scores, classes = self._rows(self._checked_scores(features), labels)
            counted = classes >= 0
            if not counted.any():
                raise ValueError("calibrate needs at least one labelled row")
            temperature = fit_temperature(scores[counted], classes[counted])
            self.temperature = torch.full_like(self.temperature, temperature)
        return self

    def predict_proba(self, features: Any) -> Tensor:
        """(..., num_classes) probabilities, whose argmax is the class that `predict` gives."""
        scores = self._checked_scores(features)
        if not self.temperature > 0:
            raise RuntimeError("predict_proba needs a temperature: call calibrate on held-out rows")
        return probabilities(
            scores.to(torch.promote_types(scores.dtype, torch.float32)), self.temperature
        )

    def get_extra_state(self) -> Tensor:
        return saved.encode(self._kind, self._header)

    def set_extra_state(self, state: Tensor) -> None:
        self._header, self.result, self.selection = saved.decode(state), None, None
        self._verdict = self._audited = None

    def _shape_fault(self, state: dict[str, Tensor]) -> str | None:
        """Why these tensors do not fit this head, if they do not."""
        for name, buffer in self.named_buffers():
            if name not in self._resized() and state[name].shape != buffer.shape:
                return f"its {name} has shape {tuple(state[name].shape)}, not {tuple(buffer.shape)}"
        return None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        own = {
            key[len(prefix) :]: value for key, value in state_dict.items() if key.startswith(prefix)
        }
        if own:
            names = [name for name, _ in self.named_buffers(recurse=False)]
            if fault := saved.fault(own, self._kind, names) or self._shape_fault(own):
                raise RuntimeError(
                    f"cannot load this state dict into {type(self).__name__}: {fault}"
                )
            self._assign({name: self.bias.new_zeros(own[name].shape) for name in self._resized()})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        shape = f"in_features={self.in_features}, num_classes={self.num_classes}"
        return f"{shape}, fitted={self.is_fitted}"
