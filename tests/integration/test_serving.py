"""Exported models and saved heads, in the programs that serve them."""

import json

import numpy as np
import onnxruntime
import pytest
import torch
from cleanlab.classification import CleanLearning
from PIL import Image
from safetensors.torch import load_file, save_file

from tests.helpers import read_csv
from torchl01 import L01KernelHead, L01MKLHead, L01SVMHead, L01SVMHeadCV
from torchl01.cli import main
from torchl01.sklearn import L01SVC
from torchl01.vision.classifier import ImageClassifier

Y = np.arange(150) % 3
X = (np.random.default_rng(0).normal(size=(150, 6)) + 3 * np.eye(6)[Y]).astype(np.float32)
HEADS = [L01SVMHead, L01SVMHeadCV, L01KernelHead, L01MKLHead]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHL01_CACHE", str(tmp_path / ".cache"))


def served(path, inputs):
    """The file's outputs and its metadata."""
    if path.endswith(".onnx"):
        session = onnxruntime.InferenceSession(path)
        facts = session.get_modelmeta().custom_metadata_map
        return session.run(None, {"inputs": inputs})[0], facts
    facts = {"torchl01.json": ""}
    program = torch.export.load(path, extra_files=facts).module()
    return program(torch.tensor(inputs)).detach().numpy(), facts


def assert_exports_agree_with_predict(inputs):
    rows = read_csv("predictions.csv")
    for path in ("model.onnx", "model.pt2"):
        main(["export", "model.ckpt", "--output", path])
        for count in (1, len(inputs)):
            found, facts = served(path, inputs[:count])
            classes = json.loads(facts["torchl01.json"])["classes"]
            expected = [[float(row[f"p_{name}"]) for name in classes] for row in rows[:count]]
            np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("head", ["cv", "kernel"])
def test_an_exported_head_gives_what_predict_does(head):
    np.savez("data.npz", x=X, y=Y)
    main(["fit", "data.npz", "--head", head])
    main(["predict", "data.npz", "--ckpt_path", "model.ckpt"])
    assert_exports_agree_with_predict(X)


@pytest.mark.parametrize("backbone", ["dinov2_small_patches", "timm/resnet18.a1_in1k"])
def test_an_exported_pretrained_backbone_gives_what_predict_does(tmp_path, backbone):
    rng = np.random.default_rng(0)
    for number in range(24):
        (folder := tmp_path / "images" / "abc"[number % 3]).mkdir(parents=True, exist_ok=True)
        pixels = rng.integers(0, 120, (40, 50, 3)) + 100 * np.eye(3)[number % 3]
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{number}.png")
    main(["fit", "images", "--backbone", backbone, "--image_size", "56"])
    main(["predict", "images", "--ckpt_path", "model.ckpt"])
    prepare = ImageClassifier.load_from_checkpoint("model.ckpt").preprocess
    images = [prepare(Image.open(row["file"])) for row in read_csv("predictions.csv")]
    assert_exports_agree_with_predict(torch.stack(images).numpy())


@pytest.mark.parametrize("kind", HEADS)
def test_a_head_goes_through_safetensors_and_onnx(kind):
    head, x = kind(6, 3).fit(X, Y).eval(), torch.tensor(X)
    save_file(head.state_dict(), "head.safetensors")
    loaded = kind(6, 3)
    loaded.load_state_dict(load_file("head.safetensors"))
    assert torch.equal(loaded.predict(x), head.predict(x))
    batch = ({0: torch.export.Dim("batch")},)
    torch.onnx.export(head, (x[:4],), "head.onnx", input_names=["inputs"], dynamic_shapes=batch)
    np.testing.assert_allclose(served("head.onnx", X)[0], head(x), atol=1e-3)


def test_the_estimator_works_inside_clean_learning():
    noisy = np.where(np.arange(150) < 15, (Y + 1) % 3, Y)
    model = CleanLearning(L01SVC(), seed=0, find_label_issues_kwargs={"n_jobs": 1}).fit(X, noisy)
    assert model.get_label_issues()["is_label_issue"][:15].sum() >= 12
    assert (model.predict(X) == Y).mean() > 0.93
