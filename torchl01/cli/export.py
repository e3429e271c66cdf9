"""A model as ONNX or a torch.export program, for serving without torchl01."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchl01.cli import outputs, saved_model
from torchl01.cli.notices import no_logging
from torchl01.cli.options import Options
from torchl01.cli.printing import say
from torchl01.extras import needs_extra

METADATA = "torchl01.json"


class _Served(nn.Module):
    def __init__(self, model: saved_model.SavedModel) -> None:
        super().__init__()
        head = self.head = model.head
        self.backbone = nn.Identity() if model.extractor is None else model.extractor.network
        self.absent = nn.Buffer(head.mask_absent_classes(torch.zeros(1, head.num_classes)))

    def forward(self, inputs: Tensor) -> Tensor:
        scores = self.head(self.backbone(inputs))
        return (scores / self.head.temperature + self.absent).softmax(1)


def run(options: Options) -> None:
    """Write the model, and say what it takes and gives."""
    assert options.ckpt_path is not None
    output = options.output or outputs.free_name(Path(f"{options.ckpt_path.stem}.onnx"))
    output = outputs.checked(output, (".onnx", ".pt2"), [options.ckpt_path])
    model = saved_model.load(options.ckpt_path)
    model.head.ensure_temperature()
    facts: dict[str, Any] = {"classes": model.classes}
    if model.extractor is None:
        shape = [model.head.in_features]
        facts["columns"] = model.columns
    else:
        preprocess = model.extractor.preprocess
        shape = [3, preprocess.image_size, preprocess.image_size]
        facts |= model.extractor.settings() | {
            "crop_mode": getattr(preprocess, "crop_mode", "center")
        }

    served, example = _Served(model).float().eval().requires_grad_(False), (torch.zeros(2, *shape),)
    batch = ({0: torch.export.Dim("batch")},)
    write = _write_onnx if output.suffix.lower() == ".onnx" else _write_program
    with outputs.replacing(output) as scratch, no_logging(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            write(served, example, batch, scratch, json.dumps(facts))
        except (RuntimeError, NotImplementedError) as error:
            cause = str(error.__cause__ or error).strip().splitlines()[0]
            raise ValueError(
                f"torch cannot export this model to {output.suffix}: {cause}"
            ) from error

    say(f"Wrote {output}")
    say(f"  inputs: float32, (batch, {', '.join(map(str, shape))})")
    if model.extractor is not None:
        how = {"center": "shorter side", "squash": "both sides", "border": "longer side"}
        say(
            f"    RGB, {how[facts['crop_mode']]} resized to {facts['resize_size']} "
            f"({facts['interpolation']}), centre cropped, divided by 255, less {facts['mean']}, "
            f"over {facts['std']}"
        )
    say(f"  probabilities: (batch, {len(model.classes)})")
    say(f"  the file's {METADATA!r} entry has the classes, in order, and these settings")


def _write_onnx(served: nn.Module, example: Any, batch: Any, path: Path, facts: str) -> None:
    with needs_extra("onnx"):
        import onnxscript  # noqa: F401
    program = torch.onnx.export(
        served,
        example,
        input_names=["inputs"],
        output_names=["probabilities"],
        dynamic_shapes=batch,
        dynamo=True,
        verbose=False,
    )
    assert program is not None
    program.model.metadata_props[METADATA] = facts
    program.save(path, external_data=False)
    if len(list(path.parent.iterdir())) > 1:
        raise ValueError("ONNX holds at most 2 GB in one file: export this model to .pt2")


def _write_program(served: nn.Module, example: Any, batch: Any, path: Path, facts: str) -> None:
    program = torch.export.export(served, example, dynamic_shapes=batch)
    torch.export.save(program, path, extra_files={METADATA: facts})
