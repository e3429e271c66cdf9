"""The configs that come with the package."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]


def shipped_configs() -> dict[str, Path]:
    """Return each config's path by name. A wheel has them inside the package, a clone beside it."""
    inside = _PACKAGE / "configs"
    folder = inside if inside.is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def located(name: str) -> str:
    """Let "digits" or "configs/digits.yaml" stand for that config, unless it is the user's file."""
    short = name.removeprefix("configs/").removesuffix(".yaml")
    return name if os.path.isfile(name) else str(shipped_configs().get(short, name))
