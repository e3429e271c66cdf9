import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch._utils import ExceptionWrapper
from torchvision import models

import torchl01
from tests.helpers import read_csv as read
from torchl01 import L01KernelHead, L01MKLHead, L01SVMHeadCV
from torchl01.cli import main
from torchl01.vision.classifier import ImageClassifier


def fit_arguments(project, *options):
    here = ["--trainer.logger=false", "--trainer.default_root_dir=run"]
    return ["fit", "-c", str(project.config), *here, *options]


def fit(project, *options):
    main(fit_arguments(project, *options, "--output=model.ckpt"))
    return Path("model.ckpt")


@pytest.mark.parametrize(("command", "rows"), [("validate", 6), ("test", 8)])
def test_a_checkpoint_is_scored(project, command, rows, capsys):
    main([command, *project.trained])
    assert f"100.0% of {rows} labels" in capsys.readouterr().out


def test_predict_needs_only_a_checkpoint_and_images(project):
    shutil.copytree(project.images / "test" / "007", "=new")
    shutil.copy(project.images / "test" / "猫" / "0.PNG", "=new/é.png")
    main(["predict", f"--ckpt_path={project.checkpoint}", "=new", "--output=out/a.csv"])
    rows = read("out/a.csv")
    assert [(Path(row["file"]).as_posix(), row["class"]) for row in rows] == [
        ("'=new/0.PNG", "'007"),
        ("'=new/1.PNG", "'007"),
        ("'=new/é.png", "猫"),
    ]
    model = ImageClassifier.load_from_checkpoint(project.checkpoint, weights_only=True).eval()
    with Image.open("=new/é.png") as image:
        scores = model(model.preprocess(image)[None])
    assert float(rows[2]["score"]) == pytest.approx(scores.max().item(), abs=1e-3)


def test_audit_finds_the_misfiled_image(project):
    main(["audit", *project.trained])
    (row,) = read("audit.csv")
    assert (row["file"], row["given"], row["suggested"]) == (str(project.misfiled), "猫", "'007")
    with Image.open("audit.png") as sheet:
        colours = sheet.convert("RGB").getcolors(sheet.width * sheet.height)
    assert sum(count for count, (r, g, b) in colours if r > 200 and max(g, b) < 50) > 5000


@pytest.mark.parametrize(
    ("head", "kind"), [("cv", L01SVMHeadCV), ("kernel", L01KernelHead), ("mkl", L01MKLHead)]
)
def test_every_head_is_sized_fitted_and_restored(project, head, kind):
    checkpoint = fit(project, f"--model.head={head}", "--model.head_options.tol=2e-3")
    model = ImageClassifier.load_from_checkpoint(checkpoint, weights_only=True).eval()
    assert type(model.head) is kind
    assert (model.head.in_features, model.head.num_classes) == (512, 4)
    with Image.open(project.images / "test" / "null" / "0.PNG") as image:
        assert model.classes[model(model.preprocess(image)[None]).argmax()] == "null"


@pytest.mark.parametrize("frozen", [True, False])
def test_a_weights_file_is_kept_or_fine_tuned_and_not_needed_again(project, frozen):
    weights = models.squeezenet1_1().state_dict()
    torch.save(weights, "weights.pt")
    options = [f"--model.freeze_backbone={frozen}", "--trainer.max_epochs=1", "--data.augment=true"]
    checkpoint = fit(project, "--model.weights=weights.pt", "--model.lr=1e-5", *options)
    Path("weights.pt").unlink()
    backbone = ImageClassifier.load_from_checkpoint(checkpoint, weights_only=True).backbone
    change = (backbone.features[0].weight - weights["features.0.weight"]).abs().max()
    assert change == 0 if frozen else 0 < change < 1e-3


@pytest.mark.parametrize("optimizer", [["--optimizer=SGD", "--optimizer.lr=1e-6"], []])
def test_a_config_resumes_its_run(project, weights, optimizer, capsys):
    def run(epochs, *options):
        fit(project, "--epochs", epochs, *optimizer, *options)
        return re.search("Saved the run's checkpoint to (.*)", capsys.readouterr().out)[1]

    saved = torch.load(run("2", "--ckpt_path", run("1", *weights)))
    assert (saved["epoch"], saved["global_step"]) == (1, 6)
    assert ("momentum" in saved["optimizer_states"][0]["param_groups"][0]) == bool(optimizer)


def test_broken_images_are_named_before_training_or_skipped(project):
    shutil.copytree(project.images, "images")
    for name in "broken.jpg", "torn.jpg":
        Path("images/train/007", name).write_text("not an image")
    with pytest.raises(SystemExit, match=r"(?s)broken images: 2.*torn.jpg.*--skip_bad"):
        fit(project, "--data.root=images")
    with pytest.warns(UserWarning, match="going on without"):
        main(fit_arguments(project, "images", "--skip_bad", "--output", "out/mine.ckpt"))
    main(["predict", "images/test", "--ckpt_path", "out/mine.ckpt"])
    assert len(read("predictions.csv")) == 8


def test_an_error_from_a_loader_worker_loses_its_traceback(monkeypatch):
    def fail_in_a_worker(*_):
        try:
            raise ValueError("cannot read the image a.png")
        except ValueError:
            ExceptionWrapper(where="in DataLoader worker process 0").reraise()

    monkeypatch.setattr("torchl01.cli._run", fail_in_a_worker)
    with pytest.raises(SystemExit, match="^torchl01 fit: error: cannot read the image a.png$"):
        main(["fit"])


def test_scoring_without_a_checkpoint_is_refused(project):
    with pytest.raises(SystemExit, match="give --ckpt_path"):
        main(["test", "-c", str(project.config)])


def test_a_fit_prints_its_data_and_result_and_saves_probabilities(project, capsys, caplog, recwarn):
    checkpoint = fit(project)
    printed = capsys.readouterr().out
    for part in ("49 train, 6 val", "猫 (17)", "(val): 100.0% of 6", "Status: certified"):
        assert part in printed
    assert [record for record in caplog.records if "lightning" in record.name] == []
    main(["predict", str(project.images / "test"), f"--ckpt_path={checkpoint}"])
    assert min(float(row["probability"]) for row in read("predictions.csv")) > 0.8
    assert [str(each.message) for each in recwarn] == []


def test_a_config_takes_a_path_and_a_table_of_labels(project):
    files = sorted(project.images.rglob("*.PNG"))
    lines = [f"{file},{'blue' if file.parent.name == '猫' else 'other'}" for file in files]
    Path("labels.csv").write_text("\n".join(["file,label", *lines, "misfiled.png,"]), "utf-8")
    checkpoint = fit(project, str(project.images), "--labels", "labels.csv")
    assert torch.load(checkpoint)["hyper_parameters"]["classes"] == ["blue", "other"]


def test_a_config_writes_the_usual_columns_under_a_free_name(project):
    main(["predict", str(project.images), "--ckpt_path", str(project.checkpoint)])
    main(["predict", *project.trained])
    assert read("predictions-2.csv") == read("predictions.csv")


def test_a_config_serves_embeddings_and_their_model_keeps_its_heads_options(texts):
    Path("c.yaml").write_text("model: {head: kernel, head_options: {kernel: linear, C: 5}}")
    main(["fit", "texts.npy", "--labels", "labels.csv", "-c", "c.yaml"])
    assert torchl01.load("model.ckpt").predict(np.load("texts.npy")) == texts


def test_a_config_with_pretrained_weights_audits_as_those_options_do(project, weights):
    main(["audit", "-c", str(project.config), *weights, "--output", "config.csv"])
    main(["audit", str(project.images), *weights, "--output", "path.csv"])
    assert read("config.csv") == read("path.csv")
    assert read("config.csv")[0]["file"] == str(project.misfiled)
