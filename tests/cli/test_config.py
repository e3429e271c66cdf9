from pathlib import Path

import pytest
import yaml

from torchl01.cli import arguments, main
from torchl01.cli.train import TrainingCLI

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


def training_cli(args):
    return TrainingCLI(arguments.parse("fit", "train", args))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_every_shipped_config_builds_its_model_and_trainer(config):
    offline = ["--model.weights=null", "--model.classes=[a,b]", "--trainer.accelerator=cpu"]
    cli = training_cli(["-c", str(config), *offline])
    written = yaml.safe_load(config.read_text())
    assert cli.model.hparams.backbone == written["model"]["backbone"]
    assert cli.data.options.source == written["data"]["source"]


def test_the_digits_config_runs_with_no_download():
    (config,) = (path for path in CONFIGS if path.stem == "digits")
    quick = ["--model.backbone=squeezenet1_1", "--trainer.max_steps=1", "--refit.max_rows=100"]
    main(["fit", "-c", str(config), *quick])
    assert Path("runs/digits/version_0/checkpoints/model.ckpt").exists()


def test_a_saved_config_keeps_odd_class_names(project):
    saved = project.checkpoint.parents[1] / "config.yaml"
    assert training_cli(["-c", str(saved)]).config.model.classes == project.classes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_a_config_is_read_as_windows_saves_it(encoding, capsys):
    Path("config.yaml").write_bytes("data:\r\n  root: données/猫\r\n".encode(encoding))
    with pytest.raises(SystemExit):
        main(["fit", "-c", "config.yaml", "--print_config"])
    assert yaml.safe_load(capsys.readouterr().out)["data"]["root"] == "données/猫"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"model: {backbon: resnet18}", "'backbon'.*did you mean model.backbone"),
        (b"data: {batchsize: 8}", "'batchsize'.*did you mean data.batch_size"),
        (b"trainr: {max_epochs: 1}", "trainr"),
        (b"model: {classes: [a, b], head_options: {c: 1}}", "key 'c'.*takes C"),
        (b"data: {source: imagenet}", "data.source"),
        (b"data:\n  batch_size:", "data.batch_size has no value"),
        ("data:\n  noise:\xa00.3".encode(), "line 2 has a no-break space"),
        (b"", "config.yaml: it holds no settings"),
        (b"data: {noise: 0.3}\ndata: {seed: 1}", "config.yaml: line 2 repeats the key 'data'"),
        (b"data:\n  root: caf\xe9", "config.yaml: line 2 is not valid UTF-8"),
        (b"data:\n\troot: a", r"(?s)config.yaml: .*line 2"),
    ],
)
def test_a_mistake_in_a_config_is_named(text, message):
    Path("config.yaml").write_bytes(text)
    with pytest.raises(SystemExit, match=message):
        main(["fit", "-c", "config.yaml"])


@pytest.mark.parametrize("name", ["digits", "digits.yaml", "configs/digits.yaml"])
def test_a_shipped_config_is_found_by_name_from_any_folder(name):
    assert training_cli(["-c", name]).config.data.source == "digits"


def test_a_thousand_epochs_from_scratch_come_with_a_warning(project):
    with pytest.warns(UserWarning, match="untrained squeezenet1_1 for 1000 epochs.*fit PATH"):
        training_cli([f"--data.root={project.images}", "--model.backbone=squeezenet1_1"])


OFFLINE = ["--weights=null", "--model.classes=[a,b]", "--device=cpu"]


@pytest.mark.parametrize("first", [True, False])
def test_an_option_overrides_a_config_wherever_it_stands(first):
    option, config = ["--backbone", "squeezenet1_1"], ["-c", "folder-ddp"]
    cli = training_cli([*(option + config if first else config + option), *OFFLINE])
    assert cli.model.hparams.backbone == "squeezenet1_1"
    assert cli.trainer.strategy.root_device.type == "cpu"


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--data.noise=0.1", "-c", "digits"], "--data.noise is overridden by a config"),
        (["-c", "digits", "--backbone=squeezenet1_1"], "random weights.*--weights DEFAULT"),
        (
            ["-c", "digits", "--model.freeze_backbone=true", "--trainer.max_epochs=9"],
            "--trainer.max_epochs has no effect while the backbone is frozen",
        ),
    ],
)
def test_no_option_is_dropped_in_silence(args, message):
    with pytest.warns(UserWarning, match=message):
        training_cli(args)
