"""Files that are written whole or not at all, and devices that fail."""

import errno
import os
import signal
from pathlib import Path
from unittest import mock

import pyarrow as pa
import pytest
import torch
from pyarrow import parquet

import torchl01
from tests.helpers import read_csv
from torchl01.cli import inputs, main
from torchl01.cli.cache import FeatureCache

DATA = ["texts.npy", "--labels", "labels.csv"]


@pytest.mark.parametrize(
    "fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
@pytest.mark.parametrize("name", ["a.csv", "a.html", "m.ckpt", "p.csv", "m.pt2"])
def test_a_failed_write_leaves_the_earlier_file(texts, name, fault):
    commands = {
        "m.ckpt": ["fit", *DATA],
        "p.csv": ["predict", "texts.npy", "--ckpt_path", "m.ckpt"],
        "m.pt2": ["export", "m.ckpt"],
    }
    if name in commands:
        main([*commands["m.ckpt"], "--output", "m.ckpt"])
    command = [*commands.get(name, ["audit", *DATA]), "--output", name.replace("html", "csv")]
    main(command)
    Path(name).write_bytes(before := Path(name).read_bytes() + b"earlier")
    files, real = set(os.listdir()), os.fsync

    def fail(descriptor):
        if os.readlink(f"/proc/self/fd/{descriptor}").endswith(name):
            raise fault
        real(descriptor)

    with (
        mock.patch("os.fsync", fail),
        pytest.raises(SystemExit, match=f"cannot write {name}: No space|130"),
    ):
        main(command)
    assert (Path(name).read_bytes(), set(os.listdir())) == (before, files)


def test_sigterm_during_a_write_leaves_nothing(texts):
    files, handler = set(os.listdir()), signal.getsignal(signal.SIGTERM)
    with (
        mock.patch("os.fsync", lambda _: signal.raise_signal(signal.SIGTERM)),
        pytest.raises(SystemExit, match="143"),
    ):
        main(["fit", *DATA])
    assert (set(os.listdir()), signal.getsignal(signal.SIGTERM)) == (files, handler)


@pytest.mark.parametrize(("command", "name"), [("fit", "model.ckpt"), ("audit", "audit.csv")])
def test_a_name_that_is_taken_during_a_run_is_left_alone(texts, capsys, command, name):
    def read_meanwhile(*args, real=inputs.read_rows):
        Path(name).write_text("another run's")
        return real(*args)

    with mock.patch.object(inputs, "read_rows", read_meanwhile):
        main([command, *DATA])
    second = name.replace(".", "-2.")
    assert Path(name).read_text() == "another run's"
    assert Path(second).stat().st_size > 100
    assert second in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:going on without the cache")
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_cache_is_never_believed(damage):
    keys, features = [bytes([n]) * 32 for n in range(40)], torch.rand(40, 512) + 1
    (cache := FeatureCache("net", enabled=True)).keep(keys, features)
    content = bytearray(cache.path.read_bytes())
    content[content.index(features[7].numpy().tobytes()[:50])] ^= 1
    cache.path.write_bytes(cache.path.read_bytes()[:-1500] if damage == "cut" else content)
    found = torch.zeros(40, 512)
    missing = FeatureCache("net", enabled=True).fill(keys, found)
    believed = [row for row in range(40) if row not in missing]
    assert missing
    assert torch.equal(found[believed], features[believed])


def test_predict_can_write_the_best_few(texts):
    main(["fit", *DATA])
    predict = ["predict", "texts.npy", "--ckpt_path", "model.ckpt", "--plain_csv", "--output"]
    main([*predict, "all.csv"])
    main([*predict, "top.csv", "--top", "2"])
    for whole, top in zip(read_csv("all.csv"), read_csv("top.csv"), strict=True):
        ranked = sorted(set(texts), key=lambda name: -float(whole[f"p_{name}"]))
        assert list(top)[5:] == ["class_2", "probability_2"]
        assert [top["class"], top["class_2"]] == ranked[:2]
        assert top["probability_2"] == whole[f"p_{ranked[1]}"]


def test_images_in_a_parquet_file_go_through_every_command(project, weights):
    files = sorted((project.images / "train").rglob("*.PNG"))
    images = [{"bytes": file.read_bytes(), "path": None} for file in files]
    images[5]["bytes"] = b"damaged"
    parquet.write_table(
        pa.table({"image": images, "label": [file.parent.name for file in files]}), "set.parquet"
    )
    with pytest.raises(SystemExit, match="row 5: not an image"):
        main(["audit", "set.parquet", *weights])
    with pytest.warns(UserWarning, match="going on without"):
        for command in "audit", "fit":
            main([command, "set.parquet", "--skip_bad", *weights])
        main(["predict", "set.parquet", "--skip_bad", "--ckpt_path", "model.ckpt", "--plain_csv"])
    found = [row["class"] for row in read_csv("predictions.csv")]
    assert found == torchl01.load("model.ckpt").predict(files[:5] + files[6:])
    assert len(set(found)) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: " + "[" * 5000 + "]" * 5000, "nested more than 32"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9)),
            "over 100,000 values",
        ),
        ("model: &a [*a]", "over 100,000 values"),
    ],
    ids=["deep", "aliases", "a loop"],
)
def test_a_config_past_the_limits_is_refused(text, message):
    Path("odd.yaml").write_text(text)
    with pytest.raises(SystemExit, match=message):
        main(["fit", "-c", "odd.yaml"])


def test_a_default_device_that_cannot_compute_gives_way_to_the_cpu(texts, capsys):
    meta = mock.patch("torch.accelerator.current_accelerator", return_value=torch.device("meta"))
    with meta, pytest.warns(UserWarning, match="going on with the CPU, since meta fails"):
        main(["audit", *DATA])
    assert capsys.readouterr().out.startswith("Device: cpu\n")
    with pytest.raises(SystemExit, match="cannot use the device meta.*--device cpu"):
        main(["audit", *DATA, "--device", "meta"])
