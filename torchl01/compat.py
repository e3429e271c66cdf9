"""Everything that exists only so that what earlier releases saved still opens.

That is old module paths, old names in pickles, and old formats. The rest of the package calls this
module where it loads something, and is otherwise free to change. Since any package may call it, it
imports them only inside its functions.
"""

import importlib
import sys
import types
import zlib
from typing import Any, NamedTuple

import numpy as np
import torch

State = dict[str, Any]
ESTIMATOR_FORMAT = 7
"""The first pickle format in which an `L01SVC` names its own."""

# Module paths in pickles

_MOVED = {
    "guide": {},
    "guide.verdict": {"Verdict": "compat.OldVerdict"},
    "heads.audit": {"Audit": "audit.audit.Audit"},
    "heads.saved": {"Header": "heads.state_format.LabelFormat"},
    "heads.selection": {"Search": "compat.OldSearch", "Selection": "heads.records.Selection"},
    "lightning.extraction": {"FeatureReader": "compat.OldPart"},
    "lightning.options": {"RefitOptions": "compat.OldPart", "RefitSettings": "compat.OldPart"},
    "lightning.refit": {"Refitter": "compat.OldPart"},
    "noise.quality": {"LabelQuality": "compat.OldVerdict"},
    "vision._preprocess": {"Preprocess": "backbones.preprocess.Preprocess"},
    "vision._timm": {"TimmPreprocess": "backbones.timm_networks.TimmPreprocess"},
}
"""For each module that is gone, where its pickled names are now. Both are below `torchl01`."""


class _OldModule(types.ModuleType):
    """Stands in `sys.modules` for a module that is gone, and imports a name when asked for it."""

    def __getattr__(self, name: str) -> Any:
        target = _MOVED[self.__name__.removeprefix("torchl01.")].get(name)
        if target is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, new_name = target.rpartition(".")
        return getattr(importlib.import_module(f"torchl01.{module}"), new_name)


def register_old_modules() -> None:
    """Make the old paths importable. Unpickling any of them imports `torchl01` first."""
    for name in _MOVED:
        sys.modules.setdefault(f"torchl01.{name}", _OldModule(f"torchl01.{name}"))


class OldSearch(NamedTuple):
    costs: tuple[float, ...] | None
    folds: int
    uncertified: bool


class OldVerdict:
    """Holds the fields of what is now a `Judgement`."""


class OldPart:
    """Holds the attributes of an object that an `L01RefitCallback` no longer has."""


# Pickled heads, estimators and Lightning modules


def upgrade_head(state: State) -> State:
    """Convert the attributes of a head in pickle formats 1 to 6."""
    state = dict(state if "last_fit" in state else _head_with_record(state))
    # Where a kernel head searched, a ridge of 0 left the ridge to the search.
    if state.pop("_searches", False) and state["ridge"] == 0 and "memory_mb" in state:
        state["ridge"] = None
    return state


def _head_with_record(state: State) -> State:
    """Gather what formats 1 to 5 kept in several attributes."""
    from torchl01.heads.records import FitRecord

    state = dict(state)
    result, selection = state.pop("result"), state.pop("selection", None)
    chosen_by, audited_by = state.pop("_verdict", None), state.pop("_audited", None)
    state["last_fit"] = None
    if result is not None:
        verdict = chosen_by or audited_by
        state["last_fit"] = FitRecord(
            result=result,
            selection=selection,
            judgement=_judgement(verdict),
            chose_rows=chosen_by is not None,
        )
    state["label_format"] = state.pop("_header")
    search = state.pop("_search", None)
    if search is not None:
        state |= {"_searches": True, "_costs": search.costs, "_folds": search.folds}
    state.setdefault("ridge", None if search is not None and search.uncertified else 0.0)
    for name in "_stamp", "_mark", "_keeps_precision":
        state.pop(name, None)
    return state


def upgrade_record(state: State) -> State:
    """Convert a `FitRecord` of pickle format 6."""
    if "label_quality" not in state:
        return state
    state = dict(state)
    state["judgement"] = _judgement(state.pop("label_quality"))
    return state


def upgrade_selection(state: State) -> State:
    """Earlier releases scored pairs of a C and a range of iterations. Each C gets its best."""
    if "steps" not in state:
        return state
    ranked = sorted(state["scores"].items(), key=lambda item: item[1])
    kept = {name: value for name, value in state.items() if name != "steps"}
    return kept | {"scores": {C: score for (C, _), score in ranked}}


def _judgement(old: OldVerdict | None) -> Any:
    from torchl01.noise.judgement import Judgement

    return None if old is None else Judgement(**_judgement_fields(vars(old)))


def _judgement_fields(old: State) -> State:
    """Earlier releases listed only the suspects. Their leads become -1, and the other rows' 1."""
    logs = old["log_prob_correct" if "log_prob_correct" in old else "log_right"]
    suspects, noise = old["suspects"], old["noise"]
    alternative = torch.full_like(logs, -1, dtype=torch.int32)
    return {
        "log_prob_correct": logs,
        "alternative": alternative.index_copy_(0, suspects, old["suggested"].int()),
        "lead": torch.ones_like(logs).index_fill_(0, suspects, -1),
        "hinge": torch.full_like(logs, torch.nan),
        "noise": noise,
        "class_shares": torch.full_like(noise[0], torch.nan),
        "expected_error": old.get("expected_error", old.get("doubt")),
        "copies": old.get("copies"),
    }


def upgrade_estimator(state: State) -> State:
    """Add what an `L01SVC` of an earlier release lacks, and keep the meaning of its ridge."""
    state = {"ridge": 0.0, "_fitted_on": None, **state}
    if state.pop("_format", None) is not None:
        return state
    searches = isinstance(state["C"], str | list | tuple | np.ndarray)
    return state | {"ridge": None} if searches and state["ridge"] == 0 else state


def matches_old_checksum(checksum: int | None, rows: np.ndarray, labels: np.ndarray) -> bool:
    """Whether these are the rows that an `L01SVC` of pickle formats 4 and 5 was fitted on."""
    total = zlib.crc32(labels.astype(np.int64).tobytes())
    with np.errstate(over="ignore"):
        for start in range(0, len(rows), 1024):
            total = zlib.crc32(rows[start : start + 1024].astype(np.float32).tobytes(), total)
    return total == checksum


def upgrade_classifier(state: State) -> State:
    """Add what an `L01Classifier` of an earlier release lacks."""
    return {"_l01_cosine": False, "_l01_augment": None, **state}


def upgrade_callback(state: State) -> State:
    """Convert an `L01RefitCallback` that kept its options and its last refit in other objects."""
    from torchl01.lightning.features import FeatureReader

    if "_refitter" not in state:
        return state
    state = dict(state)
    options, refitter = dict(vars(state.pop("_options"))), vars(state.pop("_refitter"))
    state |= {f"_{name}": options.pop(name) for name in ("warm_start", "on_bad_features")}
    state |= {f"_{name}": refitter[name] for name in ("figures", "audit", "sampled", "rough")}
    old = state["_pairing"]
    return state | {
        "_reader": FeatureReader(**options),
        "_pairing": old.head and (old.head, old.backbone),
    }


# The optimizer's state


def upgrade_optimizer(old: State) -> State:
    """Convert the solver's part of an `L01ADMM` state from formats 1 to 6.

    The problem is kept whole. The fit goes on from its model, as a warm start does.
    """
    if old["format"] <= 2:
        fitting, scale = old["fitting"], old["data"][2]
        point = fitting["state"]
        progress = {
            "rows": old["data"],
            # Format 1 raised the costs of small classes, and saved them as row weights.
            "weights": fitting.get("weights"),
            "C": fitting["C"] / scale**2,
            "fit": None if old["done"] else {"point": point | {"guided": point.get("rows_given")}},
        }
    else:
        progress = dict(old["progress" if old["format"] >= 5 else "bookmark"])
    if old["format"] <= 5:
        verdict = progress.pop("verdict", None) or progress.pop("label_quality", None)
        progress |= {"columns_as_given": True, "ridge": None, "costs": None, "selection": None}
        progress["judgement"] = verdict and _judgement_fields(verdict)
    if progress["fit"] is not None:
        point = progress["fit"]["point"]
        if point.get("guided"):
            # The label model had fixed the rows: a kept one is beyond price, and the others free.
            free = torch.zeros_like(point["kept"], dtype=torch.float64)
            progress["costs"] = free.masked_fill(point["kept"], torch.inf)
        progress["fit"] = {"model": point["model"], "history": point["history"], "loop": None}
    summary = {name: old[name] for name in ("done", "status", "residuals", "objective")}
    return {"format": 7, "progress": progress, **summary}


def matches_old_row_summary(summary: list[float], data: Any, scale: float) -> bool:
    """Whether a `TrainingSet` has the shape, scale and labels that formats 1 to 4 recorded."""
    now = [*data.x.shape, scale, float(data.labels.double().cumsum(0).sum())]
    return all(abs(new - old) <= 1e-5 * abs(new) for new, old in zip(now, summary, strict=False))
