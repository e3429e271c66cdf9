"""Warnings of training that can only end at chance, because nothing fits the head."""

import warnings

from torch import Tensor

from torchl01.heads.buffers import FittedBuffers
from torchl01.solver.result import FitWarning

_CURE = (
    "Call head.fit(features, labels) before each epoch and after the last, "
    "or in Lightning add an L01RefitCallback."
)


def watch_scores(head: FittedBuffers, scores: Tensor) -> None:
    """Warn if scores of a head that lacks a fit are trained on, or are used after training."""
    run = head.training_run
    if not head.label_format.fitted and scores.requires_grad:
        scores.register_hook(
            lambda _: _warn_if_unfitted(
                head,
                "so its scores are 0 and pass no gradient. Train the backbone by L01Loss(head)",
            )
        )
    if run is None or not run.rows_trained:
        return
    if not head.label_format.fitted:
        _warn_if_unfitted(head, "so its scores are 0. L01Loss trains only the backbone")
    # In training mode the caller may just be logging the first epoch's accuracy.
    elif not run.is_refitted and (not head.training or run.rows_trained > 2 * run.rows_fitted):
        _warn_once(
            head, "was last fitted before L01Loss trained its backbone, so it is out of date"
        )


def _warn_if_unfitted(head: FittedBuffers, consequence: str) -> None:
    if not head.warned_of_misuse and not head.is_fitted:
        _warn_once(head, f"is not fitted, {consequence}")


def _warn_once(head: FittedBuffers, fault: str) -> None:
    if not head.warned_of_misuse:
        head.warned_of_misuse = True
        warnings.warn(f"this {type(head).__name__} {fault}. {_CURE}", FitWarning, stacklevel=2)
