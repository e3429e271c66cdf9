"""What a refit tells the user: logged figures and suspect labels, over all ranks."""

import dataclasses

import pytorch_lightning as pl
import torch

from torchl01 import Audit
from torchl01.guide.copies import first_of_equals
from torchl01.heads.base import Head
from torchl01.lightning.features import Rows
from torchl01.lightning.internals import logging_step
from torchl01.solver.ranks import Ranks

# Loggers take only numbers, so a status is logged as its place here.
STATUSES = ("certified", "early_stopped", "max_iter", "constant", "failed")


def summarise(head: Head, rows: Rows, ranks: Ranks) -> tuple[dict[str, float], Audit]:
    """The figures and the audit of the fit that `head` has just made on `rows`."""
    result = head.result
    assert result is not None
    audit = head._out_of_sample_audit(rows.features, rows.labels, ranks.group)
    indices = rows.indices.cpu()
    columns = {field.name: getattr(audit, field.name).cpu() for field in dataclasses.fields(audit)}
    columns |= {"index": indices[columns["index"]], "read": indices}
    counts = {"rows": len(rows.labels), "support": len(result.support)}
    counts["dropped"] = len(result.dropped)
    peers = ranks.share((counts, columns))

    figures = {name: float(sum(peer[0][name] for peer in peers)) for name in counts}
    figures["status"] = STATUSES.index(result.status.value)
    columns = {name: torch.cat([peer[1][name] for peer in peers]) for name in columns}
    read, order = columns.pop("read").sort(stable=True)
    columns["error_probability"] = columns["error_probability"][order]
    # Each set of copies is named by its lowest data-set index.
    sets = columns["copies"][order]
    columns["copies"] = read[first_of_equals(sets)].masked_fill(sets < 0, -1)
    return figures, Audit(**columns)[columns["margin"].argsort(stable=True)]


def log_figures(trainer: pl.Trainer, figures: dict[str, float]) -> None:
    """Log at once: `self.log` is barred from some hooks, and would average an epoch's refits."""
    show_to_callbacks(trainer, figures)
    step = logging_step(trainer)
    for logger in trainer.loggers:
        logger.log_metrics({**figures, "epoch": trainer.current_epoch}, step=step)


def show_to_callbacks(trainer: pl.Trainer, figures: dict[str, float]) -> None:
    trainer.callback_metrics.update({name: torch.tensor(value) for name, value in figures.items()})
