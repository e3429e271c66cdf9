"""The options of the commands that take a PATH, and telling them from a config's."""

import argparse
import difflib
import os
import re
from pathlib import Path
from typing import Any, NoReturn

from torchl01.cli._shipped import shipped_configs
from torchl01.heads.named import HEADS

_SWITCHES = ("--skip_bad", "--case_sensitive", "--no_cache")
_HELP, _FULL_HELP = ("-h", "--help"), "--help_all"
_PATH = (
    "PATH is a folder of images, sorted into class folders or named in --labels, or a\n"
    "file of embeddings: .npy, .npz, .pt, .safetensors, .csv or .parquet."
)
_CONFIG_KEYS = {
    "--backbone": "--model.backbone",
    "--weights": "--model.weights",
    "--head": "--model.head",
    "--image_size": "--model.image_size",
    "--labels": "--data.labels",
    "--batch_size": "--data.batch_size",
}
"""Options that a config has too. Either spelling serves in either form of a command."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if unknown := re.search(r"unrecognized arguments:.*?(--[\w.-]+)", message):
            close = difflib.get_close_matches(unknown[1], self._option_string_actions, 1, 0.8)
            if close:
                message += f"; did you mean {close[0]}?"
            elif "." in unknown[1]:
                message += ". That is a config's key, for training a backbone: add -c CONFIG"
        raise ValueError(message)


def parse(command: str, summary: str, args: list[str]) -> argparse.Namespace | list[str]:
    """The options of a command with a PATH, or else the arguments for a config's parser."""
    args = [_respelt(arg) for arg in args]
    for at, following in enumerate([*args[1:], ""][: len(args)]):
        if args[at] == "--plain_csv" and following.lower() not in ("true", "false", "yes", "no"):
            args[at] += "=true"
    if {*_HELP, _FULL_HELP} & set(args):
        full = _FULL_HELP in args
        _parser(command, summary, full).print_help()
        if not full:
            raise SystemExit(0)
        print("\nWith a config, in the place of PATH or beside it:\n")
        return ["--help"]
    place = _place_of_path(args)
    if _has_config(args) and (switches := set(args) & set(_SWITCHES)):
        raise ValueError(f"{min(switches)} is for a PATH without a config")
    if place is None:
        own = [arg for arg in args if arg.partition("=")[0] in (*_CONFIG_KEYS, *_SWITCHES)]
        if own and not _has_config(args):
            raise ValueError(f"{own[0]} needs a PATH: torchl01 {command} PATH ...")
        return _as_keys(args)
    if _has_config(args):
        key = "--images" if command == "predict" else "--data.root"
        rest = _as_keys(args[:place] + args[place + 1 :])
        return [*rest, f"{key}={args[place]}"]
    short = {key: option for option, key in _CONFIG_KEYS.items()}
    return _parser(command, summary, True).parse_args([_renamed(arg, short) for arg in args])


def _respelt(arg: str) -> str:
    """--skip-bad is --skip_bad."""
    name, equals, value = arg.partition("=")
    return (
        f"--{name[2:].replace('-', '_')}{equals}{value}"
        if re.fullmatch(r"--[a-z-]+", name)
        else arg
    )


def _renamed(arg: str, names: dict[str, str]) -> str:
    name, equals, value = arg.partition("=")
    return names.get(name, name) + equals + value


def _as_keys(args: list[str]) -> list[str]:
    return [_renamed(arg, _CONFIG_KEYS) for arg in args]


def _has_config(args: list[str]) -> bool:
    return any(arg.startswith(("-c", "--config")) for arg in args)


def _place_of_path(args: list[str]) -> int | None:
    """The first argument that is neither an option nor an option's value."""
    for place, arg in enumerate(args):
        last = args[place - 1] if place else ""
        takes_value = last == "-c" or (last.startswith("--") and "=" not in last)
        if last == "--" or not (arg.startswith("-") or (takes_value and last not in _SWITCHES)):
            return place
    return None


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("it is empty")
    return Path(text if os.path.lexists(text) else os.path.expanduser(text))


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"it must be a whole number, not {text!r}")
    return int(text)


def _size(text: str) -> int:
    if not (value := _count(text)):
        raise argparse.ArgumentTypeError("it must be at least 1")
    return value


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"it must be true or false, not {text!r}")
    return text.lower() == "true"


def _new_parser(command: str, usage: str, description: str, epilog: str = "") -> _Parser:
    return _Parser(
        f"torchl01 {command}",
        f"%(prog)s {usage}",
        description[0].upper() + description[1:],
        epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )


def _parser(command: str, summary: str, full: bool) -> _Parser:
    trained = command not in ("audit", "fit")
    epilog = f"{_FULL_HELP} lists every option, and the keys of a config."
    if command == "fit":
        names = ", ".join(shipped_configs())
        epilog += f"\nTo train the backbone too, add -c FILE or -c and one of:\n  {names}"
    usage = "PATH --ckpt_path FILE [options]" if trained else "PATH [options]"
    parser = _new_parser(command, usage, f"{summary}.\n{_PATH}", epilog)
    parser.add_argument("path", type=_path, metavar="PATH", help=argparse.SUPPRESS)

    def add(name: str, value: str, text: str, rare: bool = False, **settings: Any) -> None:
        settings |= {"metavar": value} if value else {"action": "store_true"}
        shown = argparse.SUPPRESS if rare and not full else text
        parser.add_argument(f"--{name}", help=shown, **settings)

    if trained:
        add("ckpt_path", "FILE", "the model that fit wrote", type=_path, required=True)
    if command != "predict":
        add("labels", "FILE", "a table with a column 'label', and 'file' for images", type=_path)
    written = {"audit": "audit.csv", "fit": "model.ckpt", "predict": "predictions.csv"}
    if command in written:
        add("output", "FILE", f"by default {written[command]}, or the next free name", type=_path)
    if not trained:
        add("backbone", "NAME", "dinov2_small (default), torchvision's, or timm/NAME")
        add("weights", "FILE", "local weights; the backbone is told from them")
    if command == "fit":
        add("head", "KIND", "cv (default), linear, kernel or mkl", choices=HEADS)
    add("skip_bad", "", "go on without broken, missing and unlisted files")

    add("label_column", "NAME", "the column or array that holds the labels", True)
    add("encoding", "NAME", "of a table that is not UTF-8 or UTF-16, such as cp1250", True)
    add("case_sensitive", "", "'Cat' and 'cat' in a table are two classes", True)
    if command in ("audit", "test"):
        usual = "all" if command == "audit" else "test, or else val, or else all"
        choices = ("train", "val", "test")
        add("split", "NAME", f"train, val or test; by default {usual}", True, choices=choices)
    if not trained:
        add("ckpt_path", "FILE", "take the backbone from this model", True, type=_path)
    if command == "audit":
        add("sheet_size", "N", "images on the contact sheet (32)", True, type=_count, default=32)
    if command in ("audit", "predict"):
        text = "true: no byte-order mark or apostrophes"
        add("plain_csv", "BOOL", text, True, type=_truth, default=False)
    if not trained:
        add("image_size", "N", "pixels a side; smaller is faster", True, type=_size)
    add("batch_size", "N", "images at a time: 4 on a CPU, or else 32", True, type=_size)
    add("device", "NAME", "such as cpu or cuda:1; by default a GPU if there is one", True)
    add("no_cache", "", "neither read nor keep the images' features", True)
    parser.set_defaults(command=command)
    for name in ("labels", "ckpt_path", "split", "backbone", "weights", "image_size", "head"):
        parser.set_defaults(**{name: None})
    return parser


def parse_export(summary: str, args: list[str]) -> argparse.Namespace:
    text = f"{summary}.\nIt maps a batch of prepared images, or of embeddings, to probabilities."
    parser = _new_parser("export", "MODEL [--output FILE]", text)
    parser.add_argument("model", type=_path, nargs="?", metavar="MODEL", help="what fit wrote")
    parser.add_argument("--ckpt_path", type=_path, metavar="MODEL", help="the same")
    parser.add_argument(
        "--output", type=_path, metavar="FILE", help="NAME.onnx (default) or NAME.pt2"
    )
    parser.add_argument(*_HELP, action="help", help=argparse.SUPPRESS)
    options = parser.parse_args(list(map(_respelt, args)))
    if (options.model is None) == (options.ckpt_path is None):
        raise ValueError("give one model, a file that torchl01 fit wrote")
    options.model = options.model or options.ckpt_path
    return options
