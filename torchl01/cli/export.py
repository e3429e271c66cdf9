"""A model as ONNX or a torch.export program, for serving without torchl01."""

import io
import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchl01.cli import outputs
from torchl01.cli.notices import no_logging
from torchl01.cli.options import Options
from torchl01.cli.printing import say
from torchl01.extras import needs_extra
from torchl01.heads.base import SingleLabelHead
from torchl01.heads.registry import AnyHead
from torchl01.models import saved_model
from torchl01.models.saved_model import SavedModel

METADATA = "torchl01.json"
TOKENIZER = "tokenizer.json"


class _Served(nn.Module):
    """Maps prepared images, or embeddings, to probabilities."""

    def __init__(self, head: AnyHead, backbone: nn.Module) -> None:
        super().__init__()
        self.head, self.backbone = head, backbone
        if isinstance(head, SingleLabelHead):
            self.absent = nn.Buffer(head.mask_absent_classes(torch.zeros(1, head.num_classes)))

    def forward(self, inputs: Any) -> Tensor:
        scores = self.head(self.backbone(inputs))
        if not isinstance(self.head, SingleLabelHead):
            return scores.sigmoid()
        return (scores / self.head.temperature + self.absent).softmax(1)


class _ServedTexts(nn.Module):
    """Maps padded tokens to probabilities."""

    def __init__(self, head: AnyHead, network: nn.Module) -> None:
        super().__init__()
        self.network, self.top = network, _Served(head, nn.Identity())

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        tokens = {"input_ids": input_ids, "attention_mask": attention_mask}
        # A model may be set to use only the first of its features.
        return self.top(self.network(tokens)["sentence_embedding"][:, : self.top.head.in_features])


@dataclass(frozen=True, kw_only=True)
class _Export:
    """A module to trace, and what its user must know."""

    module: nn.Module
    examples: dict[str, Tensor]
    """By the names of its inputs."""
    free_axes: dict[int, Any]
    """The axes of each input that may have any size."""
    facts: dict[str, Any]
    description: list[str]
    entries: dict[str, str] = field(default_factory=dict)
    """Further texts for the file to hold, by name."""


def run(options: Options) -> None:
    """Write the model, and say what it takes and gives."""
    assert options.ckpt_path is not None
    default = f"{options.ckpt_path.stem}.onnx"
    output = outputs.choose_output(options, default, suffixes=(".onnx", ".pt2"))
    model = saved_model.load(options.ckpt_path)
    model.head.ensure_temperature()
    prepare = {"images": _of_images, "texts": _of_texts, "embeddings": _of_embeddings}[model.takes]
    export = prepare(model)
    export.module.eval().requires_grad_(False)
    facts = {"classes": model.classes, **export.facts}
    if not isinstance(model.head, SingleLabelHead):
        facts["thresholds"] = model.head.thresholds.tolist()
        export.description.append("a row has each tag whose probability is above its threshold")
    entries = {METADATA: json.dumps(facts), **export.entries}

    suffix = output.path.suffix
    write = _write_onnx if suffix.lower() == ".onnx" else _write_program
    with no_logging(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            output.write(lambda file: write(export, file, entries))
        except (RuntimeError, NotImplementedError) as error:
            cause = str(error.__cause__ or error).strip().splitlines()[0]
            raise ValueError(f"torch cannot export this model to {suffix}: {cause}") from error

    say(f"Wrote {output.path}")
    for line in export.description:
        say(f"  {line}")
    say(f"  probabilities: (batch, {len(model.classes)})")
    say(f"  the file's {METADATA!r} entry has the classes, in order, and these settings")


def _of_embeddings(model: SavedModel) -> _Export:
    dtype = model.head.bias.dtype
    return _Export(
        module=_Served(model.head, nn.Identity()),
        examples={"inputs": torch.zeros(2, model.head.in_features, dtype=dtype)},
        free_axes={0: torch.export.Dim("batch")},
        facts={"columns": model.columns},
        description=[
            f"inputs: {str(dtype).removeprefix('torch.')}, (batch, {model.head.in_features})"
        ],
    )


def _of_images(model: SavedModel) -> _Export:
    assert model.extractor is not None
    preprocess = model.extractor.preprocess
    facts = model.extractor.settings()
    how = {"center": "shorter side", "squash": "both sides", "border": "longer side"}
    then = "padded with the mean colour, " if preprocess.crop_mode == "border" else ""
    if preprocess.crop_mode == "center" or preprocess.resize_size > preprocess.image_size:
        then = "centre cropped, "
    side = preprocess.image_size
    return _Export(
        module=_Served(model.head, model.extractor.network),
        examples={"inputs": torch.zeros(2, 3, side, side)},
        # A named axis must be proved to suit a batch of one, and torch 2.9 cannot for attention.
        free_axes={0: torch.export.Dim.DYNAMIC},
        facts=facts,
        description=[
            f"inputs: float32, (batch, 3, {side}, {side})",
            f"  RGB, {how[facts['crop_mode']]} resized to {facts['resize_size']} "
            f"({facts['interpolation']}), {then}divided by 255, less {facts['mean']}, "
            f"over {facts['std']}",
        ],
    )


def _of_texts(model: SavedModel) -> _Export:
    assert model.encoder is not None
    tokenizer = model.encoder.standalone_tokenizer()
    # The texts differ in length, or the trace would leave out the mask.
    encoded = tokenizer.encode_batch(["a text", "and a text that is longer"])
    return _Export(
        module=_ServedTexts(model.head, model.encoder.network),
        examples={
            "input_ids": torch.tensor([each.ids for each in encoded]),
            "attention_mask": torch.tensor([each.attention_mask for each in encoded]),
        },
        free_axes={0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC},
        facts={
            "backbone": model.encoder.name,
            "max_tokens": model.encoder.max_tokens,
            "columns": model.columns,
        },
        description=[
            "input_ids, attention_mask: int64, (batch, tokens)",
            f"  by encode_batch of tokenizers.Tokenizer.from_str, on the {TOKENIZER!r} entry",
        ],
        entries={TOKENIZER: tokenizer.to_str()},
    )


def _write_onnx(export: _Export, path: Path, entries: dict[str, str]) -> None:
    with needs_extra("onnx"):
        import onnxscript  # noqa: F401
    program = torch.onnx.export(
        export.module,
        tuple(export.examples.values()),
        input_names=list(export.examples),
        output_names=["probabilities"],
        dynamic_shapes=(export.free_axes,) * len(export.examples),
        dynamo=True,
        verbose=False,
    )
    assert program is not None
    program.model.metadata_props.update(entries)
    program.save(path, external_data=False)
    if len(list(path.parent.iterdir())) > 1:
        raise ValueError("ONNX holds at most 2 GB in one file: export this model to .pt2")


def _write_program(export: _Export, path: Path, entries: dict[str, str]) -> None:
    shapes = (export.free_axes,) * len(export.examples)
    program = torch.export.export(
        export.module, tuple(export.examples.values()), dynamic_shapes=shapes
    )
    torch.export.save(program, content := io.BytesIO(), extra_files=entries)
    path.write_bytes(content.getbuffer())
