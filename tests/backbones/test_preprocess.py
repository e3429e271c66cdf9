import numpy as np
import pytest
import torch
from PIL import ExifTags, Image
from torchvision import models

from torchl01.backbones.preprocess import Preprocess
from torchl01.backbones.torchvision_networks import default_preprocess
from torchl01.files.pictures import read_image

PREPROCESS = Preprocess(16, 16, [0.0] * 3, [1.0] * 3, "bilinear")
GREY = np.full((32, 48), 255, np.uint8)
GREY[:16, :24], GREY[16:, 24:] = 51, 153
CLEAN = Image.fromarray(GREY).convert("RGB")


def assert_loads_like_clean(path):
    torch.testing.assert_close(PREPROCESS(read_image(path)), PREPROCESS(CLEAN), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("mode", "name"),
    [("L", "a.png"), ("LA", "a.png"), ("P", "a.gif"), ("RGBA", "a.png"), ("CMYK", "a.jpg")],
)
def test_every_colour_mode_loads_like_rgb(tmp_path, mode, name):
    CLEAN.convert(mode).save(tmp_path / name, quality=100)
    assert_loads_like_clean(tmp_path / name)


def test_sixteen_bit_grey_is_scaled_and_not_clipped(tmp_path):
    Image.fromarray(GREY.astype(np.uint16) * 257).save(tmp_path / "a.png")
    assert_loads_like_clean(tmp_path / "a.png")


def test_transparent_pixels_are_white_whatever_they_hide(tmp_path):
    hidden, alpha = np.where(GREY == 255, 0, GREY), np.where(GREY == 255, 0, 255)
    Image.fromarray(np.dstack([hidden] * 3 + [alpha]).astype(np.uint8)).save(tmp_path / "a.png")
    Image.fromarray(hidden).convert("P").save(tmp_path / "b.png", transparency=0)
    assert_loads_like_clean(tmp_path / "a.png")
    assert_loads_like_clean(tmp_path / "b.png")


@pytest.mark.parametrize("name", ["a.jpg", "a.tiff"])
def test_a_photo_is_turned_once_by_its_exif_tag(tmp_path, name):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    options = {"quality": 100} if name == "a.jpg" else {}
    CLEAN.transpose(Image.Transpose.ROTATE_90).save(tmp_path / name, exif=exif, **options)
    assert_loads_like_clean(tmp_path / name)


@pytest.mark.parametrize("augment", [False, True])
def test_mixed_sizes_give_one_shape(augment):
    sizes = [(1, 1), (5, 300), (640, 480)]
    assert {PREPROCESS(CLEAN.resize(size), augment).shape for size in sizes} == {(3, 16, 16)}


@pytest.mark.parametrize("kept_bytes", [0, 20, 70])
def test_a_broken_image_is_named(tmp_path, kept_bytes):
    path = tmp_path / "broken.png"
    CLEAN.save(path)
    path.write_bytes(path.read_bytes()[:kept_bytes])
    with pytest.raises(ValueError, match="cannot read the image .*broken.png"):
        read_image(path)


def test_the_default_recipe_is_torchvisions():
    expected = models.EfficientNet_B0_Weights.DEFAULT.transforms()(CLEAN)
    torch.testing.assert_close(default_preprocess("efficientnet_b0", "DEFAULT")(CLEAN), expected)
