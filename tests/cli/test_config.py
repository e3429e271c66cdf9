import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import yaml

from torchl01.cli import arguments, main, training

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


def options_of(*args):
    return arguments.parse("fit", "train", list(args))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_every_shipped_config_fills_in_the_options_and_builds_its_trainer(config):
    options, written = (
        options_of("-c", str(config), "--device=cpu"),
        yaml.safe_load(config.read_text()),
    )
    for key, value in (written["model"] | written["data"]).items():
        assert str(getattr(options, key)) == str(value)
    assert options.trains == ("max_epochs" in written["trainer"])
    if options.trains:
        trainer = training._trainer(options, torch.device("cpu"), [], clips=False)
        assert trainer.max_epochs == written["trainer"]["max_epochs"]
        assert trainer.strategy.root_device.type == "cpu"


def test_the_digits_config_trains_with_no_download_and_validates_on_the_same_rows(capsys):
    quick = ["--model.backbone=squeezenet1_1", "--trainer.max_steps=1", "--refit.max_rows=100"]
    main(["fit", "-c", "digits", *quick])
    (printed,) = re.findall(r"accuracy (\(val\): .*)", capsys.readouterr().out)
    for model in "model.ckpt", "runs/digits/version_0/checkpoints/model.ckpt":
        main(["validate", "-c", "runs/digits/version_0/config.yaml", "--ckpt_path", model])
        assert printed in capsys.readouterr().out


def test_an_empty_config_changes_no_option():
    Path("config.yaml").write_text("data: {augment: true, root: photos}")
    assert replace(options_of("-c", "config.yaml"), root=Path("data")) == options_of("photos")


def test_a_printed_config_keeps_odd_class_names(project, capsys):
    with pytest.raises(SystemExit):
        main(["fit", f"--model.classes={json.dumps(project.classes)}", "--print_config"])
    Path("mine.yaml").write_text(capsys.readouterr().out, "utf-8")
    assert options_of("-c", "mine.yaml").classes == project.classes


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
        (b"data:\n  noise:", "data.noise has no value"),
        (b"data: {noise: 30}", "data.noise must be between"),
        (b"data: {val_fraction: 30}", "data.val_fraction must be in"),
        (b"model: {weights: null}", "nothing trains it"),
        ("data:\n  noise:\xa00.3".encode(), "line 2 has a no-break space"),
        (b"", "config.yaml: it holds no settings"),
        (b"data: {noise: 0.3}\ndata: {seed: 1}", "config.yaml: line 2 repeats the key 'data'"),
        (b"data:\n  root: caf\xe9", "line 2 of config.yaml is not valid utf-8"),
        (b"data:\n\troot: a", r"(?s)config.yaml: .*line 2"),
    ],
)
def test_a_mistake_in_a_config_is_named(text, message):
    Path("config.yaml").write_bytes(text)
    with pytest.raises(SystemExit, match=message):
        main(["fit", "-c", "config.yaml"])


@pytest.mark.parametrize("name", ["digits", "digits.yaml", "configs/digits.yaml"])
def test_a_shipped_config_is_found_by_name_from_any_folder(name):
    assert options_of("-c", name).source == "digits"


@pytest.mark.parametrize("first", [True, False])
def test_options_and_keys_override_a_config_wherever_they_stand(first):
    own, config = ["--backbone", "resnet50", "--data.noise", "0.1"], ["-c", "digits"]
    options = options_of(*(own + config if first else config + own))
    assert (options.backbone, options.weights, options.noise) == ("resnet50", "DEFAULT", 0.1)
