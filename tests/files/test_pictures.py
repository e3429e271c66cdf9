"""Odd image files, and odd folders of them."""

import os
import struct
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps

from torchl01.backbones.extractor import build_extractor
from torchl01.backbones.preprocess import CROP_MODES, Preprocess
from torchl01.files.images import list_images
from torchl01.files.pictures import BrokenImage, read_image, upright_rgb

RAMP = np.linspace(0, 1, 256).reshape(16, 16)
PLAIN = Preprocess(32, 32, [0.5] * 3, [0.5] * 3, "bilinear")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def png(width, height, depth, colour, lines):
    def chunk(content):
        return (
            struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
        )

    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, depth, colour, 0, 0, 0)
    data = b"IDAT" + zlib.compress(b"".join(b"\0" + line for line in lines))
    return b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(data) + chunk(b"IEND")


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
def test_16_bit_files_are_scaled_by_the_bits_that_they_fill(bits, channels):
    values = (RAMP * (2**bits - 1)).round().astype(">u2").repeat(channels, 1)
    picture = read_image(png(16, 16, 16, channels - 1, [line.tobytes() for line in values]))
    np.testing.assert_allclose(np.asarray(picture)[..., 1], 255 * RAMP, atol=1.01)


@pytest.mark.parametrize("suffix", ["png", "tiff"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_image_is_turned_once_as_pillow_turns_it(orientation, suffix):
    image, exif = Image.fromarray(np.arange(18, dtype=np.uint8).reshape(2, 3, 3)), Image.Exif()
    exif[274] = orientation
    image.save(f"a.{suffix}", exif=exif)
    with Image.open(f"a.{suffix}") as stored:
        expected = np.asarray(ImageOps.exif_transpose(stored))
    np.testing.assert_array_equal(upright_rgb(read_image(f"a.{suffix}")), expected)


def test_odd_exif_does_not_spoil_the_pixels():
    entries = struct.pack("<HHLHH", 274, 3, 1, 6, 0) + struct.pack("<HHL4s", 282, 2, 3, b"72")
    turned = b"Exif\0\0II*\0\x08\0\0\0\x02\0" + entries + bytes(4)
    for exif, size in (turned, (4, 8)), (b"Exif\0\0garbage!", (8, 4)):
        Image.new("RGB", (8, 4)).save("a.jpg", exif=exif)
        assert read_image("a.jpg").size == size


def test_heic_is_listed_and_read():
    import pillow_heif

    pillow_heif.from_pillow(Image.new("RGB", (64, 32), "red")).save("a.HEIC")
    (name,) = list_images(Path()).names
    np.testing.assert_allclose(read_image(name).getpixel((40, 9)), (255, 0, 0), atol=8)


def test_a_pipe_and_a_huge_image_are_named_at_once():
    os.mkfifo("pipe.png")
    Path("huge.png").write_bytes(png(20_000, 20_000, 8, 0, []))
    for name, reason in ("pipe.png", "is a pipe"), ("huge.png", "over 178,956,970 pixels"):
        with pytest.raises(BrokenImage, match=f"{name}: .*{reason}"):
            read_image(name)


def test_links_that_lead_up_or_branch_are_bounded():
    for depth in range(30):
        Path(f"store/{depth}").mkdir(parents=True)
        for name in "ab" if depth < 29 else "":
            Path(f"store/{depth}/{name}").symlink_to(f"../{depth + 1}")
    Path("photos/cat").mkdir(parents=True)
    for name in "photos/cat/a.png", "beside.png", "store/29/deep.png":
        Image.new("RGB", (2, 2)).save(name)
    Path("photos/cat/up").symlink_to("../..")
    assert list_images(Path("photos")).names == ["photos/cat/a.png"]
    Path("photos/dog").symlink_to("../store/0")
    with pytest.warns(UserWarning, match="links lead to"):
        assert len(list_images(Path("photos"))) == 9


@pytest.mark.parametrize("augment", [False, True])
@pytest.mark.parametrize("mode", CROP_MODES)
def test_a_line_of_pixels_is_prepared(mode, augment):
    for size in (5_000_000, 1), (1, 9999), (1, 1):
        prepared = replace(PLAIN, crop_mode=mode)(Image.new("RGB", size, "white"), augment)
        assert prepared.shape == (3, 32, 32)


@pytest.mark.parametrize("name", ["squeezenet1_1", "timm/resnet10t"])
def test_a_new_backbone_sees_the_edges_and_a_saved_recipe_keeps_its_crop(name):
    wide = Image.new("RGB", (200, 100))
    wide.paste("white", (0, 0, 20, 100))
    new = build_extractor(name, None, {"image_size": 32})
    assert new.preprocess(wide)[:, 16, 0].min() > 1
    assert build_extractor(name, None, new.settings()).preprocess == new.preprocess
    earlier = {key: value for key, value in new.settings().items() if key != "crop_mode"}
    assert build_extractor(name, None, earlier).preprocess(wide).max() < 0
