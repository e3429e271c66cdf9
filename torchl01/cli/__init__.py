"""The ``torchl01`` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from torchl01._extras import needs_extra

__all__ = ["main"]

_COMMANDS = {
    "demo": "compare a 0/1 head with cross-entropy on digits with wrong labels",
    "fit": "train an image classifier from a config",
    "validate": "score a checkpoint on the validation images",
    "test": "score a checkpoint on the test images",
    "predict": "write each image's class and score to a CSV file",
    "audit": "list the labels that look wrong, in a CSV file and a contact sheet",
}


def main(args: Sequence[str] | None = None) -> None:
    """Run a command; ``args`` defaults to the process's arguments."""
    args = list(sys.argv[1:] if args is None else args)
    command = _parser().parse_args(args[:1]).command
    try:
        _run(command, args[1:])
    except (ValueError, OSError, ModuleNotFoundError) as error:
        if os.environ.get("TORCHL01_TRACEBACK"):
            raise
        # A loader's worker process wraps the message in its own traceback.
        message = str(error).rpartition(f"\n{type(error).__name__}: ")[2].strip()
        sys.exit(f"torchl01 {command}: error: {message}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchl01",
        description="Image classifiers with a 0/1-loss SVM head.",
        epilog="Each command lists its options under --help.",
    )
    parser.add_argument("--version", action="version", version=version("torchl01"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _run(command: str, args: list[str]) -> None:
    """Import only what the command needs, so that the demo runs without torchvision."""
    if command == "demo":
        from torchl01 import demo

        demo.main(args)
        return
    with needs_extra("cli"):
        import docstring_parser  # noqa: F401  (LightningCLI would miss it only later)
        import jsonargparse  # noqa: F401

        from torchl01.cli._commands import run
    run(command, _COMMANDS[command], args)
