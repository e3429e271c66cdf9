"""What every single-label head shares: it checks the rows, fits them and stores the record."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchl01.audit.audit import Audit, audit_of, rank_suspects
from torchl01.data.arrays import as_tensor
from torchl01.data.checks import check_count, check_positive, check_ridge, class_indices
from torchl01.data.knowledge import training_set_with_knowledge
from torchl01.data.ranks import Ranks
from torchl01.data.training_set import ClassWeight, TrainingSet, make_training_set
from torchl01.heads.averaging import follow_if_averaged
from torchl01.heads.classes import Classifier
from torchl01.heads.diagnostics import warn_if_many_far, warn_if_memorised, warn_if_signal_hidden
from torchl01.heads.fit import run_fit
from torchl01.heads.probabilities import match_temperature
from torchl01.heads.records import FitOptions, FitRecord, Selection
from torchl01.heads.rounding import recheck_after_rounding
from torchl01.heads.state_format import LabelFormat
from torchl01.heads.training_run import name_rows
from torchl01.linalg.precision import full_precision
from torchl01.noise.evidence import opinion_of
from torchl01.noise.holdout import HELD_OUT_ROWS
from torchl01.noise.judge import FOLDS, Judge
from torchl01.noise.judgement import Judgement
from torchl01.noise.prepared_rows import PreparedRows
from torchl01.solver.api import MethodName, check_method
from torchl01.solver.columns import Columns
from torchl01.solver.kernel.assembly import for_this_rank
from torchl01.solver.problems import FeatureMap
from torchl01.solver.result import FitWarning, Result, Status, warn_if_unusable

SomeHead = TypeVar("SomeHead", bound="SingleLabelHead")


class SingleLabelHead(Classifier):
    """A classifier that fits itself, and can audit the labels that it is given."""

    _costs: tuple[float, ...] | None = None
    """The values of the label model's C to try; None leaves them to its search."""
    _folds = FOLDS
    last_fit: FitRecord | None

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        C: float | None = None,
        *,
        ridge: float | None = None,
        class_weight: ClassWeight = None,
        ignore_index: int = -100,
        tol: float = 1e-3,
        max_iter: int | None = None,
        method: MethodName = "path",
        sigma: float | None = None,
    ) -> None:
        super().__init__(
            in_features, check_count(num_classes, "num_classes", least=2), ignore_index
        )
        self.class_weight = class_weight
        self.tol = check_positive(tol, "tol")
        self.C = None if C is None else check_positive(C, "C")
        self.max_iter = None if max_iter is None else check_count(max_iter, "max_iter")
        self.ridge = None if ridge is None else check_ridge(ridge)
        self._sigma = check_method(method, sigma, self.ridge)

    # What each kind of head provides

    def prepare(self, data: TrainingSet) -> tuple[Columns, TrainingSet, FeatureMap]:
        """Return the columns to fit, the rows in those, and the map in which the head is linear."""
        raise NotImplementedError

    def _buffers_for(self, result: Result, data: TrainingSet) -> dict[str, Tensor]:
        """Return the buffers that hold `result`, by their dotted names."""
        raise NotImplementedError

    def _uses_raw_distances(self) -> bool:
        """Whether the fit takes the columns' relative sizes at face value."""
        raise NotImplementedError

    def _warm_start(self) -> tuple[FitRecord | None, tuple[Tensor, Tensor] | None]:
        """Return `run_fit`'s `previous` and `start`, if this kind of head can start from a fit."""
        return None, None

    # The record of the last fit

    @property
    def result(self) -> Result | None:
        """The result of the last `fit`. Casting or changing the weights voids its certificate."""
        record = self.last_fit
        if record is None:
            return None
        certified = record.result.status == Status.CERTIFIED and not self.bias.is_meta
        if (
            certified
            and record.buffers_fingerprint
            and not record.buffers_fingerprint.matches(self.fingerprint())
        ):
            return replace(record.result, status=Status.EARLY_STOPPED)
        return record.result

    @property
    def selection(self) -> Selection | None:
        """What the last `fit` chose on held-out rows; None if C is a number."""
        return None if self.last_fit is None else self.last_fit.selection

    @property
    def judgement(self) -> Judgement | None:
        """That of the labels of the last `fit`, if they have been judged."""
        return None if self.last_fit is None else self.last_fit.judgement

    @property
    def noise_matrix(self) -> Tensor | None:
        """The estimated share of each true class (row) that got each label (column).

        It is None if C is a number, and is not in the state dict.
        """
        record = self.last_fit
        if record is None or record.judgement is None or not record.chose_rows:
            return None
        return record.judgement.noise

    # Fitting

    @property
    def judges_labels(self) -> bool:
        """Whether the judge gives each row its cost, as it does unless C is a number."""
        return self.C is None and self._sigma is None

    def fit_options(self) -> FitOptions:
        """Return the head's arguments as a fit reads them."""
        return FitOptions(
            C=self.C,
            Cs=self._costs,
            folds=self._folds,
            ridge=self.ridge,
            sigma=self._sigma,
            tol=self.tol,
            max_iter=self.max_iter,
        )

    def fit(
        self: SomeHead,
        features: Any,
        labels: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        checked: Any = None,
        earlier_labels: Any = None,
        validation: tuple[Any, Any] | None = None,
        unlabelled: Any = None,
        indices: Any = None,
        interim: bool = False,
        warm_start: bool = False,
        process_group: "dist.ProcessGroup | None" = None,
        progress: bool | None = None,
    ) -> SomeHead:
        """Fit on (m, in_features) features, on their device. After an error the last fit stands.

        Args:
            features: A tensor or array of any real dtype. A linear head also takes sparse ones.
            labels: Class indices; for two classes also booleans or -1/+1. Or `Votes` of such.
            sample_weight: Multiplies each row's cost. Weight 0 leaves the row out.
            groups: m names or numbers, shared by rows that belong together, such as one
                patient's. No fold splits a group, and each counts once, as a row's copies do. A
                fit with a number for C has no folds, and counts every row.
            checked: A mask of the rows whose labels a person has confirmed. The judge then does
                not doubt them, so only one far from all others is given up.
            earlier_labels: The m labels before those checks, or `Votes`. From them the judge learns
                how the labeller errs, and relabels the other rows.
            validation: Features and true labels of further rows, drawn at random. They are checked
                rows that had no label before, and follow the given rows in `result`.
            unlabelled: Features of further rows, which the judge labels. They come last there.
            indices: Each row's index in the data set, or -1; by default its position. Under an
                `L01Loss`, they tell which rows earlier fits have judged.
            interim: A quick, rough fit without a certificate, for between epochs.
            warm_start: Start from the current fit, if it is linear and still serves. With the
                default C, that also keeps its judgement of the labels.
            process_group: Fit on the rows of all its ranks, each of which passes its own.
            progress: Whether to show a bar. By default, on a terminal once a fit takes a while.
        """
        options = replace(self.fit_options(), interim=interim)
        run = self.training_run
        if not self.judges_labels and (validation is not None or unlabelled is not None):
            name = "unlabelled" if validation is None else "validation"
            raise ValueError(f"{name} guides the judge of the labels, so it needs C=None")
        # Features that have learnt the labels cannot show how those err, or label other rows.
        is_trained = run is not None and run.trained
        if is_trained and unlabelled is not None:
            raise ValueError(
                "unlabelled needs features that no L01Loss has trained on these labels"
            )
        with full_precision():
            data = self.training_set(
                features,
                labels,
                sample_weight,
                groups=groups,
                checked=checked,
                process_group=process_group,
                earlier_labels=earlier_labels,
                validation=validation,
                unlabelled=unlabelled,
            )
            if is_trained or not self.judges_labels:
                data = data.as_labelled()
            names = None if run is None else name_rows(indices, data, Ranks(process_group))
            with data.ranks.releasing_peers_on_error():
                if run is not None and names is not None:
                    evidence = run.evidence(data, names)
                    options = replace(options, evidence=evidence, before_training=not run.trained)
                warm = warm_start or (interim and options.evidence is not None)
                previous, start = self._agreed_start(data.ranks) if warm else (None, None)
                record = run_fit(
                    options,
                    data,
                    self.prepare,
                    previous=previous,
                    start=start,
                    progress=progress,
                )
            self.store(record, data)
            if run is not None and names is not None:
                run.note_fit(record, data, names, options.evidence)
            warn_if_unusable(record.result, paper=self._sigma is not None)
            if self._uses_raw_distances():
                warn_if_signal_hidden(data)
            if self.C is not None and self._sigma is None:
                warn_if_many_far(data)
        return self

    def _agreed_start(self, ranks: Ranks) -> tuple[FitRecord | None, tuple[Tensor, Tensor] | None]:
        """Return `_warm_start` as far as all ranks have one, since they must take one route."""
        previous, start = self._warm_start() if self.is_fitted else (None, None)
        peers = ranks.all_gather((previous is not None, start is not None))
        if not all(has_previous for has_previous, _ in peers):
            previous = None
        return previous, start if all(has_start for _, has_start in peers) else None

    def training_set(
        self,
        features: Any,
        labels: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        checked: Any = None,
        process_group: "dist.ProcessGroup | None" = None,
        **knowledge: Any,
    ) -> TrainingSet:
        """Check the arguments of `fit`, and apply the head's class weights and `ignore_index`.

        `knowledge` is any of `earlier_labels`, `validation` and `unlabelled`.
        """
        ranks = Ranks(process_group)
        make = partial(
            make_training_set,
            features,
            sample_weight=sample_weight,
            class_weight=self.class_weight,
            ranks=ranks,
            ignore_index=self.ignore_index,
            in_features=self.in_features,
            num_classes=self.num_classes,
            names=("features", "labels"),
            groups=groups,
            checked=checked,
        )
        return training_set_with_knowledge(
            make,
            features,
            labels,
            classes=self.num_classes,
            ignore_index=self.ignore_index,
            ranks=ranks,
            **knowledge,
        )

    def store(self, record: FitRecord, data: TrainingSet) -> None:
        """Replace the head's fit by one on these rows, whole or not at all."""
        if data.earlier_labels is not None and (fitted := record.result.labels) is not None:
            data = replace(data, labels=data.places_of(data.select(fitted.to(data.x.device))))
        buffers = self._buffers_for(record.result, data)
        buffers["temperature"] = torch.zeros_like(self.temperature)
        buffers = self._as_buffers(buffers)
        old_buffers = {name: self.get_buffer(name) for name in buffers}
        try:
            self._assign(buffers)
            result, warning = recheck_after_rounding(
                record.result, data, self._scores_on_rows_device, self.bias.dtype, self.tol
            )
            if record.judgement is not None:
                self._match_temperature(record.judgement, data)
            record = replace(
                record, result=for_this_rank(result, data), buffers_fingerprint=self.fingerprint()
            )
        except BaseException:
            self._assign(old_buffers)
            raise
        self.last_fit = record
        self.label_format = LabelFormat(
            fitted=True, signed=data.signed, label_dtype=data.label_dtype
        )
        if warning:
            warnings.warn(warning, FitWarning, stacklevel=3)

    def _by_class(self, tensor: Tensor) -> Tensor:
        """Give a `Result`'s weight or bias a row for each class: f becomes (-f/2, f/2)."""
        return torch.stack([-tensor / 2, tensor / 2]) if self.num_classes == 2 else tensor

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.last_fit is not None and self.last_fit.buffers_fingerprint is None:
            self.last_fit = replace(self.last_fit, buffers_fingerprint=self.fingerprint())
        follow_if_averaged()

    # Judging labels apart from a fit

    def judge_labels(
        self,
        features: Any,
        labels: Any,
        sample_weight: Any = None,
        *,
        indices: Any = None,
        **options: Any,
    ) -> Judgement:
        """Judge labels in the head's feature space. The head's own fit plays no part.

        `options` are those of `training_set`.
        """
        with full_precision():
            data = self.training_set(features, labels, sample_weight, **options)
            _, data, feature_map = self.prepare(data.as_labelled())
            seen = PreparedRows.of(feature_map, data)
            judgement = Judge(seen, data, Cs=self._costs, folds=self._folds).judgement()
            if (run := self.training_run) is not None and not run.trained:
                names = name_rows(indices, data, Ranks(options.get("process_group")))
                run.remember(opinion_of(judgement, data), data, names)
            return judgement.for_given_rows(data)

    def ensure_judgement(self, *rows: Any, **options: Any) -> Judgement:
        """Return `judgement`. If need be, `judge_labels` makes it from the rows of the last fit."""
        judgement = self.judgement or self.judge_labels(*rows, **options)
        if self.last_fit is not None:
            self.last_fit = replace(self.last_fit, judgement=judgement)
        return judgement

    def calibrate_by(
        self,
        judgement: Judgement,
        features: Any,
        labels: Any,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        """Give a temperature to a head that has none, from the rows of a judgement."""
        if not self.temperature > 0:
            with full_precision():
                counted = judgement.log_prob_correct.isfinite()
                data = self.training_set(features, labels, counted, process_group=process_group)
                self._match_temperature(judgement, data)

    def _match_temperature(self, judgement: Judgement, data: TrainingSet) -> None:
        """Set the temperature by a sample of the training rows."""
        count, generator = len(data.labels), torch.Generator().manual_seed(0)
        sample = torch.arange(count, device="cpu")
        if count > HELD_OUT_ROWS:
            sample = torch.randint(count, (HELD_OUT_ROWS,), generator=generator, device="cpu")
        sample = sample.to(data.x.device)
        scores = self._scores_on_rows_device(data.x[sample]).to(self.bias.device)
        scores = data.ranks.concatenate(self.mask_absent_classes(scores).to(data.x.device))
        labels = data.ranks.concatenate(data.present[data.labels[sample]])
        if judgement.expected_error is not None:
            temperature = match_temperature(scores.cpu(), labels.cpu(), judgement)
            self.temperature = torch.full_like(self.temperature, temperature)

    # Audits

    @torch.no_grad()
    def audit(self, features: Any, labels: Any, indices: Any = None) -> Audit:
        """Rank the rows whose label loses to another class. Rows merely inside the margin pass.

        `indices` gives each row's data-set index; by default that is its position. A head that
        has memorised these rows cannot judge them, and warns: `audit_labels` can.
        """
        scores, classes = self._flat_scores_and_classes(self.checked_scores(features), labels)
        rows, suggested, margins = rank_suspects(scores, classes)
        chose_rows = self.last_fit is not None and self.last_fit.chose_rows
        warn_if_memorised(scores, classes, self.judgement if chose_rows else None)
        index = rows
        if indices is not None:
            indices = as_tensor(indices, "indices").to(rows.device).flatten()
            if len(indices) != len(scores):
                raise ValueError(f"indices must have {len(scores)} entries, not {len(indices)}")
            index = indices[rows]
        return Audit(
            index=index,
            given=self._in_label_format(classes[rows]),
            suggested=self._in_label_format(suggested),
            margin=margins,
        )

    def audit_by(self, judgement: Judgement, labels: Any) -> Audit:
        """Rank the rows of a judgement, with labels in the head's format."""
        labels = as_tensor(labels, "labels").to(judgement.lead.device)
        audit = audit_of(
            judgement, class_indices(labels, "labels", self.num_classes, self.ignore_index)
        )
        return replace(
            audit,
            given=self._in_label_format(audit.given),
            suggested=self._in_label_format(audit.suggested),
        )
