"""The commands with a PATH and no config."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.helpers import read_csv
from torchl01 import audit_labels
from torchl01.cli import main
from torchl01.cli.review.sheet import _SIDE, _font, wrap
from torchl01.vision.classifier import ImageClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TEXTS = ["texts.npy", "--labels", "labels.csv"]


def test_an_audit_of_embeddings_is_that_of_audit_labels(texts, capsys):
    main(["audit", *TEXTS, "--output", "found.csv", "--plain_csv"])
    expected = audit_labels(np.load("texts.npy"), [row["Label"] for row in read_csv("labels.csv")])
    rows = read_csv("found.csv")
    assert [int(row["index"]) for row in rows] == expected.index.tolist()
    assert sorted(expected.index.tolist()) == list(range(6))
    for row in rows:
        assert (row["suggested"], row["text"]) == (
            texts[int(row["index"])],
            f"question {row['index']}",
        )
    printed = capsys.readouterr().out
    for part in (
        "150 rows of 8",
        "007 (50)",
        "accuracy: 96.0%",
        "Suspects: 6 of 150 labels (4.0%)",
        "2  007 -> 猫",
    ):
        assert part in printed
    assert "torchl01 fit texts.npy --labels corrected.csv" in printed


@pytest.mark.parametrize("head", ["cv", "kernel"])
def test_embeddings_are_fitted_tested_and_predicted(texts, capsys, head):
    main(["fit", *TEXTS, "--head", head])
    assert "Status: certified" in capsys.readouterr().out
    main(["test", *TEXTS, "--ckpt_path", "model.ckpt"])
    assert "Accuracy: 96.0% of 150" in capsys.readouterr().out
    main(["predict", "texts.npy", "--ckpt_path", "model.ckpt", "--plain_csv", "true"])
    rows = read_csv("predictions.csv")
    assert [row["class"] for row in rows] == texts
    for row in rows:
        assert row["probability"] == row[f"p_{row['class']}"]
        assert sum(float(row[f"p_{name}"]) for name in set(texts)) == pytest.approx(1, abs=1e-5)


def test_labels_that_say_nothing_are_near_chance(texts):
    np.save("texts.npy", np.random.default_rng(2).normal(size=(150, 8)))
    with pytest.warns(UserWarning, match="near chance"):
        main(["audit", *TEXTS])


def test_rows_that_are_skipped_keep_the_others_indices(texts):
    features = np.load("texts.npy")
    features[[0, 9]] = np.nan
    np.save("texts.npy", features)
    with pytest.raises(SystemExit, match=r"(?s)infinite feature: 2.*index 0.*index 9.*--skip_bad"):
        main(["audit", *TEXTS])
    with pytest.warns(UserWarning, match="going on without"):
        main(["audit", "--skip_bad", *TEXTS])
    assert sorted(int(row["index"]) for row in read_csv("audit.csv")) == [1, 2, 3, 4, 5]


def test_embeddings_need_neither_lightning_nor_torchvision_and_print_no_notice(texts):
    code = "import sys; from torchl01.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code, "audit", *TEXTS], capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")
    assert not {b"pytorch_lightning", b"torchvision"} & set(run.stdout.split())


def test_a_folder_is_audited_and_its_features_are_cached(project, weights, capsys):
    shutil.copytree(project.images, "images")
    main(["audit", "images", *weights])
    first = capsys.readouterr()
    assert "49 train, 6 val, 8 test" in first.out
    assert "63/63" in first.err
    (row,) = read_csv("audit.csv")
    assert (Path(row["file"]).name, row["given"], row["suggested"]) == (
        "misfiled.png",
        "猫",
        "'007",
    )

    Path(row["file"]).rename("images/train/007/moved.png")
    shutil.copy(Path("images/test/null/0.PNG"), "images/train/007/3.PNG")
    Image.new("RGB", (30, 30), (220, 220, 30)).save("images/train/007/4.PNG")
    main(["audit", "images", *weights])
    assert "62 cached" in capsys.readouterr().out
    assert {Path(row["file"]).name for row in read_csv("audit-2.csv")} == {"3.PNG", "4.PNG"}
    main(["audit", "images", *weights[:-1], "26"])
    assert "cached" not in capsys.readouterr().out


def test_an_audit_inside_the_folder_adds_nothing_to_the_data(project, weights, capsys, monkeypatch):
    shutil.copytree(project.images / "train", "images")
    monkeypatch.chdir("images")
    main(["audit", ".", "--plain_csv", "--output=results/audit.csv", *weights])
    main(["fit", ".", *weights])
    main(["fit", ".", "--ckpt_path=model.ckpt", "--head=linear"])
    assert capsys.readouterr().out.count("Read 49 images") == 3


def test_a_damaged_cache_only_warns(project, weights):
    main(["audit", str(project.images), *weights])
    (file,) = Path(".cache").iterdir()
    file.write_bytes(b"damaged" * 100)
    with pytest.warns(UserWarning, match="without the cache"):
        main(["audit", str(project.images), *weights])
    assert read_csv("audit-2.csv") == read_csv("audit.csv")


def test_a_model_of_images_serves_the_commands_and_python(project, weights, capsys):
    main(["fit", str(project.images), *weights])
    printed = capsys.readouterr().out
    assert "Held-out accuracy (test): 100.0% of 8" in printed
    following = shlex.split(re.search("Next: torchl01 (.*)", printed)[1])
    main([str(project.images / "test") if word == "NEW_IMAGES" else word for word in following])
    model = ImageClassifier.load_from_checkpoint("model.ckpt", weights_only=True).eval()
    for row in read_csv("predictions.csv"):
        features = model.backbone(model.preprocess(Image.open(row["file"]))[None])
        likeliest = model.head.predict_proba(features).max().item()
        assert float(row["probability"]) == pytest.approx(likeliest, abs=1e-4)
    main(["test", str(project.images), "--ckpt_path=model.ckpt"])
    assert "Accuracy (test): 100.0% of 8" in capsys.readouterr().out


def test_all_that_is_wrong_with_the_files_is_told_at_once(project, weights):
    shutil.copytree(project.images / "train", "images")
    files = sorted(Path("images").rglob("*.PNG"))
    lines = [f"{file},{file.parent.name}" for file in files]
    Path("labels.csv").write_text("\n".join(["file,label", *lines, "gone.png,null"]), "utf-8")
    files[0].write_text("not an image")
    files[1].write_bytes(files[1].read_bytes()[:200])
    command = ["fit", "images", "--labels", "labels.csv", *weights]
    told = r"(?s)gone.png.*misfiled.png.*broken images: 2.*0.PNG: not an image.*1.PNG"
    with pytest.raises(SystemExit, match=told):
        main(command)
    with pytest.warns(UserWarning, match=told):
        main([*command, "--skip_bad"])
    assert torch.load("model.ckpt")["hyper_parameters"]["classes"] == project.classes


def test_no_file_is_lost_that_was_not_named(texts):
    mine = [Path(name) for name in ("audit.html", "found.html", "model.ckpt", "predictions.csv")]
    for path in mine:
        path.write_text("mine")
    main(["audit", *TEXTS])
    for _ in range(2):
        main(["audit", *TEXTS, "--output", "found.csv"])
    main(["fit", *TEXTS])
    main(["predict", "texts.npy", "--ckpt_path", "model-2.ckpt"])
    assert {path.read_text() for path in mine} == {"mine"}
    assert {path.name for path in Path().glob("*-*")} == {
        *("audit-2.csv", "audit-2.html", "found-2.html", "model-2.ckpt", "predictions-2.csv")
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["audit", "nowhere"], "nowhere does not exist"),
        (["audit", "a.zip"], "a.zip is neither a folder of images nor"),
        (["audit", "."], r"holds no images .*, but a.zip, labels.csv"),
        (["audit", "texts.npy", "--labels", "."], "is a folder"),
        (["audit", *TEXTS, "--output", "labels.csv"], "is one of the inputs"),
        (["audit", *TEXTS, "--label_column", "text"], "150 classes in 150 rows"),
        (["audit", *TEXTS, "--weights", "a.zip"], "--weights has no use with embeddings"),
        (["audit", *TEXTS, "--device", "abacus"], "cannot use the device abacus"),
        (["audit", "texts.npy", "--lables", "a"], "did you mean --labels"),
        (["audit", "--labels", "labels.csv"], "needs a PATH"),
        (["fit", *TEXTS, "--trainer.max_steps", "3"], "holds embeddings"),
        (["fit", *TEXTS, "--skip-bad"], "did you mean --skip_bad"),
        (["predict", "texts.npy"], "--ckpt_path"),
    ],
)
def test_a_mistake_is_named(texts, arguments, message):
    Path("a.zip").touch()
    with pytest.raises(SystemExit, match=message):
        main(arguments)


def test_without_a_network_the_error_says_how_to_give_weights(project, monkeypatch):
    def offline(*args, **kwargs):
        raise ConnectionError

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    with pytest.raises(SystemExit, match=r"fetch https://.*safetensors.*--weights FILE"):
        main(["audit", str(project.images), "--image_size=28"])


@pytest.mark.parametrize("command", ["audit", "fit", "test", "predict", "export"])
def test_help_fits_a_screen(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) < 24
    assert max(map(len, lines)) <= 80


def test_the_full_help_has_every_option_and_key(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--help_all"])
    assert {"--encoding", "--trainer.max_epochs"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("name", ["Staffordshire bull terrier, Staffie", "W" * 30, "a b " * 99])
def test_a_caption_fits_under_its_picture(name):
    lines = wrap(f"suggested: {name}", font := _font(14))
    assert max(map(font.getlength, lines)) <= _SIDE
    whole = "".join(lines).replace(" ", "") == f"suggested:{name}".replace(" ", "")
    assert whole or len(name) > 99
