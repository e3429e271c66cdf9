"""The head for rows that have several tags: an SVM for each tag, all fitted as one batch."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchl01.audit.audit import Audit, audit_of_tags
from torchl01.data.checks import check_count, check_positive
from torchl01.data.moving import moved_to
from torchl01.data.ranks import Ranks
from torchl01.data.tags import tagged_training_set
from torchl01.data.training_set import TrainingSet
from torchl01.heads.averaging import follow_if_averaged
from torchl01.heads.scoring import LinearScorer
from torchl01.heads.state_format import LabelFormat
from torchl01.heads.weighing import BAND_PER_LOG_ODDS
from torchl01.linalg.precision import full_precision
from torchl01.linalg.stored import Matrix
from torchl01.noise.prepared_rows import PreparedRows
from torchl01.noise.tag_judge import TagJudgement, judge_tags
from torchl01.solver.batch.api import batch_result
from torchl01.solver.batch.inputs import BatchInputs
from torchl01.solver.batch.pieces import solve_in_pieces
from torchl01.solver.batch.result import BatchResult
from torchl01.solver.columns import linear_columns
from torchl01.solver.kernel.assembly import MEMORY_MB
from torchl01.solver.problems import SOLVED_SHARE
from torchl01.solver.result import FitWarning


@dataclass(frozen=True, kw_only=True)
class TagRecord:
    """All that a fit of tags found."""

    result: BatchResult
    audit: Audit
    missing_share: float


class L01MultiLabelHead(LinearScorer):
    """A linear SVM for each tag, which may give up a row whose tag is missing or wrong.

    Held-out rows choose the ridge, give each entry its cost, and set each tag's probabilities and
    threshold. Calling the head gives logits, whose sigmoid is `predict_proba`.

    Args:
        in_features: The length of a feature row.
        num_labels: The number of tags.
        tol, max_iter: As in `solve`.
    """

    _kind = "multi-label"
    last_fit: TagRecord | None
    shift: Tensor
    """A tag's logit is its SVM's score over its `temperature`, plus this."""
    thresholds: Tensor
    """The probability above which `predict` gives each tag. You may change them."""

    def __init__(
        self, in_features: int, num_labels: int, *, tol: float = 1e-3, max_iter: int | None = None
    ) -> None:
        self.num_labels = check_count(num_labels, "num_labels")
        super().__init__(in_features, self.num_labels)
        self.tol = check_positive(tol, "tol")
        self.max_iter = None if max_iter is None else check_count(max_iter, "max_iter")
        for name in "temperature", "shift", "thresholds":
            self.register_buffer(name, torch.zeros(num_labels))

    @property
    def result(self) -> BatchResult | None:
        """The last `fit`: a problem for each tag. Changing its weights voids its certificate."""
        if self.last_fit is None:
            return None
        result = self.last_fit.result
        is_stored = (self.weight == result.weight).all(1) & (self.bias == result.bias)
        return replace(result, certified=result.certified & is_stored, _voided=~is_stored)

    @property
    def missing_share(self) -> float | None:
        """A low estimate of the share of true tags that the last `fit`'s rows lacked."""
        return None if self.last_fit is None else self.last_fit.missing_share

    def fit(
        self,
        features: Any,
        labels: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> "L01MultiLabelHead":
        """Fit on (m, in_features) features, dense or sparse, and (m, num_labels) labels of 0 and 1.

        The other arguments are those of `L01SVMHead.fit`. After an error the last fit stands.
        """
        with full_precision():
            data, tags = tagged_training_set(
                features,
                labels,
                ranks=Ranks(process_group),
                num_labels=self.num_labels,
                in_features=self.in_features,
                sample_weight=sample_weight,
                groups=groups,
            )
            with data.ranks.releasing_peers_on_error():
                columns, data, feature_map = linear_columns(data, rescales=True)
                seen = PreparedRows.of(feature_map, data)
                judgement = judge_tags(seen, data, tags)
                inputs = _weighed_problems(seen, data, tags, judgement)
                fields = solve_in_pieces(
                    inputs,
                    tol=self.tol,
                    solved_tol=self.tol * SOLVED_SHARE,
                    max_iter=self.max_iter,
                    budget=MEMORY_MB * 2**20,
                    dtype=torch.promote_types(self.bias.dtype, torch.float32),
                )
                models = feature_map.load(fields["weight"][:, None], fields["bias"][:, None])
                scores = feature_map.scores(models, slice(None))[..., 0].T
                scores = data.ranks.concatenate(scores)[judgement.near]
        # Giving rows up spreads the scores, beyond those on which the judge was calibrated.
        temperature = (scores.std(0) / judgement.logit_spreads).nan_to_num(0, 0)
        temperature = temperature.where(temperature > 0, 1)  # A constant fit needs none.
        result = columns.restore(batch_result(inputs, fields).for_given_rows(data))
        buffers = {
            "weight": result.weight,
            "bias": result.bias,
            "temperature": temperature,
            "shift": judgement.logit_means - scores.mean(0) / temperature,
            # A tag that is the same on every row stays so.
            "thresholds": judgement.thresholds.to(result.bias).masked_fill(result.constant, 0.5),
        }
        self._assign(self._as_buffers(buffers))
        self.label_format = LabelFormat(fitted=True, label_dtype=torch.bool)
        audit = audit_of_tags(judgement, data, tags)
        record = TagRecord(result=result, audit=audit, missing_share=judgement.missing)
        self.last_fit = moved_to(record, self.bias.device)
        assert self.result is not None
        if count := int((~(self.result.certified | self.result.constant)).sum()):
            message = (
                f"{count} of {self.num_labels} tags have no certificate, and result.certified says "
                "which: raise max_iter if it was given, or call head.float() or head.double() first"
            )
            warnings.warn(message, FitWarning, stacklevel=2)
        return self

    def can_be_averaged(self) -> bool:
        return False  # Each tag's temperature and shift belong to one fit's weights.

    def _scores(self, features: Matrix) -> Tensor:
        temperature = self.temperature.where(self.temperature > 0, 1)
        return super()._scores(features) / temperature + self.shift

    def predict_proba(self, features: Any) -> Tensor:
        """(..., num_labels) probabilities that a row truly has each tag."""
        return self.probabilities_of(self.checked_scores(features))

    def probabilities_of(self, scores: Tensor) -> Tensor:
        """Turn `checked_scores` into probabilities."""
        return scores.sigmoid()

    @torch.no_grad()
    def predict(self, features: Any) -> Tensor:
        """(..., num_labels) booleans: whether each probability is above its tag's threshold."""
        return self.predict_proba(features) > self.thresholds

    def to_linear(self) -> nn.Linear:
        linear = super().to_linear()
        linear.weight.data /= self.temperature[:, None]
        linear.bias.data = self.bias / self.temperature + self.shift
        return linear

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, state)
        follow_if_averaged()


def _weighed_problems(
    seen: PreparedRows, data: TrainingSet, tags: Tensor, judgement: TagJudgement
) -> BatchInputs:
    """Weigh each entry by the probability p that it is right, much as `weigh_rows` does a label.

    Its weight is p², and its cost grows with log(p / (1 - p)) from 0 where p is a half. There is no
    factor for a hard row or a class, since those would put the scores out of calibration.
    """
    ridge = judgement.ridge / float(seen.clipped.gain.median()) ** 2
    log_odds = judgement.log_odds_correct.double()
    weights = log_odds.sigmoid().square().where(log_odds > 0, 1.0) * judgement.row_weights
    costs = weights * BAND_PER_LOG_ODDS * log_odds.clamp_min(0) / (2 * ridge)
    if (outliers := seen.outliers(data)) is not None:
        costs *= ~outliers
    return BatchInputs(
        x=data.x,
        labels=tags.long(),
        weights=weights,
        costs=costs,
        C=weights.new_full((len(tags),), 1 / (2 * ridge)),
        ridge=weights.new_full((len(tags),), ridge),
        has_ridge=True,
        precomputed=False,
        classes=2,
        signed=False,
        label_dtype=torch.bool,
        device=data.device,
        ranks=data.ranks,
    )
