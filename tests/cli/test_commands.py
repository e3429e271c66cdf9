import re
import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image
from torch._utils import ExceptionWrapper
from torchvision import models

from tests.helpers import read_csv as read
from torchl01 import L01KernelHead, L01MKLHead, L01SVMHeadCV
from torchl01.cli import main
from torchl01.vision.classifier import ImageClassifier


def fit_arguments(project, *options):
    here = ["--trainer.logger=false", "--trainer.default_root_dir=run"]
    return ["fit", "-c", str(project.config), *here, *options]


def fit(project, *options):
    main(fit_arguments(project, *options))
    (checkpoint,) = Path("run").glob("checkpoints/*.ckpt")
    return checkpoint


def accuracy(printed):
    return float(re.search(r"(?:val|test)_acc\W+([\d.]+)", printed)[1])


@pytest.mark.parametrize("command", ["validate", "test"])
def test_a_checkpoint_is_scored(project, command, capsys):
    main([command, *project.trained, "--trainer.enable_progress_bar=true"])
    assert accuracy(capsys.readouterr().out) == 1


def test_predict_needs_only_a_checkpoint_and_images(project):
    shutil.copytree(project.images / "test" / "007", "=new")
    shutil.copy(project.images / "test" / "猫" / "0.PNG", "=new/é.png")
    main(["predict", f"--ckpt_path={project.checkpoint}", "--images==new", "--output=out/a.csv"])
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


def test_predict_defaults_to_the_test_images(project):
    main(["predict", *project.trained, "--plain_csv=true"])
    rows = read("predictions.csv")
    assert len(rows) == 8
    assert all(Path(row["file"]).parent.name == row["class"] for row in rows)


def test_audit_finds_the_misfiled_image(project):
    main(["audit", *project.trained])
    (row,) = read("audit.csv")
    assert float(row.pop("margin")) < 0
    assert row == {"index": "48", "file": str(project.misfiled), "given": "猫", "suggested": "'007"}
    with Image.open("audit.png") as sheet:
        colours = sheet.convert("RGB").getcolors(sheet.width * sheet.height)
    assert sum(count for count, (r, g, b) in colours if r > 200 and max(g, b) < 50) > 5000


def test_an_audit_of_clean_labels_is_empty(project):
    main(["audit", *project.trained, "--split=test"])
    assert read("audit.csv") == []
    assert Path("audit.png").exists()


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


def test_fit_resumes_with_an_optimizer_from_the_config(project):
    options = ["--model.freeze_backbone=false", "--optimizer=SGD", "--optimizer.lr=1e-6"]
    first = fit(project, *options, "--trainer.max_epochs=1").rename("first.ckpt")
    shutil.rmtree("run")
    saved = torch.load(fit(project, *options, "--trainer.max_epochs=2", f"--ckpt_path={first}"))
    assert saved["epoch"] == 1
    assert saved["optimizer_states"][0]["param_groups"][0]["momentum"] == 0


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


def test_keys_that_a_saved_model_makes_idle_are_warned_of(project):
    with pytest.warns(
        UserWarning, match="--model.backbone, --trainer.max_epochs have no effect on test"
    ):
        main(["test", *project.trained, "--model.backbone=resnet18", "--trainer.max_epochs=3"])


def test_a_trainers_limit_and_precision_still_apply(project, capsys):
    keys = [
        "--trainer.limit_test_batches=0.5",
        "--data.batch_size=6",
        "--trainer.precision=bf16-mixed",
    ]
    main(["test", *project.trained, *keys])
    assert "Read 6 images" in capsys.readouterr().out
    assert not Path(".cache").exists()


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
    for part in ("Read 49 training", "猫 (13)", "accuracy: 100.0% of 6", "Status: certified"):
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


def test_a_default_output_replaces_only_an_earlier_result(project):
    Path("audit.png").write_text("mine")
    for split in ("train", "test"):
        main(["audit", *project.trained, f"--split={split}"])
    assert read("audit.csv") == []
    Path("audit.csv").write_text("mine")
    main(["audit", *project.trained])
    assert len(read("audit-2.csv")) == 1
    assert Path("audit.csv").read_text() == Path("audit.png").read_text() == "mine"


def test_a_config_with_pretrained_weights_audits_as_those_options_do(project, weights):
    main(["audit", "-c", str(project.config), *weights, "--output", "config.csv"])
    main(["audit", str(project.images), "--split", "train", *weights, "--output", "path.csv"])
    assert read("config.csv") == read("path.csv")
    assert read("config.csv")[0]["file"] == str(project.misfiled)
