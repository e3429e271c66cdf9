"""Reading a file of weights, without running any code that it may hold."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.utils import consume_prefix_in_state_dict_if_present

from torchl01.files.rows import require

_HUB_FILES = ("model.safetensors", "pytorch_model.bin")


def hub_config(weights: str | None) -> dict[str, Any]:
    """Return the config.json of weights that are laid out as on Hugging Face, or nothing."""
    path = Path(weights or "none").expanduser()
    config = (path.parent if path.name in _HUB_FILES else path) / "config.json"
    return json.loads(config.read_bytes()) if weights and config.is_file() else {}


def read_state(path: Path) -> dict[str, Tensor]:
    """From torch.save, from safetensors, or from the folder of a Hugging Face model."""
    if require(path, "the weights file").is_dir():
        inside = [path / name for name in _HUB_FILES]
        if not (found := [each for each in inside if each.is_file()]):
            raise ValueError(f"{path} is a folder without {inside[0].name}: name the file")
        path = found[0]
    refusal = f"{path} is not a whole state dict; write one with torch.save(model.state_dict(), f)"
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    try:
        if is_safetensors:
            from safetensors.torch import load_file

            state: Any = load_file(path)
        else:
            state = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # Unpickling foreign bytes can fail with any type.
        raise ValueError(refusal) from error
    if isinstance(state, dict):
        state = state.get("state_dict", state.get("model", state))
    if not isinstance(state, dict) or not all(isinstance(v, Tensor) for v in state.values()):
        raise ValueError(refusal)
    consume_prefix_in_state_dict_if_present(state, "module.")
    return state
