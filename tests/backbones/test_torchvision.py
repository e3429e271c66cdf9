import contextlib
from urllib.error import URLError

import pytest
import torch
from torch import nn
from torchvision import models

from torchl01.backbones.extractor import build_extractor
from torchl01.backbones.torchvision_networks import check_name, default_preprocess

WIDTHS = {
    "alexnet": 4096,
    "convnext_tiny": 768,
    "densenet121": 1024,
    "efficientnet_b0": 1280,
    "googlenet": 1024,
    "inception_v3": 2048,
    "maxvit_t": 512,
    "mnasnet0_5": 1280,
    "mobilenet_v2": 1280,
    "mobilenet_v3_small": 1024,
    "regnet_x_400mf": 400,
    "resnet18": 512,
    "shufflenet_v2_x0_5": 1024,
    "squeezenet1_1": 512,
    "swin_t": 768,
    "vgg11": 4096,
    "vit_b_32": 768,
}
SMALL = "shufflenet_v2_x0_5"


def loaded(name, weights, size=32):
    return build_extractor(name, str(weights), {"image_size": size}).network.eval()


@pytest.mark.parametrize(("name", "width"), WIDTHS.items())
def test_every_family_loses_its_classifier(name, width):
    # RegNet reads its own tensors while it is built, which the meta device cannot do.
    with contextlib.nullcontext() if "regnet" in name else torch.device("meta"):
        extractor = build_extractor(name, None, {})
    assert extractor.width == width
    assert all(len(parameter) != 1000 for parameter in extractor.network.parameters())


def test_a_mistyped_backbone_gets_a_suggestion():
    with pytest.raises(ValueError, match="'ResNet-18'.*resnet18"):
        check_name("ResNet-18")


@pytest.mark.parametrize(("name", "size"), [("squeezenet1_1", 8), ("vit_b_32", 100)])
def test_an_impossible_image_size_is_named(name, size):
    with pytest.raises(ValueError, match=f"{name} cannot take image_size {size}"):
        build_extractor(name, None, {"image_size": size})


@pytest.mark.parametrize(
    "wrap",
    [
        lambda state: state,
        lambda state: {"model": state, "epoch": 3},
        lambda state: {"state_dict": {f"module.{key}": value for key, value in state.items()}},
    ],
)
def test_a_file_with_any_number_of_classes_gives_the_same_features(tmp_path, wrap):
    torch.manual_seed(0)
    original = models.mnasnet0_5(num_classes=7).eval()
    torch.save(wrap(original.state_dict()), tmp_path / "weights.pt")
    images = torch.randn(2, 3, 32, 32)
    features = loaded("mnasnet0_5", tmp_path / "weights.pt")(images)
    assert features.abs().max() > 0
    assert torch.equal(original.classifier(features), original(images))


def test_densenet_takes_the_hubs_old_key_names(tmp_path):
    state = models.densenet121().state_dict()
    old = {
        key.replace("norm1.", "norm.1.").replace("conv2.", "conv.2."): value
        for key, value in state.items()
        if "num_batches_tracked" not in key
    }
    torch.save(old, tmp_path / "old.pt")
    key = "features.denseblock1.denselayer1.conv2.weight"
    assert torch.equal(loaded("densenet121", tmp_path / "old.pt").state_dict()[key], state[key])


def test_googlenet_gets_the_inputs_that_torchvision_gives_it(tmp_path):
    original = models.googlenet(transform_input=True, aux_logits=True, init_weights=False).eval()
    torch.save(original.state_dict(), tmp_path / "weights.pt")
    recipe = default_preprocess("googlenet", None)
    preset = models.GoogLeNet_Weights.DEFAULT.transforms()
    pixels = torch.rand(1, 3, 32, 32)

    def normalised(by):
        return (pixels - torch.tensor(by.mean)[:, None, None]) / torch.tensor(by.std)[:, None, None]

    expected = original._transform_input(normalised(preset))
    ours = loaded("googlenet", tmp_path / "weights.pt")._transform_input(normalised(recipe))
    torch.testing.assert_close(ours, expected)


def test_a_downloaded_file_is_recognised_by_its_name():
    first = models.ResNet50_Weights.IMAGENET1K_V1.url.rpartition("/")[2]
    sizes = [
        default_preprocess("resnet50", weights).resize_size
        for weights in ("IMAGENET1K_V1", f"downloads/{first}", "DEFAULT", "mine.pt")
    ]
    assert sizes == [256, 256, 232, 232]


def test_wrong_weights_are_named(tmp_path):
    path = tmp_path / "weights.pt"
    with pytest.raises(FileNotFoundError, match="weights.pt.*IMAGENET1K_V1"):
        loaded(SMALL, path)
    for other in (nn.Linear(2, 2), models.shufflenet_v2_x1_0()):
        torch.save(other.state_dict(), path)
        with pytest.raises(ValueError, match=f"weights.pt do not fit {SMALL}"):
            loaded(SMALL, path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="weights.pt is not a whole state dict"):
        loaded(SMALL, path)


def test_hub_weights_are_downloaded_once(tmp_path, monkeypatch):
    state, urls = models.get_model(SMALL).state_dict(), []

    def download(url, destination, *args, **kwargs):
        urls.append(url)
        torch.save(state, destination)

    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", download)
    for _ in range(2):
        assert torch.equal(loaded(SMALL, "DEFAULT").conv1[0].weight, state["conv1.0.weight"])
    assert urls == [models.get_model_weights(SMALL).DEFAULT.url]


def test_with_no_network_the_message_says_where_the_weights_go(tmp_path, monkeypatch):
    def offline(*args, **kwargs):
        raise URLError("no route")

    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", offline)
    with pytest.raises(OSError, match="Fetch https://") as caught:
        loaded(SMALL, "DEFAULT")
    state = models.get_model(SMALL).state_dict()
    torch.save(state, str(caught.value).partition("save it as ")[2].partition(", or")[0])
    assert torch.equal(loaded(SMALL, "DEFAULT").conv1[0].weight, state["conv1.0.weight"])
