"""What a refit tells the user: logged figures and suspect labels, over all ranks."""

from dataclasses import replace

import torch

from torchl01.audit.audit import Audit
from torchl01.data.fingerprint import first_of_equals
from torchl01.data.ranks import Ranks
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.registry import AnyHead
from torchl01.lightning.features import CollectedFeatures
from torchl01.solver.result import Result

# Loggers take only numbers, so a status is logged as its place here.
STATUSES = ("certified", "early_stopped", "max_iter", "constant", "failed")


def fit_figures(head: AnyHead, rows: CollectedFeatures, ranks: Ranks) -> dict[str, float]:
    """Return the figures of the fit that `head` has just made on `rows`."""
    assert head.result is not None
    results = [head.result] if isinstance(head.result, Result) else list(head.result)
    counts = {
        "rows": len(rows.labels),
        "support": sum(len(each.support) for each in results),
        "dropped": sum(len(each.dropped) for each in results),
    }
    # Of several tags' statuses the worst is shown. One that no row has is rightly constant.
    statuses = {each.status.value for each in results}
    status = max(map(STATUSES.index, statuses - {"constant"} or statuses))
    peers = ranks.all_gather(counts)
    return {name: sum(peer[name] for peer in peers) for name in counts} | {"status": status}


class RefitAudit:
    """The audit of one refit's rows. Every rank must make it, and any one may then ask for it.

    A fit with a number for C has no label model. In one process its features then wait on the CPU,
    and the label model is fitted only if the audit is asked for. Across ranks it cannot wait.
    """

    def __init__(self, head: AnyHead, rows: CollectedFeatures, ranks: Ranks) -> None:
        self.caveat = rows.caveat
        """Why the indices may not be the data set's."""
        self._audit: Audit | Exception | None = None
        self._head, self._device = head, rows.features.device
        self._waiting: CollectedFeatures | None = None
        if not isinstance(head, SingleLabelHead):
            assert head.last_fit is not None
            self._audit = _by_data_set_index(head.last_fit.audit, rows, ranks)
            return
        if head.judgement is None and ranks.size == 1:
            self._waiting = replace(rows, features=rows.features.cpu(), labels=rows.labels.cpu())
            return
        try:
            judgement = head.ensure_judgement(rows.features, rows.labels, process_group=ranks.group)
        except (MemoryError, torch.OutOfMemoryError) as error:
            # Too many classes for an audit need not stop the training.
            self._audit = error.with_traceback(None)
        else:
            self._audit = _by_data_set_index(head.audit_by(judgement, rows.labels), rows, ranks)

    def get(self) -> Audit:
        """Return the audit of all ranks' rows, on the CPU."""
        if (rows := self._waiting) is not None and isinstance(self._head, SingleLabelHead):
            judgement = self._head.judge_labels(
                rows.features.to(self._device), rows.labels.to(self._device)
            )
            audit = self._head.audit_by(judgement, rows.labels)
            self._audit, self._waiting = _by_data_set_index(audit, rows, Ranks()), None
        if isinstance(self._audit, Exception):
            raise self._audit
        assert self._audit is not None
        return self._audit


def _by_data_set_index(audit: Audit, rows: CollectedFeatures, ranks: Ranks) -> Audit:
    """Join the ranks' audits, and name their rows by data-set index in the place of position."""
    indices = rows.indices.cpu()
    names = (*audit.fields, "error_probability", *(() if audit.copies is None else ("copies",)))
    columns = {name: getattr(audit, name).cpu() for name in names}
    columns |= {"index": indices[columns["index"]], "read": indices}
    peers = ranks.all_gather(columns)
    columns = {name: torch.cat([peer[name] for peer in peers]) for name in columns}
    read, order = columns.pop("read").sort(stable=True)
    columns["error_probability"] = columns["error_probability"][order]
    if "copies" in columns:  # Each set is named by its lowest data-set index.
        sets = columns["copies"][order]
        columns["copies"] = read[first_of_equals(sets)].masked_fill(sets < 0, -1)
    return Audit(**columns)[columns["margin"].argsort(stable=True)]
