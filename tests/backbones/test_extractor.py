import json

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import save_file
from torchvision import models

from torchl01.backbones.extractor import build_extractor
from torchl01.backbones.identify import identify

IMAGE = Image.fromarray(np.random.default_rng(0).integers(0, 255, (50, 70, 3), np.uint8))


@pytest.mark.parametrize("name", ["resnet18", "shufflenet_v2_x0_5", "regnet_x_400mf"])
def test_a_network_is_told_from_its_weights(tmp_path, name):
    save_file(models.get_model(name, num_classes=7).state_dict(), tmp_path / "model.safetensors")
    assert identify(tmp_path) == name


def test_unknown_weights_ask_for_the_backbone(tmp_path):
    torch.save(torch.nn.Linear(2, 2).state_dict(), tmp_path / "mine.pt")
    with pytest.raises(ValueError, match="mine.pt fits neither.*--backbone"):
        identify(tmp_path / "mine.pt")


@pytest.mark.parametrize(
    "name", ["test_resnet", "test_vit", "test_efficientnet.r160_in1k", "efficientvit_m0"]
)
def test_a_timm_network_gives_timms_own_features(tmp_path, name):
    theirs = timm.create_model(name).eval()
    torch.save(theirs.state_dict(), tmp_path / "weights.pt")
    inputs = timm.data.create_transform(**timm.data.resolve_model_data_config(theirs))(IMAGE)[None]
    ours = build_extractor(f"timm/{name}", str(tmp_path / "weights.pt"), {"crop_mode": "center"})
    restored = build_extractor(ours.name, None, ours.settings())
    assert torch.equal(restored.preprocess(IMAGE)[None], inputs)
    expected = theirs.forward_head(theirs.forward_features(inputs), pre_logits=True)
    torch.testing.assert_close(ours.network.eval()(inputs), expected)


def test_a_folders_config_names_the_network_and_its_preprocessing(tmp_path):
    save_file(timm.create_model("resnet18").state_dict(), tmp_path / "model.safetensors")
    config = {"architecture": "resnet18", "pretrained_cfg": {"mean": [0.1, 0.2, 0.3]}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    for path in tmp_path, tmp_path / "model.safetensors":
        assert build_extractor(identify(path), str(path), {}).preprocess.mean == [0.1, 0.2, 0.3]
    with pytest.raises(ValueError, match="give --backbone timm/resnet18"):
        build_extractor("resnet18", str(tmp_path), {})


def test_a_timm_mistake_is_named(tmp_path):
    with pytest.raises(ValueError, match="no network 'resnet_18'.*timm/resnet18"):
        build_extractor("timm/resnet_18", None, {})
    torch.save(torch.nn.Linear(2, 2).state_dict(), tmp_path / "mine.pt")
    with pytest.raises(ValueError, match="mine.pt do not fit timm/test_resnet"):
        build_extractor("timm/test_resnet", str(tmp_path / "mine.pt"), {})
