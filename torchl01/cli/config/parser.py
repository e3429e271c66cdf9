"""Reading YAML configs as editors save them, and saying what is wrong with one."""

import difflib
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import Namespace
from pytorch_lightning.cli import LightningArgumentParser

from torchl01.files.text_file import find_encoding, read_lines

MAX_DEPTH = 32
MAX_VALUES = 100_000


class ConfigParser(LightningArgumentParser):
    """Decodes files alike on every platform, and raises ValueError without the usage text."""

    def parse_path(self, path: str | os.PathLike[str], *args: Any, **kwargs: Any) -> Namespace:
        try:
            text = "".join(read_lines(Path(path), find_encoding(Path(path), "utf-8")))
            _check_text(text)
        except (ValueError, yaml.YAMLError) as error:
            raise ValueError(f"{path}: {error}".replace(' "<unicode string>",', "")) from error
        return self.parse_string(text, str(path), *args, **kwargs)

    def error(self, message: str, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(message + self._hint(message))

    def _hint(self, message: str) -> str:
        """Suggest the option nearest to an unknown one."""
        unknown = re.search(r"(?:[Oo]ption|[Kk]ey) '([\w.-]+)'|arguments: --([\w.-]+)", message)
        if unknown is None:
            return ""
        key = unknown[1] or unknown[2]
        if group := re.search(r"Group '([\w.]+)'", message):
            key = f"{group[1]}.{key}"
        options = [action.dest for action in self._actions]
        close = difflib.get_close_matches(key, options, n=1, cutoff=0.8)
        return f"; did you mean {close[0]}?" if close and key not in options else ""


def refuse_blanks(
    parser: LightningArgumentParser, config: Namespace, *, but: Collection[str]
) -> None:
    """Name a key left without a value: the parser takes None for an option of any type."""
    for key, default in parser.get_defaults().items():
        if default is not None and config.get(key) is None and key not in but:
            raise ValueError(f"{key} has no value; give one, or remove it to get {default!r}")


def _check_text(text: str) -> None:
    for number, line in enumerate(text.splitlines(), start=1):
        if re.match(r"[ \w.-]*:?\xa0", line):
            raise ValueError(f"line {number} has a no-break space where YAML needs a plain one")
    _check_size(text)
    root = yaml.compose(text, yaml.SafeLoader)
    if not isinstance(root, yaml.MappingNode):
        raise ValueError("it holds no settings of the form 'key: value'")
    _refuse_repeated_keys(root)


def _check_size(text: str) -> None:
    """Refuse deep nesting, and aliases of aliases that would expand to millions of values."""
    values, sizes, opened = 0, dict[str | None, int](), list[tuple[str | None, int]]()
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            sizes[event.anchor] = MAX_VALUES  # An alias of it from within would never end.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = values - start
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        if values > MAX_VALUES:
            raise ValueError(f"it has over {MAX_VALUES:,} values, counting each use of an alias")


def _refuse_repeated_keys(node: yaml.Node, depth: int = 2) -> None:
    """YAML keeps only the last of two equal keys, which would drop a whole section unseen."""
    if not isinstance(node, yaml.MappingNode) or not depth:
        return
    seen = set()
    for key, value in node.value:
        if str(key.value) in seen:
            raise ValueError(f"line {key.start_mark.line + 1} repeats the key {key.value!r}")
        seen.add(str(key.value))
        _refuse_repeated_keys(value, depth - 1)
