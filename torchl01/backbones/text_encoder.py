"""A Hugging Face model that turns texts into features, run by sentence-transformers."""

import contextlib
import hashlib
import json
import tempfile
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from torch import Tensor

from torchl01.extras import needs_extra
from torchl01.files.rows import CHUNK_VALUES
from torchl01.linalg.products import chunks

with needs_extra("text"):
    import transformers
    from sentence_transformers import SentenceTransformer
    from tokenizers import Tokenizer

DEFAULT = "sentence-transformers/all-MiniLM-L6-v2"
_DEFAULT_REVISION = "1110a243fdf4706b3f48f1d95db1a4f5529b4d41"
MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
_PROBES = ("  The CAFÉ's Film, 42!", "One two three. " * 200)
"""Texts on which a lost setting shows, such as one for case, accents or length."""


class TextEncoder:
    """A model with its own tokeniser, pooling and normalisation."""

    def __init__(self, name: str, network: SentenceTransformer) -> None:
        self.name, self.network = name, network.float().eval()

    @classmethod
    def pretrained(cls, name: str | None) -> "TextEncoder":
        """Load a model by its name on the hub, or from a folder. No code of its own is run."""
        name = name or DEFAULT
        folder, revision = Path(name).expanduser(), _DEFAULT_REVISION if name == DEFAULT else None
        try:
            with _quietly():
                network = SentenceTransformer(
                    str(folder) if folder.is_dir() else name, device="cpu", revision=revision
                )
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise ValueError(
                f"cannot load the text model {name}: {str(error).strip().splitlines()[0]} "
                "--backbone takes the name of a model on Hugging Face, or the folder of one"
            ) from error
        encoder = cls(name, network)
        if name != DEFAULT and not _agree(
            cls.from_files(name, encoder.files)(_PROBES), encoder(_PROBES)
        ):
            raise ValueError(
                f"{name} has a setting that sentence-transformers does not save, so a model fitted "
                "on it would get other features when it is loaded: choose another --backbone"
            )
        return encoder

    @classmethod
    def from_files(cls, name: str, files: dict[str, Tensor]) -> "TextEncoder":
        """Build the model again from its `files`, with no download."""
        _check_files(files)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, _quietly():
            for relative, content in files.items():
                path = Path(folder, relative)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content.numpy().tobytes())
            try:
                network = SentenceTransformer(folder, device="cpu", local_files_only=True)
            except ImportError as error:
                raise ValueError(
                    f"the text model was saved by a newer sentence-transformers ({error}): "
                    "run pip install --upgrade sentence-transformers"
                ) from error
        encoder = cls(name, network)
        encoder.files = files
        return encoder

    @cached_property
    def files(self) -> dict[str, Tensor]:
        """The bytes of each file in the model's folder, as its own library saves it."""
        with tempfile.TemporaryDirectory() as folder, _quietly():
            self.network.save(folder, create_model_card=False)
            if getattr(self.network[0], "do_lower_case", False):  # It reads this key, and drops it.
                config = Path(folder, "sentence_bert_config.json")
                config.write_text(
                    json.dumps(json.loads(config.read_bytes()) | {"do_lower_case": True})
                )
            paths = sorted(p for p in Path(folder).rglob("*") if p.is_file() and p.stat().st_size)
            return {
                path.relative_to(folder).as_posix(): torch.frombuffer(
                    bytearray(path.read_bytes()), dtype=torch.uint8
                )
                for path in paths
            }

    def digest(self) -> str:
        """Hash all that decides the features."""
        digest = hashlib.sha256()
        for name, content in self.files.items():
            digest.update(name.encode())
            digest.update(content.numpy().data)
        return digest.hexdigest()[:16]

    @cached_property
    def width(self) -> int:
        return self([""]).shape[1]

    @property
    def max_tokens(self) -> int | None:
        """The length at which a text is cut, if there is one."""
        given = getattr(self.network[0], "processing_kwargs", {})
        limit = (given.get("common", {}) | given.get("text", {})).get("max_length")
        limit = limit or getattr(self.network, "max_seq_length", None)
        return limit if isinstance(limit, int) else None

    def __call__(self, texts: Sequence[str], batch_size: int = 32) -> Tensor:
        """Return (texts, width) float32 features on the CPU."""
        features: Any = self.network.encode(
            list(texts), batch_size=batch_size, convert_to_tensor=True, show_progress_bar=False
        )
        return features.float().cpu().clone()  # It was made in inference mode.

    def standalone_tokenizer(self) -> Tokenizer:
        """Return a tokeniser that cuts and pads as the model does, and needs only its library."""
        own = self.network.tokenizer
        if hasattr(own, "backend_tokenizer"):
            tokenizer = Tokenizer.from_str(own.backend_tokenizer.to_str())
            tokenizer.enable_padding(
                direction=own.padding_side, pad_id=own.pad_token_id, pad_token=own.pad_token
            )
            if self.max_tokens is not None:
                tokenizer.enable_truncation(self.max_tokens, direction=own.truncation_side)
            if _agree(self._by_tokenizer(tokenizer, _PROBES), self(_PROBES)):
                return tokenizer
        raise ValueError(
            f"{self.name} cannot be exported, since its tokeniser alone does not prepare its "
            "texts: serve it with torchl01.load"
        )

    @torch.no_grad()
    def _by_tokenizer(self, tokenizer: Tokenizer, texts: Sequence[str]) -> Tensor:
        encoded = tokenizer.encode_batch(list(texts))
        tokens = {
            "input_ids": torch.tensor([each.ids for each in encoded]),
            "attention_mask": torch.tensor([each.attention_mask for each in encoded]),
        }
        return self.network(tokens)["sentence_embedding"][:, : self.width]

    def count_cut(self, texts: list[str]) -> int:
        """Count the texts whose end the model does not read."""
        if (limit := self.max_tokens) is None:
            return 0
        count = 0
        for part in chunks(len(texts), limit, CHUNK_VALUES):
            tokens = self.network.tokenizer(texts[part], truncation=True, max_length=limit + 1)
            count += sum(len(each) > limit for each in tokens["input_ids"])
        return count


def _agree(one: Tensor, other: Tensor) -> bool:
    return one.shape == other.shape and bool((one - other).norm() <= 1e-3 * other.norm())


def _check_files(files: dict[str, Tensor]) -> None:
    """Refuse files that would land outside their folder, or that name code to run."""
    modules = json.loads(files["modules.json"].numpy().tobytes())
    for name in (*files, *(module["path"] for module in modules)):
        if PurePosixPath(name).is_absolute() or ".." in name or {"\\", ":"} & set(name):
            raise ValueError(f"the text model names a file outside its folder: {name!r}")
    for module in modules:
        if not module["type"].startswith("sentence_transformers."):
            raise ValueError(f"the text model needs foreign code, {module['type']!r}")


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hide the bars and reports that transformers shows for each model it loads or saves."""
    logging = transformers.utils.logging
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()
