"""Parsing a command's arguments into `Options`."""

import argparse
import contextlib
import difflib
import math
import os
import re
from itertools import islice
from pathlib import Path
from typing import Any, NoReturn

from torchl01.cli.config.shipped import shipped_configs
from torchl01.cli.options import Options
from torchl01.extras import needs_extra
from torchl01.heads.registry import HEADS

_HELP = ("-h", "--help")
_FULL_HELP = "--help_all"
_PATH = (
    "PATH is a folder of images, sorted into class folders or named in --labels;\n"
    "a table with a column of texts; or a file of embeddings:\n"
    ".npy, .npz, .pt, .safetensors, .csv or .parquet."
)
_KEY = re.compile(
    r"--(\w+\.[\w.]+\+?|model|data|refit|trainer|optimizer|lr_scheduler|seed_everything)"
)
"""An option that is a key of a config, and is followed by its value."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if unknown := re.search(r"unrecognized arguments:.*?(--[\w.-]+)", message):
            close = difflib.get_close_matches(unknown[1], self._option_string_actions, 1, 0.8)
            if close:
                message += f"; did you mean {close[0]}?"
        raise ValueError(message)


def parse(command: str, summary: str, args: list[str]) -> Options:
    """Read a command's arguments, and any configs that they name."""
    if {*_HELP, _FULL_HELP} & set(args):
        _parser(command, summary, full=_FULL_HELP in args).print_help()
        if _FULL_HELP not in args:
            raise SystemExit(0)
        print()
    args, keys = ([], ["--help"]) if _FULL_HELP in args else _without_keys(args)
    flags = vars(_parser(command, summary, full=True).parse_args(args))
    configs = flags.pop("config", [])
    if "path" in flags:
        flags["path"] = _path(flags["path"])
    if "labels" in flags:
        flags["labels"], *flags["more_labels"] = flags["labels"]
    if "path" in flags and "text" in flags:
        raise ValueError("give either a PATH or --text")
    if configs or keys:
        with needs_extra("cli"):
            import docstring_parser  # noqa: F401  (jsonargparse would miss it only later)

            from torchl01.cli.config.keys import options_of
        options = options_of(command, flags, configs, keys)
    elif "path" in flags or "text" in flags:
        options = Options(command=command, augment=True, **flags)
    else:
        raise ValueError(f"it needs a PATH: torchl01 {command} PATH ...")
    if options.ckpt_path is None and command not in ("audit", "fit"):
        raise ValueError("give --ckpt_path, a model that torchl01 fit wrote")
    if "lr" in flags and not options.trains:
        raise ValueError("--lr is for fine-tuning: add --epochs")
    return options


def _without_keys(args: list[str]) -> tuple[list[str], list[str]]:
    """Return the command's own arguments, and those that are for a config's parser."""
    own, keys, waiting = [], [], iter(args)
    for arg in waiting:
        name, equals, _ = arg.partition("=")
        if name == "--print_config":
            keys.append(arg)
        elif _KEY.fullmatch(name):
            keys += [arg] if equals else [arg, *islice(waiting, 1)]
        else:
            own += [arg, *waiting] if arg == "--" else [arg]
    return own, keys


def _path(text: str) -> Path:
    if not text:
        raise ValueError("a path is empty")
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
        argument_default=argparse.SUPPRESS,  # The defaults are those of `Options`, or a config's.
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
    parser.add_argument("path", nargs="?", metavar="PATH", help=argparse.SUPPRESS)
    parser.add_argument("-c", "--config", action="append", help=argparse.SUPPRESS)

    def add(name: str, value: str, text: str, *, rare: bool = False, **settings: Any) -> None:
        settings |= {"metavar": value} if value else {"action": "store_true"}
        shown = argparse.SUPPRESS if rare and not full else text
        parser.add_argument(f"--{name}", help=shown, **settings)

    if trained:
        add("ckpt_path", "FILE", "the model that fit wrote", type=_path)
    if command != "predict":
        text = "a table with a column 'label', and 'file' for images; once for each review"
        add("labels", "FILE", text, type=_path, action="append")
        text = "who answered, in a table with a line for each answer"
        add("annotator_column", "NAME", text, rare=True)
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
        add("epochs", "N", "fine-tune the backbone too, for so many epochs", type=_count)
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

    text = "the column or array that holds the labels; or columns of 0 and 1, as in cat,dog"
    add("label_column", "NAME", text, rare=True)
    add("tag_separator", "MARK", "what joins a row's several tags, such as ' '; or none", rare=True)
    text = "a column to embed, once for each; or none to take the numbers"
    add("text_column", "NAME", text, rare=True, action="append")
    add("ignore_column", "NAME", "a column to pass over, once for each", rare=True, action="append")
    add("no_label", "VALUE", "the label that stands for none, such as -1 or NA", rare=True)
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
        )
    if command in ("audit", "predict"):
        text = "true: no byte-order mark or apostrophes"
        add("plain_csv", "BOOL", text, rare=True, type=_truth, nargs="?", const=True)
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
    parser.add_argument("ckpt_path", type=_path, metavar="MODEL", help="what fit wrote")
    parser.add_argument(
        "--output", type=_path, metavar="FILE", help="NAME.onnx (default) or NAME.pt2"
    )
    parser.add_argument(*_HELP, action="help", help=argparse.SUPPRESS)
    return Options(command="export", **vars(parser.parse_args(args)))
