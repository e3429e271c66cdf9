"""`torchl01 fit PATH --epochs N`."""

from pathlib import Path
from unittest import mock

import pytest
import torch

from torchl01.cli import main, training
from torchl01.cli.fine_tuning import FineTuner
from torchl01.vision.classifier import ImageClassifier


def saved(name):
    return torch.load(name, weights_only=True)


def unfinished():
    return list(Path(".cache").glob("unfinished-*"))


def test_it_trains_the_backbone_and_writes_the_usual_kind_of_model(project, weights, capsys):
    main(["fit", str(project.images), *weights, "--output", "frozen.ckpt"])
    main(["fit", str(project.images), *weights, "--epochs", "2"])
    printed = capsys.readouterr().out
    assert "before fine-tuning (val)" in printed and printed.count("Status: certified") == 2
    frozen, tuned = saved("frozen.ckpt"), saved("model.ckpt")
    assert frozen.keys() == tuned.keys()
    assert frozen["hyper_parameters"] == tuned["hyper_parameters"] | {"freeze_backbone": True}
    first = "backbone.features.0.weight"
    assert not torch.equal(frozen["state_dict"][first], tuned["state_dict"][first])
    main(["test", str(project.images), "--ckpt_path", "model.ckpt"])
    assert "100.0% of 8" in capsys.readouterr().out
    assert (
        ImageClassifier.load_from_checkpoint("model.ckpt", weights_only=True).head.temperature > 0
    )
    assert {path.name for path in Path().iterdir()} == {".cache", "frozen.ckpt", "model.ckpt"}
    assert not unfinished()


def test_the_same_command_resumes_an_interrupted_run_and_no_other_does(project, weights, capsys):
    command, step = (
        ["fit", str(project.images / "train"), *weights, "--epochs"],
        FineTuner.training_step,
    )

    def dying(model, batch, batch_idx):
        if model.current_epoch == 2:
            raise OSError("the power failed")
        return step(model, batch, batch_idx)

    with mock.patch.object(FineTuner, "training_step", dying), pytest.raises(SystemExit):
        main([*command, "3"])
    main([*command, "1", "--output", "other.ckpt"])
    assert "Resuming" not in capsys.readouterr().out and len(unfinished()) == 1
    with mock.patch.object(FineTuner, "training_step", autospec=True, side_effect=step) as steps:
        main([*command, "3"])
    assert steps.call_count == 2  # One epoch of 49 images.
    printed = capsys.readouterr().out
    assert "Resuming an interrupted run after epoch 2" in printed and not unfinished()
    assert "Held-out accuracy:" not in printed  # Its own rows cannot measure a fine-tuned model.
    for verb in "fit", "audit":
        main([verb, command[1], "--ckpt_path", "model.ckpt"])
        assert "Held-out accuracy" not in capsys.readouterr().out


def test_options_that_cannot_act_are_refused(project, texts):
    for arguments, message in [
        (["texts.npy", "--labels", "labels.csv", "--epochs", "1"], "holds embeddings"),
        ([str(project.images), "--lr", "0.1"], "add --epochs"),
        ([str(project.images), "--epochs", "1", "--lr", "nan"], "positive number"),
    ]:
        with pytest.raises(SystemExit, match=message):
            main(["fit", *arguments])


def test_every_gpu_is_used_unless_one_is_named():
    with mock.patch("torch.cuda.device_count", return_value=4):
        assert training.placement(torch.device("cuda"), every_gpu=True)["devices"] == -1
        assert training.placement(torch.device("cuda:2"), every_gpu=False)["devices"] == [2]
