"""The example for Hugging Face's Trainer, with the real encoder."""

import runpy
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

EXAMPLE = Path(__file__).parents[2] / "examples" / "hugging_face_trainer.py"


@pytest.mark.filterwarnings("error::torchl01.FitWarning")
def test_the_example_learns_in_spite_of_wrong_labels_and_saves_its_head(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(EXAMPLE))
    model = names["trainer"].model
    assert names["accuracy"] > 0.85 and model.head.result.status == "certified"
    assert model.criterion.hardened > 0 and model.criterion.run.history.before.any()
    again = names["Classifier"](3)
    again.load_state_dict(load_file("text-model/model.safetensors"))
    assert torch.equal(again.head.weight, model.head.weight.cpu())
