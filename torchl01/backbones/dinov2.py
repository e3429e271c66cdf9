"""DINOv2's small model in torchvision's Vision Transformer, so that it needs no other library.

From Oquab et al., "DINOv2: Learning Robust Visual Features without Supervision", under Apache 2.0.
"""

import contextlib
import sys
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.models import VisionTransformer

from torchl01.backbones.preprocess import Preprocess
from torchl01.backbones.weights_file import read_state
from torchl01.extras import needs_extra

NAME = "dinov2_small"
"""Its features are the class token."""
WITH_PATCHES = "dinov2_small_patches"
"""The same weights. Its features are the class token and then the mean of the patch tokens."""
NAMES = (NAME, WITH_PATCHES)
_REPOSITORY = "facebook/dinov2-small"
_REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
_FILE = "model.safetensors"
_PATCH = 14
_LAYERS = 12
_HEADS = 6
_WIDTH = 384


class _WithPatches(VisionTransformer):
    def forward(self, x: Tensor) -> Tensor:
        patches = self.conv_proj(x).flatten(2).mT
        tokens = self.encoder(torch.cat([self.class_token.expand(x.shape[0], -1, -1), patches], 1))
        return torch.cat([tokens[:, 0], tokens[:, 1:].mean(1)], 1)


def default_preprocess(name: str, weights: str | None) -> Preprocess:
    """Return the preprocessing that the weights were published with."""
    mean, std = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
    return Preprocess(image_size=224, resize_size=256, mean=mean, std=std, interpolation="bicubic")


def build(name: str, image_size: int) -> nn.Module:
    """Return the untrained network for square images of this size, without a classifier."""
    if image_size % _PATCH:
        raise ValueError(f"it must be a multiple of {_PATCH}")
    network = (VisionTransformer if name == NAME else _WithPatches)(
        image_size=image_size,
        patch_size=_PATCH,
        num_layers=_LAYERS,
        num_heads=_HEADS,
        hidden_dim=_WIDTH,
        mlp_dim=4 * _WIDTH,
    )
    network.heads.head = nn.Identity()
    return network


def is_state(state: dict[str, Tensor]) -> bool:
    """Whether a state dict is DINOv2-small's, as Hugging Face stores it."""
    token = state.get("embeddings.cls_token")
    scaled = "encoder.layer.0.layer_scale1.lambda1" in state
    return scaled and token is not None and token.shape[-1] == _WIDTH


def load(network: nn.Module, name: str, image_size: int, weights: str) -> None:
    """Fill the network from Hugging Face if `weights` is "DEFAULT", or else from that file."""
    state = read_state(_download() if weights == "DEFAULT" else Path(weights).expanduser())
    if not is_state(state) or "embeddings.register_tokens" in state:
        raise ValueError(f"the weights {weights} do not fit {NAME}: they must be {_REPOSITORY}'s")
    network.load_state_dict(_renamed(state, image_size // _PATCH))


def _download() -> Path:
    with needs_extra("cli"):
        from huggingface_hub import hf_hub_download
    with contextlib.suppress(OSError):
        return Path(hf_hub_download(_REPOSITORY, _FILE, revision=_REVISION, local_files_only=True))
    print(f"Downloading {_REPOSITORY} from Hugging Face, once", file=sys.stderr)
    try:
        return Path(hf_hub_download(_REPOSITORY, _FILE, revision=_REVISION))
    except Exception as error:  # The hub's client passes on its HTTP library's own errors.
        raise OSError(
            f"cannot download the weights of {NAME} ({type(error).__name__}). Without a network, "
            f"fetch https://huggingface.co/{_REPOSITORY}/resolve/{_REVISION}/{_FILE} (88 MB) "
            "elsewhere and give it as --weights FILE (in a config, model.weights). A local state "
            "dict of any torchvision network serves too"
        ) from error


def _renamed(state: dict[str, Tensor], side: int) -> dict[str, Tensor]:
    """Convert that state dict to torchvision's, for a grid of `side` x `side` patches.

    Each layer's scale is folded into the product before it, and the positions are resampled.
    """
    positions = state["embeddings.position_embeddings"].float()
    grid = positions[:, 1:].mT.unflatten(2, (round((positions.shape[1] - 1) ** 0.5), -1))
    grid = nn.functional.interpolate(grid, (side, side), mode="bicubic")
    found = {
        "class_token": state["embeddings.cls_token"],
        "encoder.pos_embedding": torch.cat([positions[:, :1], grid.flatten(2).mT], 1),
    }
    for kind in ("weight", "bias"):
        found[f"conv_proj.{kind}"] = state[f"embeddings.patch_embeddings.projection.{kind}"]
        found[f"encoder.ln.{kind}"] = state[f"layernorm.{kind}"]
        for number in range(_LAYERS):
            old, new = f"encoder.layer.{number}", f"encoder.layers.encoder_layer_{number}"
            three = (f"{old}.attention.attention.{n}.{kind}" for n in ("query", "key", "value"))
            found[f"{new}.self_attention.in_proj_{kind}"] = torch.cat([state[n] for n in three])
            for ours, theirs, scale in (
                ("ln_1", "norm1", None),
                ("self_attention.out_proj", "attention.output.dense", "layer_scale1"),
                ("ln_2", "norm2", None),
                ("mlp.0", "mlp.fc1", None),
                ("mlp.3", "mlp.fc2", "layer_scale2"),
            ):
                value = state[f"{old}.{theirs}.{kind}"]
                if scale:
                    factors = state[f"{old}.{scale}.lambda1"]
                    value = value * (factors[:, None] if kind == "weight" else factors)
                found[f"{new}.{ours}.{kind}"] = value
    return found
