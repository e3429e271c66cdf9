"""The keys of a config, and parsing them with LightningCLI."""

import warnings
from collections.abc import Collection
from functools import cached_property
from typing import Any, Literal

import pytorch_lightning as pl
from pytorch_lightning.cli import ArgsType, LightningArgumentParser, LightningCLI

from torchl01.cli.arguments import group_arguments, is_config, option_name
from torchl01.cli.config.data_options import DataOptions
from torchl01.cli.config.parser import ConfigParser, refuse_blanks
from torchl01.cli.config.shipped import with_shipped_configs
from torchl01.cli.options import Options
from torchl01.lightning import L01RefitCallback
from torchl01.lightning.classifier import INTERIM_SHARE
from torchl01.vision.classifier import ImageClassifier

# A frozen backbone has nothing to train. One step leads Lightning to validate and to save.
_FIXED_REFIT_OPTIONS = {"head", "name", "backbone", "batch_fn", "loader", "cache_features"}


class ConfigReader(LightningCLI):
    """Parses a command's configs and keys into `config`, and builds nothing."""

    def __init__(self, options: Options, summary: str) -> None:
        self.options, self.command = options, options.command
        self.args = with_shipped_configs(options.config_args or [])
        super().__init__(
            ImageClassifier,
            args=self.args,
            run=False,
            seed_everything_default=0,
            parser_class=ConfigParser,
            parser_kwargs={
                "prog": f"torchl01 {self.command}",
                "description": summary,
                "usage": "%(prog)s [-c CONFIG] [--KEY VALUE ...]",
            },
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        self._add_command_arguments(parser)
        parser.add_lightning_class_args(ImageClassifier, "model")
        parser.add_class_arguments(DataOptions, "data")
        parser.add_class_arguments(
            L01RefitCallback, "refit", instantiate=False, skip=set(_FIXED_REFIT_OPTIONS)
        )
        parser.set_defaults({"refit.borrow_statistics": True, "refit.interim_share": INTERIM_SHARE})
        parser.add_lightning_class_args(pl.Trainer, "trainer")
        parser.set_defaults({"trainer.enable_model_summary": False})

    def _add_command_arguments(self, parser: LightningArgumentParser) -> None:
        def add(name: str, kind: Any, default: Any, text: str) -> None:
            parser.add_argument(f"--{name}", type=kind, default=default, help=text)

        purpose = "to resume from" if self.command == "fit" else "to use"
        add("ckpt_path", str | None, None, f"Checkpoint {purpose}. It replaces the model options.")
        if self.command == "predict":
            add("images", str | None, None, "An image, or a folder; by default the test images.")
            add("output", str | None, None, "CSV file to write; by default predictions.csv.")
        if self.command == "audit":
            add("split", Literal["train", "val", "test"], "train", "Whose labels to check.")
            add("output", str | None, None, "CSV file to write; by default audit.csv.")
            add("sheet_size", int, 32, "Images on the contact sheet; 0 for no sheet.")
        if self.command in ("predict", "audit"):
            add("plain_csv", bool, False, "For programs: no byte-order mark, no apostrophes.")

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        # The base class warns when given arguments, but sys.argv must stay whole for DDP.
        self.config = parser.parse_args(args)  # type: ignore[arg-type]
        refuse_blanks(parser, self.config)
        self._warn_of_overridden_keys(parser)

    def instantiate_classes(self) -> None:
        """Only training needs them."""

    @cached_property
    def given_keys(self) -> list[str]:
        """The keys that were set on the command line, and not in a file."""
        groups = [group for group in group_arguments(self.args) if not is_config(group)]
        return [option_name(group).removeprefix("--") for group in groups]

    def warn_of_unused(
        self, prefixes: tuple[str, ...], reason: str, but: Collection[str] = ()
    ) -> None:
        """Warn of the given keys that begin with any of these prefixes, except those in `but`."""
        unused = [
            f"--{key}" for key in self.given_keys if key.startswith(prefixes) and key not in but
        ]
        if unused:
            verb = "has" if len(unused) == 1 else "have"
            warnings.warn(f"{', '.join(unused)} {verb} no effect {reason}", stacklevel=2)

    def _warn_of_overridden_keys(self, parser: LightningArgumentParser) -> None:
        """Later arguments override earlier ones, so a config can undo a key that precedes it."""
        groups = group_arguments(self.args)
        configs_first = sorted(groups, key=lambda group: not is_config(group))
        if configs_first == groups:
            return
        intended = parser.parse_args([arg for group in configs_first for arg in group])
        for key in self.given_keys:
            if intended.get(key) != self.config.get(key):
                message = f"--{key} is overridden by a config that follows it: put it after the -c"
                warnings.warn(message, stacklevel=2)
