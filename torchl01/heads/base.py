"""What every head shares: it hands rows to the solver, and adopts the result."""

import warnings
from dataclasses import replace
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchl01.arrays import as_tensor
from torchl01.guide.opinion import form_opinion
from torchl01.guide.search import Plan
from torchl01.guide.verdict import Verdict
from torchl01.heads import saved
from torchl01.heads.audit import Audit, audit_of, rank_suspects
from torchl01.heads.calibration import match_temperature
from torchl01.heads.cautions import warn_if_drowned, warn_if_many_far, warn_if_memorised
from torchl01.heads.fitting import Begun, Outcome, begin_guided, fit_tuned, mark_of
from torchl01.heads.rounding import as_stored
from torchl01.heads.scoring import Scorer
from torchl01.heads.selection import Search, Selection, Settings, select
from torchl01.heads.trusted import Trusted, trusted_rows
from torchl01.linalg.precision import full_precision
from torchl01.solver import inputs, paper
from torchl01.solver.api import Method, check_method
from torchl01.solver.fit import Fit
from torchl01.solver.inputs import ClassWeight, TrainingSet
from torchl01.solver.kernel.assembly import localised
from torchl01.solver.problem import FeatureMap, Problem
from torchl01.solver.ranks import Ranks
from torchl01.solver.result import FitWarning, Result, warn_if_unusable

SomeHead = TypeVar("SomeHead", bound="Head")

_CALIBRATION_ROWS = 2000


class Head(Scorer):
    """A classifier that fits itself, and can audit the labels that it is given."""

    _verdict: Verdict | None = None
    _audited: Verdict | None = None
    """For a fit that made no verdict of its own, that of an audit of the same rows."""
    _mark: list[float] | None = None
    """Of the labels that `_verdict` is on."""
    ridge: float | None = 0.0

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
        ridge: float | None,
    ) -> None:
        super().__init__(in_features, num_classes, ignore_index)
        self.class_weight = class_weight
        self.tol = inputs.check_positive(tol, "tol")
        self.C = None if C is None else inputs.check_positive(C, "C")
        self.max_iter = None if max_iter is None else inputs.check_count(max_iter, "max_iter")
        self.ridge = None if ridge is None else inputs.check_ridge(ridge)
        self._sigma = check_method(method, sigma, self.ridge)
        self._search: Search | None = None
        self.selection: Selection | None = None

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

    def _tensors(self, result: Result, data: TrainingSet) -> dict[str, Tensor]:
        """The buffers that hold `result`, by their dotted names."""
        raise NotImplementedError

    def fit(
        self: SomeHead,
        features: Any,
        labels: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        validation: tuple[Any, Any] | None = None,
        warm_start: bool = False,
        process_group: "dist.ProcessGroup | None" = None,
        progress: bool | None = None,
    ) -> SomeHead:
        """Fit on (m, in_features) features, on their device. After an error the last fit stands.

        Args:
            features: A tensor or array of any real dtype.
            labels: Class indices; for two classes also booleans or -1/+1.
            sample_weight: Multiplies each row's cost. Weight 0 leaves the row out.
            groups: m names or numbers, shared by rows that belong together, such as one
                patient's. No fold splits a group, and each counts once, as a row's copies do. A
                fit with a number for C has no folds, and counts every row.
            validation: Features and trusted labels of other rows, drawn at random. They settle a
                tuned head's class shares and ridge, or the C among a list. They are not fitted.
            warm_start: Start from the current fit, if it is linear and still serves. With the
                default C, that also keeps its judgement of the labels.
            process_group: Fit on the rows of all its ranks, each of which passes its own.
            progress: Whether to show a bar. By default, on a terminal once a fit takes a while.
        """
        if validation is not None and self._search is None:
            raise ValueError(
                "validation is for a head that searches: use L01SVMHeadCV, or a kernel head "
                "with C='cv' or a list"
            )
        with full_precision():
            data = self._training_set(features, labels, sample_weight, process_group, groups)
            trusted = None
            if validation is not None:
                trusted = trusted_rows(validation, data, Ranks(process_group), self.ignore_index)
            with data.ranks.leaving_nobody_waiting():
                found = self._solve(data, trusted, warm_start and self.is_fitted, progress)
            self._adopt_outcome(found, data)
            warn_if_unusable(found.result, paper=self._sigma is not None)
            if self._sees_raw_distances():
                warn_if_drowned(data)
            if found.verdict is None and self._sigma is None:
                warn_if_many_far(data)
        return self

    def _sees_raw_distances(self) -> bool:
        """Whether the fit takes the columns' relative sizes at face value."""
        raise NotImplementedError

    @property
    def _settings(self) -> Settings:
        return Settings(ridge=self.ridge, tol=self.tol, max_iter=self.max_iter)

    def _begin(self, data: TrainingSet, features: FeatureMap, warm_start: bool = False) -> Begun:
        """For a head that does not search."""
        if self.C is None:
            return begin_guided(data, features, self._settings)
        problem = Problem.at_unit_scale(data, features, self.C, self.tol, self.ridge or 0.0)
        return Begun(Fit.begin(problem, self.max_iter, self._start() if warm_start else None))

    def _solve(
        self, data: TrainingSet, trusted: Trusted | None, warm_start: bool, progress: bool | None
    ) -> Outcome:
        search, settings = self._search, self._settings
        if self._sigma is not None:
            problem = Problem(data, self._feature_map(data), self.C or 1.0, self.tol)
            return Outcome(paper.solve(problem, self._sigma, self.max_iter))
        if search is None:
            fit, verdict = self._begin(data, self._feature_map(data), warm_start)
            return Outcome(fit.run(progress) if isinstance(fit, Fit) else fit, None, verdict)
        if search.costs is not None:
            return Outcome(*select(data, self._feature_map, search, trusted, settings, progress))
        settings = settings._replace(ridge=self.ridge or None)
        return fit_tuned(data, self._feature_map(data), search.plan(), settings, trusted, progress)

    def _adopt_outcome(self, found: Outcome, data: TrainingSet) -> None:
        """Store a fit with the guide's verdict, and with probabilities if it chose its own C."""
        judged = found.verdict
        if judged is None and found.selection is not None:
            judged = form_opinion(self._feature_map(data), data, Plan()).verdict()
        mark = None if found.verdict is None else mark_of(data)
        self._adopt(found.result, data)
        self.selection, self._verdict, self._mark = found.selection, found.verdict, mark
        if judged is not None:
            self._audited = None if found.verdict else judged
            self._match_doubt(judged, data.x, data.ranks)

    def _out_of_sample_audit(
        self, features: Tensor, labels: Any, group: "dist.ProcessGroup | None" = None
    ) -> Audit:
        """`audit_labels` in this head's feature space. A fit that judged its rows was on these."""
        verdict = self._verdict or self._judge(features, labels, None, group)
        labels = as_tensor(labels, "labels").to(verdict.suspects.device)
        classes = inputs.class_indices(labels, "labels", self.num_classes, self.ignore_index)
        audit = audit_of(verdict, classes)
        given, suggested = self._as_given(audit.given), self._as_given(audit.suggested)
        return replace(audit, given=given, suggested=suggested)

    def _judge(
        self,
        features: Any,
        labels: Any,
        weights: Any,
        group: "dist.ProcessGroup | None",
        groups: Any = None,
    ) -> Verdict:
        with full_precision():
            data = self._training_set(features, labels, weights, group, groups)
            self._audited = form_opinion(self._feature_map(data), data, Plan()).verdict()
        return self._audited

    @torch.no_grad()
    def _calibrate_by_guide(
        self, features: Any, labels: Any, weights: Any = None, groups: Any = None
    ) -> None:
        """Give a temperature to a head that was just fitted on these rows with a number for C."""
        if self.temperature > 0:
            return
        verdict = self._audited or self._judge(features, labels, weights, None, groups)
        x = as_tensor(features, "features")
        with full_precision():
            self._match_doubt(verdict, x, Ranks(), verdict.log_right.isfinite().nonzero()[:, 0])

    def _match_doubt(
        self, verdict: Verdict, x: Tensor, ranks: Ranks, rows: Tensor | None = None
    ) -> None:
        """Make the head as sure of its training rows, which are these `rows` of x, as the guide is.

        The guide was calibrated on held-out rows, through its model of the noise, so this needs
        neither more rows nor clean labels.
        """
        count = len(x if rows is None else rows)
        some = torch.arange(count, device="cpu")
        if count > _CALIBRATION_ROWS:
            generator = torch.Generator().manual_seed(0)
            some = torch.randint(count, (_CALIBRATION_ROWS,), generator=generator, device="cpu")
        some = some if rows is None else rows.cpu()[some]
        scores = self._scores_beside(x[some.to(x.device)])
        scores = ranks.concatenate(self._without_absent(scores.to(self.bias.device)).to(x.device))
        if verdict.doubt is not None and len(scores):
            temperature = match_temperature(scores.cpu(), float(verdict.doubt))
            self.temperature = torch.full_like(self.temperature, temperature)

    def _training_set(
        self,
        features: Any,
        labels: Any,
        sample_weight: Any,
        group: "dist.ProcessGroup | None",
        groups: Any = None,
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
            groups=groups,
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
        last = self._notes()
        try:
            self._assign(tensors)
            result, caution = as_stored(
                result, data, self._scores_beside, self.bias.dtype, self.tol
            )
            header = saved.Header(True, data.signed, data.label_dtype)
            self._set_notes((header, localised(result, data), self._stamp_now()))
        except BaseException:
            self._assign(before)
            self._set_notes(last)
            raise
        self._verdict = self._audited = None
        if caution:
            warnings.warn(caution, FitWarning, stacklevel=3)

    def _by_class(self, tensor: Tensor) -> Tensor:
        """A `Result`'s weight or bias with a row for each class: f becomes (-f/2, f/2)."""
        return torch.stack([-tensor / 2, tensor / 2]) if self.num_classes == 2 else tensor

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
            indices = as_tensor(indices, "indices").to(rows.device).flatten()
            if len(indices) != len(scores):
                raise ValueError(f"indices must have {len(scores)} entries, not {len(indices)}")
            index = indices[rows]
        return Audit(index, self._as_given(classes[rows]), self._as_given(suggested), margins)

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state)
        self.result = self.selection = self._verdict = self._audited = None
