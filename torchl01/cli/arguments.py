"""Parsing a command's arguments into `Options`."""

import argparse
import contextlib
import difflib
import math
import os
import re
from pathlib import Path
from typing import Any, NoReturn

from torchl01.cli.config.shipped import shipped_configs
from torchl01.cli.options import Options
from torchl01.heads.registry import HEADS

_SWITCHES = ("--skip_bad", "--case_sensitive", "--no_cache")
_HELP = ("-h", "--help")
_FULL_HELP = "--help_all"
_PATH = (
    "PATH is a folder of images, sorted into class folders or named in --labels;\n"
    "a table with a column of texts; or a file of embeddings:\n"
    ".npy, .npz, .pt, .safetensors, .csv or .parquet."
)
_WITHOUT_KEYS = (*_SWITCHES, "--label_column", "--encoding", "--device", "--spot_check")
"""Options that no config has a key for. They serve beside a config as they do without one."""
_CONFIG_KEYS = {
    "--backbone": "--model.backbone",
    "--weights": "--model.weights",
    "--head": "--model.head",
    "--image_size": "--model.image_size",
    "--labels": "--data.labels",
    "--batch_size": "--data.batch_size",
    "--epochs": "--trainer.max_epochs",
    "--lr": "--model.lr",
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


def parse(command: str, summary: str, args: list[str]) -> Options:
    """Read a command's arguments. Those that are for a config's parser stay in `config_args`."""
    args = _normalised(args)
    if {*_HELP, _FULL_HELP} & set(args):
        _parser(command, summary, full=_FULL_HELP in args).print_help()
        if _FULL_HELP not in args:
            raise SystemExit(0)
        print("\nWith a config, in the place of PATH or beside it:\n")
        return Options(command=command, config_args=["--help"])

    groups = group_arguments(args)
    paths = [group for group in groups if group[0] == "--" or not group[0].startswith("-")]
    typed = any(option_name(group) == "--text" for group in groups)
    if (paths or typed) and not any(map(is_config, groups)):
        short_names = {key: option for option, key in _CONFIG_KEYS.items()}
        args = [_renamed(arg, short_names) for arg in args]
        parsed = _parser(command, summary, full=True).parse_args(args)
        if parsed.ckpt_path is None and command not in ("audit", "fit"):
            raise ValueError("the following arguments are required: --ckpt_path")
        if paths and typed:
            raise ValueError("give either a PATH or --text")
        return Options(command=command, **vars(parsed))
    return _beside_a_config(command, summary, groups, paths[0] if paths else None)


def _beside_a_config(
    command: str, summary: str, groups: list[list[str]], path: list[str] | None
) -> Options:
    """Keep the options that no config has, and turn the others into keys that override it."""
    without_keys = {*_WITHOUT_KEYS, {"fit": "--output", "test": "--split"}.get(command)}
    own, passed, overrides = [], [], []
    for group in groups:
        name = option_name(group)
        if group is path:
            key = "--images" if command == "predict" else "--data.root"
            overrides.append(f"{key}={group[-1]}")
        elif name in _CONFIG_KEYS:
            if not any(map(is_config, groups)):
                raise ValueError(f"{group[0]} needs a PATH: torchl01 {command} PATH ...")
            overrides += [_renamed(group[0], _CONFIG_KEYS), *group[1:]]
        elif name in without_keys:
            own += group
        else:
            passed += group
    parsed = _parser(command, summary, full=True).parse_args(own)
    return Options(command=command, config_args=passed + overrides, **vars(parsed))


def group_arguments(args: list[str]) -> list[list[str]]:
    """Put each option together with its value. What is left alone is a switch or a PATH."""
    groups: list[list[str]] = []
    for arg in args:
        last = groups[-1][0] if groups and len(groups[-1]) == 1 else ""
        takes_value = last == "-c" or (last.startswith("--") and "=" not in last)
        is_option = arg.startswith("-") and not re.fullmatch(r"-[\d.]+", arg)
        if last == "--" or (takes_value and last not in _SWITCHES and not is_option):
            groups[-1].append(arg)
        else:
            groups.append([arg])
    return groups


def option_name(group: list[str]) -> str:
    return group[0].partition("=")[0]


def is_config(group: list[str]) -> bool:
    return group[0].startswith(("-c", "--config"))


def _normalised(args: list[str]) -> list[str]:
    """Spell every option with underscores, and give a bare --plain_csv its value."""
    args = [_respelt(arg) for arg in args]
    for place, arg in enumerate(args):
        following = args[place + 1].lower() if place + 1 < len(args) else ""
        if arg == "--plain_csv" and following not in ("true", "false", "yes", "no"):
            args[place] = "--plain_csv=true"
    return args


def _respelt(arg: str) -> str:
    """Turn --skip-bad into --skip_bad."""
    name, equals, value = arg.partition("=")
    if not re.fullmatch(r"--[a-z-]+", name):
        return arg
    return f"--{name[2:].replace('-', '_')}{equals}{value}"


def _renamed(arg: str, names: dict[str, str]) -> str:
    name, equals, value = arg.partition("=")
    return names.get(name, name) + equals + value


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


def _rate(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"it must be a positive number, not {text!r}")


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"it must be true or false, not {text!r}")
    return text.lower() == "true"


def _new_parser(command: str, usage: str, description: str, epilog: str = "") -> _Parser:
    return _Parser(
        prog=f"torchl01 {command}",
        usage=f"%(prog)s {usage}",
        description=description[0].upper() + description[1:],
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )


def _parser(command: str, summary: str, *, full: bool) -> _Parser:
    """Build a command's parser. Unless `full`, its help leaves out the rare options."""
    trained = command not in ("audit", "fit")
    epilog = f"{_FULL_HELP} lists every option, and the keys of a config."
    if command == "fit":
        names = ", ".join(shipped_configs())
        epilog += f"\nFor full control of training, add -c FILE or -c and one of:\n  {names}"
    usage = "PATH --ckpt_path FILE [options]" if trained else "PATH [options]"
    parser = _new_parser(command, usage, f"{summary}.\n{_PATH}", epilog)
    parser.add_argument("path", type=_path, nargs="?", metavar="PATH", help=argparse.SUPPRESS)

    def add(name: str, value: str, text: str, *, rare: bool = False, **settings: Any) -> None:
        settings |= {"metavar": value} if value else {"action": "store_true"}
        shown = argparse.SUPPRESS if rare and not full else text
        parser.add_argument(f"--{name}", help=shown, **settings)

    if trained:
        add("ckpt_path", "FILE", "the model that fit wrote", type=_path)
    if command != "predict":
        add("labels", "FILE", "a table with a column 'label', and 'file' for images", type=_path)
    written = {"audit": "audit.csv", "fit": "model.ckpt", "predict": "predictions.csv"}
    if command in written:
        add("output", "FILE", f"by default {written[command]}, or the next free name", type=_path)
    if not trained:
        text = (
            "for images dinov2_small_patches (default), torchvision's, or timm/NAME; for texts a "
            "Hugging Face model's name or folder, by default all-MiniLM-L6-v2"
        )
        add("backbone", "NAME", text)
        add("weights", "FILE", "local weights; the backbone is told from them")
    if command == "fit":
        add(
            "head",
            "KIND",
            "linear (default), kernel or mkl; cv is the same as linear",
            choices=HEADS,
        )
        add("epochs", "N", "fine-tune the backbone too, for so many epochs", type=_count, default=0)
        add(
            "lr",
            "RATE",
            "for --epochs; by default one that suits the backbone",
            rare=True,
            type=_rate,
        )
    if command == "predict":
        add("text", "TEXT", "classify this text, in the place of PATH", action="append")
        add("top", "N", "write only the N likeliest classes' probabilities", type=_size)
    add("skip_bad", "", "go on without broken, missing and unlisted files")

    add("label_column", "NAME", "the column or array that holds the labels", rare=True)
    add("text_column", "NAME", "the column to embed, or none to take the numbers", rare=True)
    add("encoding", "NAME", "of a table that is not UTF-8 or UTF-16, such as cp1250", rare=True)
    add("case_sensitive", "", "'Cat' and 'cat' in a table are two classes", rare=True)
    if command in ("audit", "test"):
        usual = "all" if command == "audit" else "test, or else val, or else all"
        choices = ("train", "val", "test")
        add("split", "NAME", f"train, val or test; by default {usual}", rare=True, choices=choices)
    if not trained:
        add("ckpt_path", "FILE", "take the backbone from this model", rare=True, type=_path)
    if command == "audit":
        text = "random rows on the page: 100, or a quarter of a small set"
        add("spot_check", "N", text, rare=True, type=_count)
        add(
            "sheet_size",
            "N",
            "images on the contact sheet (32)",
            rare=True,
            type=_count,
            default=32,
        )
    if command in ("audit", "predict"):
        text = "true: no byte-order mark or apostrophes"
        add("plain_csv", "BOOL", text, rare=True, type=_truth, default=False)
    if not trained:
        add("image_size", "N", "pixels a side; smaller is faster", rare=True, type=_size)
    add(
        "batch_size",
        "N",
        "images or texts at a time: 32, but 4 for images' features on a CPU",
        rare=True,
        type=_size,
    )
    add("device", "NAME", "such as cpu or cuda:1; by default a GPU if there is one", rare=True)
    add("no_cache", "", "neither read nor keep the backbone's features", rare=True)
    return parser


def parse_export(summary: str, args: list[str]) -> Options:
    """Read the arguments of `torchl01 export`."""
    text = f"{summary}.\nIt maps prepared images, tokens or embeddings to probabilities."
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
    return Options(
        command="export", ckpt_path=options.model or options.ckpt_path, output=options.output
    )
