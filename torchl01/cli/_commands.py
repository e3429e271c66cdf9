"""What each command does with its model, data and Trainer."""

import codecs
import warnings
from pathlib import Path

from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchl01.cli._lightning_cli import ImageCLI
from torchl01.cli._outputs import checked, free_name
from torchl01.cli._reports import AUDIT, PREDICTIONS, write_audit, write_predictions
from torchl01.cli._summary import command_line, say
from torchl01.vision._folders import find_unlabelled


def run(command: str, summary: str, args: list[str]) -> None:
    """Parse ``args`` and run the command."""
    actions = {
        "fit": _fit,
        "validate": _validate,
        "test": _test,
        "predict": _predict,
        "audit": _audit,
    }
    try:
        actions[command](ImageCLI(command, summary, args))
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error


def _fit(cli: ImageCLI) -> None:
    with warnings.catch_warnings():
        if cli.model.freeze_backbone:
            warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")
        cli.trainer.fit(
            cli.model, datamodule=cli.data, ckpt_path=cli.config.ckpt_path, weights_only=True
        )
    for saver in cli.trainer.checkpoint_callbacks:
        if cli.trainer.is_global_zero and (path := getattr(saver, "best_model_path", "")):
            say(f"Saved the model to {path}")
            say(f"Next: {command_line('predict', 'NEW_IMAGES', '--ckpt_path', path)}")


def _validate(cli: ImageCLI) -> None:
    cli.data.prepare_data()
    if not (loader := cli.data.val_dataloader()):
        raise ValueError("there are no validation images: add a val folder or raise val_fraction")
    cli.trainer.validate(cli.model, loader)


def _test(cli: ImageCLI) -> None:
    cli.trainer.test(cli.model, datamodule=cli.data)


def _predict(cli: ImageCLI) -> None:
    config, output = cli.config, _output(cli, "predictions.csv", PREDICTIONS)
    if config.images is None:
        cli.data.prepare_data()
        images = cli.data.images("test")
    else:
        images = find_unlabelled(Path(config.images).expanduser())
    write_predictions(cli, images, output)


def _audit(cli: ImageCLI) -> None:
    config, output = cli.config, _output(cli, "audit.csv", AUDIT)
    if config.sheet_size < 0:
        raise ValueError(f"--sheet_size must be 0 or more, not {config.sheet_size}")
    cli.data.prepare_data()
    write_audit(cli, cli.data.images(config.split), output)


def _output(cli: ImageCLI, default: str, header: tuple[str, ...]) -> Path:
    """Scripts read the default name, so an earlier result there is replaced; but nothing else."""
    output = Path(cli.config.output or default).expanduser()
    if cli.config.output is None and _first_line(output) != ",".join(header).encode():
        output = free_name(output)
    return checked(output, (".csv",))


def _first_line(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.readline(200).removeprefix(codecs.BOM_UTF8).strip()
