"""From the batches and backbones that people have, to rows of features and their labels."""

import contextlib
import dataclasses
import inspect
import math
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchl01.data.arrays import as_tensor, without_unit_axes
from torchl01.heads.multi_label import L01MultiLabelHead
from torchl01.heads.registry import AnyHead
from torchl01.lightning.both_packages import overrides

_LABELS = ("labels", "label", "targets", "target", "y", "cls")
_INPUTS = ("pixel_values", "image", "images", "img", "x", "input", "inputs", "features")
_OUTPUTS = (
    *("image_embeds", "text_embeds", "sentence_embedding", "pooler_output", "x_norm_clstoken"),
    *("features", "embeddings", "embedding", "last_hidden_state"),
)
"""In order of preference, among the entries of the right width."""
_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")

_TAKES_NO_DICT: "weakref.WeakSet[Any]" = weakref.WeakSet()

ADVICE_FOR_CALLBACK = (
    "give L01RefitCallback a batch_fn(pl_module, batch) that returns (features, labels)"
)
ADVICE_FOR_CLASSIFIER = "override L01Classifier.inputs_and_labels(batch)"


def split_batch(batch: Any, advice: str) -> tuple[Any, Any]:
    """The inputs and labels of `(inputs, labels, ...)`, or of a dict, whose inputs are the rest."""
    if isinstance(batch, Mapping):
        if (key := next((key for key in _LABELS if key in batch), None)) is None:
            raise TypeError(
                f"expected a batch with labels under one of {_LABELS}, "
                f"got a dict of {list(batch)}: {advice}"
            )
        return {name: value for name, value in batch.items() if name != key}, batch[key]
    if isinstance(batch, str) or not isinstance(batch, Sequence) or len(batch) < 2:
        kind = type(batch).__name__
        raise TypeError(f"expected a batch (inputs, labels, ...) or a dict, got a {kind}: {advice}")
    return batch[0], batch[1]


def label_tensor(labels: Any, device: torch.device) -> Tensor:
    """Return the labels as a tensor, with a column of them flattened."""
    labels = labels if isinstance(labels, Tensor) else as_tensor(labels, "labels", device)
    return without_unit_axes(labels, 1)


def hard_labels(labels: Tensor, rows: Sequence[int], head: AnyHead) -> Tensor:
    """The likeliest classes, if each of the rows has a probability for each class.

    A row of zeros has no label, and one with several is refused. A multi-label head gets its tags.
    """
    if isinstance(head, L01MultiLabelHead):
        return labels.reshape(*rows, 1) if head.num_labels == 1 else labels
    if labels.shape != (*rows, head.num_classes):
        return labels
    shares = labels.float()
    if not torch.compiler.is_compiling() and (shares.sum(-1) > 1.5).any():
        raise ValueError(
            "some rows have several labels, and this head gives each row one: for tags, use "
            "torchl01.L01MultiLabelHead"
        )
    return shares.argmax(-1).where(shares.any(-1), head.ignore_index)


def run_backbone(backbone: Any, inputs: Any, advice: str) -> Any:
    """A dict is passed whole if the backbone takes it so; or else by keyword, or its one input."""
    if not isinstance(inputs, Mapping):
        return backbone(inputs)
    if backbone in _TAKES_NO_DICT:
        return _run_unpacked(backbone, inputs, advice)
    try:
        return backbone(inputs)
    except torch.OutOfMemoryError:
        raise
    except Exception:
        output = _run_unpacked(backbone, inputs, advice)
    with contextlib.suppress(TypeError):
        _TAKES_NO_DICT.add(backbone)
    return output


def _run_unpacked(backbone: Any, inputs: Mapping[str, Any], advice: str) -> Any:
    """Call the backbone with a dict's entries as keywords, or with its one input."""
    inner = getattr(backbone, "_orig_mod", backbone)  # what torch.compile wrapped
    try:
        parameters = inspect.signature(getattr(inner, "forward", inner)).parameters
    except ValueError:  # TorchScript shows none.
        parameters = inspect.signature(lambda inputs: None).parameters
    first = next(iter(parameters.values()), None)
    tensors = {name: value for name, value in inputs.items() if isinstance(value, Tensor)}
    named = {name: inputs[name] for name in parameters if name in inputs}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    keywords = tensors | named if takes_any else named
    if first is not None and (first.name in inputs or first.kind is first.VAR_KEYWORD):
        return backbone(**keywords)
    names = [name for name in tensors if name not in named and tensors[name].ndim > 1]
    if len(names := [name for name in _INPUTS if name in tensors] or names) == 1:
        return backbone(tensors[names[0]], **named)
    if takes_any:
        return backbone(**keywords)
    raise TypeError(
        f"the backbone got a dict of {list(inputs)}, and takes it neither whole nor by "
        f"keyword: {advice}"
    )


def _has_width(value: Any, width: int) -> bool:
    """Whether `value` is a batch that pooling or flattening could give so many features."""
    if not isinstance(value, Tensor) or value.ndim < 2:
        return False
    return width in (value.shape[1], value.shape[-1], math.prod(value.shape[1:]))


def _ambiguity(value: Tensor, width: int) -> tuple[bool, bool]:
    """Whether it needs pooling, and whether it may be a map whose side happens to be the width."""
    return value.ndim > 2, value.ndim > 3 and value.shape[1] != width


def _pick_features(output: Any, width: int) -> Tensor:
    """The features among a backbone's outputs."""
    if dataclasses.is_dataclass(output) and not isinstance(output, Mapping):
        output = vars(output)
    if isinstance(output, tuple | list):
        found = [value for value in output if _has_width(value, width)]
        if found:
            return min(found, key=lambda value: _ambiguity(value, width))
        output = dict(enumerate(output))
    entries = output if isinstance(output, Mapping) else {"output": output}
    keys = [key for key, value in entries.items() if _has_width(value, width)]
    flat = [key for key in keys if entries[key].ndim == 2]
    if len(keys := [key for key in _OUTPUTS if key in keys][:1] or flat or keys) == 1:
        return entries[keys[0]]
    shapes = {k: tuple(v.shape) if isinstance(v, Tensor) else type(v) for k, v in entries.items()}
    raise ValueError(
        f"{'several' if keys else 'none'} of the backbone's outputs could be the head's {width} "
        f"features: they are {shapes}. Set the head's in_features, or return just the features"
    )


def is_sequence_of_rows(output: Any, width: int) -> bool:
    """Whether a head could score each of its tokens as it is."""
    return isinstance(output, Tensor) and output.ndim > 2 and output.shape[-1] == width


def features_of(output: Any, inputs: Any, width: int) -> Tensor:
    """(batch, width). Maps and tokens are averaged, less the padding that the inputs mark."""
    found = output if isinstance(output, Tensor) else _pick_features(output, width)
    if found.ndim <= 2 or not _has_width(found, width):
        return found
    if math.prod(found.shape[1:]) == width:
        return found.flatten(1)
    if found.shape[1] == width and (found.ndim > 3 or found.shape[-1] != width):
        return found.flatten(2).mean(2)
    tokens = found.flatten(1, -2)
    mask = inputs.get("attention_mask") if isinstance(inputs, Mapping) else None
    if not isinstance(mask, Tensor) or mask.shape != tokens.shape[:2]:
        return tokens.mean(1)
    shares = (mask / mask.sum(1, keepdim=True).clamp_min(1)).to(tokens)
    return (tokens * shares[..., None]).sum(1)


class RefitHooks:
    """What a LightningModule can tell the refits about itself. `L01Classifier` inherits it."""

    l01_calibrates_head = False
    """Whether each refit of the model's own head must give it a temperature, whatever its C."""

    def inputs_and_labels(self, batch: Any) -> tuple[Any, Any]:
        """Override it for batches of another layout. Steps, refits and probes all use it."""
        return split_batch(batch, ADVICE_FOR_CLASSIFIER)


def has_batch_hooks(trainer: Any) -> bool:
    """Whether the user's code stands between the loader and the backbone, and may reorder rows."""
    module = trainer.lightning_module
    if isinstance(module, RefitHooks):
        split = getattr(module.inputs_and_labels, "__func__", None)
        if split is not RefitHooks.inputs_and_labels:
            return True
    return any(overrides(owner, hook) for owner in (module, trainer.datamodule) for hook in _HOOKS)
