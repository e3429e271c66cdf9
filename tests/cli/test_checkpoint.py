import lzma
from pathlib import Path

import pytest
import torch
from PIL import Image

from tests.helpers import read_csv
from torchl01.cli import main
from torchl01.vision.checkpoint import FORMAT_KEY
from torchl01.vision.classifier import ImageClassifier

# Written by `torchl01 fit`: a frozen SqueezeNet, whose weights repeat so that they compress,
# under a linear head fitted on plain colours. Every later release must go on reading it.
SAMPLE = Path(__file__).with_name("format-1.ckpt.xz")


@pytest.fixture
def sample():
    path = Path("sample.ckpt")
    path.write_bytes(lzma.decompress(SAMPLE.read_bytes()))
    return path


@pytest.mark.parametrize(("version", "crop_mode"), [(1, "center"), (2, "border")])
def test_each_format_still_loads_and_classifies(version, crop_mode):
    sample = Path("sample.ckpt")
    sample.write_bytes(lzma.decompress(SAMPLE.with_name(f"format-{version}.ckpt.xz").read_bytes()))
    model = ImageClassifier.load_from_checkpoint(sample, weights_only=True).eval()
    assert model.preprocess.crop_mode == crop_mode
    colours = ["red", "lime", "blue"]
    images = torch.stack([model.preprocess(Image.new("RGB", (50, 40), c)) for c in colours])
    assert [model.classes[index] for index in model(images).argmax(1)] == colours


def test_a_newer_format_is_refused(sample):
    torch.save(torch.load(sample, weights_only=True) | {FORMAT_KEY: 99}, sample)
    with pytest.raises(SystemExit, match="sample.ckpt has format 99.*upgrade"):
        main(["predict", ".", "--ckpt_path", str(sample)])
    with pytest.raises(ValueError, match="format 99"):
        ImageClassifier.load_from_checkpoint(sample, weights_only=True)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "is truncated"),
        (lambda path: torch.save({"state_dict": {}}, path), "was not written by torchl01"),
        (lambda path: path.unlink(), "is not a file"),
    ],
)
def test_an_unusable_checkpoint_is_named(sample, damage, message):
    damage(sample)
    with pytest.raises(SystemExit, match=f"sample.ckpt {message}"):
        main(["predict", ".", "--ckpt_path", str(sample)])


def test_a_checkpoint_without_a_temperature_gives_probabilities_and_says_so(sample):
    Image.new("RGB", (50, 40), "lime").save("lime.png")
    with pytest.warns(UserWarning, match="uncalibrated"):
        main(["predict", "lime.png", "--ckpt_path", str(sample)])
    (row,) = read_csv("predictions.csv")
    assert row["class"] == "lime"
    assert 0.5 < float(row["p_lime"]) < 1


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_of_a_model_of_embeddings_still_predicts(version):
    Path("new.csv").write_text("b,a\n0,6\n6,0\n")
    main(
        [
            "predict",
            "new.csv",
            "--ckpt_path",
            str(SAMPLE.with_name(f"embeddings-format-{version}.ckpt")),
        ]
    )
    rows = read_csv("predictions.csv")
    assert [row["class"] for row in rows] == ["left", "right"]
    assert min(float(row["probability"]) for row in rows) > 0.9
