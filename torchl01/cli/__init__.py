"""The ``torchl01`` command."""

import argparse
import contextlib
import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from importlib.metadata import version

import torch

from torchl01.cli import arguments
from torchl01.cli.notices import own_notices_only

__all__ = ["main"]

_COMMANDS = {
    "audit": "list the labels that look wrong, and write a page to correct them on",
    "fit": "train a classifier",
    "test": "score a model on labelled data",
    "validate": "the same, on the validation split",
    "predict": "write each row's class and probabilities to a CSV file",
    "export": "write a model as ONNX or a torch.export program",
    "demo": "compare a 0/1 head with cross-entropy on digits with wrong labels",
}


def main(args: Sequence[str] | None = None) -> None:
    """Run a command; ``args`` defaults to the process's arguments."""
    args = list(sys.argv[1:] if args is None else args)
    command = _parser().parse_args(args[:1]).command
    try:
        with own_notices_only(), _exiting_on_sigterm():
            _run(command, args[1:])
    except (ValueError, OSError, ModuleNotFoundError, MemoryError) as error:
        if os.environ.get("TORCHL01_TRACEBACK"):
            raise
        # A loader's worker process wraps the message in its own traceback.
        message = str(error).rpartition(f"\n{type(error).__name__}: ")[2].strip()
        sys.exit(f"torchl01 {command}: error: {message or type(error).__name__}")
    except (torch.OutOfMemoryError, torch.AcceleratorError, NotImplementedError) as error:
        if os.environ.get("TORCHL01_TRACEBACK") or not torch.accelerator.is_available():
            raise
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        sys.exit(f"torchl01 {command}: error: the device failed: {cause}. --device cpu avoids it")
    except KeyboardInterrupt:
        sys.exit(130)


@contextlib.contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind the stack as Ctrl-C does, so that no half-written file is left."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchl01",
        description="Find wrong labels, and train classifiers in spite of them.",
        epilog="Begin with: torchl01 audit PATH. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=version("torchl01"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _run(command: str, args: list[str]) -> None:
    """Run the command's module, importing no more than it needs.

    Embeddings need neither Lightning nor torchvision.
    """
    summary = _COMMANDS[command]
    if command == "demo":
        importlib.import_module("torchl01.cli.demo").main(args)
        return
    if command == "export":
        options = arguments.parse_export(summary, args)
    else:
        options = arguments.parse(command, summary, args)
    module = "evaluate" if command in ("test", "validate") else command
    importlib.import_module(f"torchl01.cli.{module}").run(options)
