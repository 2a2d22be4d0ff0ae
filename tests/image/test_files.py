"""Files and Pillow images are read right, or refused."""

import io
import struct
import zlib

import cv2
import numpy as np
import pillow_heif
import pytest
import torch
from PIL import Image, ImageOps

from boness_st import BoNeSSST
from boness_st.image import ImageOptions, load_image
from helpers import assert_identical, encode, pixels, python, tiff


def heic(array):
    stream = io.BytesIO()
    pillow_heif.from_pillow(Image.fromarray(array)).save(stream, quality=95)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("PNG", {}),
        ("TIFF", {}),
        ("TIFF", {"compression": "tiff_lzw"}),
        ("TIFF", {"big_tiff": True}),
        ("BMP", {}),
        ("PPM", {}),
        ("WEBP", {"lossless": True}),
        ("JPEG2000", {}),
    ],
)
def test_lossless_formats_whatever_the_extension(detector, photo, tmp_path, kind, options):
    path = tmp_path / "фото 1 #?.jpg"
    path.write_bytes(encode(photo, kind, **options))
    with path.open("rb") as file:
        for source in (
            path,
            str(path),
            path.read_bytes(),
            file,
            Image.open(io.BytesIO(path.read_bytes())),
        ):
            assert_identical(detector.detect(source), detector.detect(photo))


@pytest.mark.parametrize(
    ("kind", "mode", "options"),
    [
        ("JPEG", "RGB", {}),
        ("JPEG", "RGB", {"progressive": True}),
        ("JPEG", "CMYK", {}),
        ("JPEG", "L", {}),
        ("WEBP", "RGB", {}),
        ("AVIF", "RGB", {}),
        ("GIF", "RGB", {}),
        ("PNG", "P", {}),
        ("TIFF", "CMYK", {}),
        ("TIFF", "YCbCr", {}),
        ("TIFF", "LAB", {}),
    ],
)
def test_lossy_formats_and_colour_spaces(photo, gray, kind, mode, options):
    image = (
        Image.fromarray(photo).quantize() if mode == "P" else Image.fromarray(photo).convert(mode)
    )
    options = options | ({} if kind == "TIFF" else {"quality": 95})
    assert (
        np.abs(
            pixels(encode(image, kind, **options)) * 255 - (gray if mode == "L" else photo)
        ).mean()
        < 5
    )


def test_heic(photo):
    assert np.abs(pixels(heic(photo)) * 255 - photo).mean() < 5


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "PPM", "BMP"])
def test_one_bit(gray, kind):
    assert np.array_equal(pixels(encode(gray > 99, kind)), gray > 99)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".pnm"])
@pytest.mark.parametrize("colour", [False, True])
def test_sixteen_bits_at_full_precision(deep, suffix, colour):
    expected = deep if colour else deep[..., 0]
    content = cv2.imencode(suffix, deep[..., ::-1] if colour else expected)[1].tobytes()
    np.testing.assert_allclose(pixels(content), expected / 65535, atol=1e-7)
    np.testing.assert_allclose(pixels(Image.open(io.BytesIO(content))), expected / 65535, atol=1e-7)


def test_tiffs_of_scientific_instruments(deep):
    colour, band = deep / 65535, deep[..., 0]
    cases = {
        "big-endian": (tiff(band, byteorder=">"), colour[..., 0]),
        "big-endian BigTIFF": (tiff(band, byteorder=">", bigtiff=True), colour[..., 0]),
        "white is zero": (tiff(65535 - band, photometric="miniswhite"), colour[..., 0]),
        "tiled": (tiff(deep, tile=(64, 64), compression="zlib"), colour),
        "planar": (
            tiff(deep.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"),
            colour,
        ),
        "near infrared": (
            tiff(np.dstack([deep, band]), photometric="rgb", extrasamples=[0]),
            colour,
        ),
        "grey and alpha": (
            tiff(np.dstack([band, band * 0 + 65535]), extrasamples=[2]),
            colour[..., 0],
        ),
        "float": (tiff(colour[..., 0].astype(np.float32)), colour[..., 0]),
        "double": (tiff(colour[..., 0]), colour[..., 0]),
        "float colour": (tiff(colour.astype(np.float32), photometric="rgb"), colour),
        "signed": (tiff((band // 2).astype(np.int16)), band // 2 / 32767),
    }
    for name, (content, expected) in cases.items():
        np.testing.assert_allclose(pixels(content), expected, atol=1e-6, err_msg=name)
    for bands in (np.dstack([deep, deep]), np.dstack([deep >> 8] * 2).astype(np.uint8)):
        with pytest.raises(OSError, match="6 bands"):
            pixels(tiff(bands, photometric="minisblack", planarconfig="contig"))


def test_compressed_deep_tiffs_with_and_without_the_extra(deep, tmp_path):
    options = {"compression": "lzw", "photometric": "rgb", "extratags": [(274, "H", 1, 6, True)]}
    (tmp_path / "planar").write_bytes(
        tiff(deep.transpose(2, 0, 1), planarconfig="separate", **options)
    )
    np.testing.assert_allclose(
        pixels(tmp_path / "planar", orientation="stored"), deep / 65535, atol=1e-7
    )
    script = """
import sys; sys.modules["imagecodecs"] = None
from boness_st.image import load_image
try: load_image("planar")
except OSError as error: print(error)
"""
    assert "extra 'tiff'" in python("-c", script, cwd=tmp_path)


@pytest.mark.parametrize("colour", [False, True])
def test_a_pnm_says_its_own_white(deep, colour):
    values = (deep if colour else deep[..., 0]) >> 4
    content = (
        b"P%d\n# 12 bits\n203 151\n4095\n" % (6 if colour else 5) + values.astype(">u2").tobytes()
    )
    np.testing.assert_allclose(pixels(content), values / 4095, atol=1e-5)


def test_float_and_integer_pillow_images(gray):
    np.testing.assert_allclose(
        pixels(Image.fromarray(np.float32(gray / 255))), gray / 255, atol=1e-7
    )
    with pytest.raises(ValueError, match="value_range"):
        pixels(Image.fromarray(gray).convert("I"))


def test_transparent_parts_lie_on_white(photo, gray, deep):
    alpha = np.full((151, 203), 255, np.uint8)
    alpha[:, :50], alpha[:, 50:99] = 0, 102
    share = alpha[..., None] / 255
    expected = photo / 255 * share + 1 - share
    rgba = np.dstack([photo, alpha])
    wide = np.dstack([photo, alpha]).astype(np.uint16) * 257
    for source in (
        rgba,
        encode(rgba, "PNG"),
        encode(rgba, "TIFF"),
        Image.fromarray(rgba).convert("RGBa"),
        cv2.imencode(".png", wide[..., [2, 1, 0, 3]])[1].tobytes(),
        tiff(wide, extrasamples=[2]),
        tiff(np.dstack([wide[..., :3] * share, wide[..., 3]]).astype(np.uint16), extrasamples=[1]),
    ):
        np.testing.assert_allclose(pixels(source), expected, atol=5e-3)
    gray_alpha = pixels(encode(np.dstack([gray, alpha]), "PNG"))
    np.testing.assert_allclose(
        gray_alpha, gray / 255 * share[..., 0] + 1 - share[..., 0], atol=1e-6
    )
    assert (pixels(encode(rgba * np.uint8([1, 1, 1, 0]), "PNG")) == 1).all()
    palette = Image.fromarray(gray // 64 * 64).convert("P")
    assert (pixels(encode(palette, "PNG", transparency=0))[gray < 64] == 1).all()


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF"])
def test_exif_orientations(photo, kind, orientation):
    content = encode(photo, kind, orientation, **({} if kind == "TIFF" else {"quality": 95}))
    upright = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    assert np.array_equal(np.rint(pixels(content) * 255), upright)
    assert np.abs(pixels(content, orientation="stored") * 255 - photo).mean() < 5


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("planar", [False, True])
def test_orientations_of_a_deep_tiff(deep, orientation, planar):
    layout = {"planarconfig": "separate" if planar else "contig", "photometric": "rgb"}
    stored = deep.transpose(2, 0, 1) if planar else deep
    content = tiff(stored, extratags=[(274, "H", 1, orientation, True)], **layout)
    upright = pixels(encode((deep >> 8).astype(np.uint8), "PNG", orientation))
    np.testing.assert_allclose(pixels(content), upright, atol=1 / 255)
    np.testing.assert_allclose(pixels(content, orientation="stored"), deep / 65535, atol=1e-7)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_results_map_between_the_frames(orientation):
    detector = BoNeSSST("cpu", keep_corners=True)
    image = np.zeros((60, 90), np.uint8)
    image[13, 71] = 255
    upright = detector.detect(encode(image, "PNG", orientation))
    stored = upright.to_stored()
    assert stored.keypoints.tolist() == [[71, 13]]
    assert stored.image_size == (90, 60)
    assert_identical(stored.to_upright(), upright)
    direct = detector.detect(encode(image, "PNG", orientation), orientation="stored")
    assert direct.to_upright().keypoints.tolist() == upright.keypoints.tolist()

    # A covariance along the line between two points must stay along it.
    two = upright[[0, 0]]
    two.keypoints[1] += torch.tensor([3.0, 1.0])
    two.covariances[:] = torch.tensor([[9.0, 3.0], [3.0, 1.0]])
    line = two.to_stored().keypoints.diff(dim=0)
    assert torch.equal(two.to_stored().covariances[0], line.T @ line)


def test_a_pillow_image_is_taken_as_it_stands(photo):
    assert pixels(Image.open(io.BytesIO(encode(photo, "PNG", 6)))).shape == photo.shape


@pytest.mark.filterwarnings("ignore:.*(EXIF|Truncated)")
@pytest.mark.parametrize("share", [0.002, 0.5, 0.9])
def test_truncated_files(photo, deep, tmp_path, share):
    contents = [
        encode(photo, kind) for kind in ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "GIF", "PPM", "AVIF")
    ]
    contents += [cv2.imencode(suffix, deep)[1].tobytes() for suffix in (".png", ".tif", ".ppm")]
    for content in [*contents, tiff(deep), heic(photo)]:
        (tmp_path / "cut.jpg").write_bytes(content[: int(len(content) * share)])
        with pytest.raises(OSError, match=r"cut\.jpg"):
            load_image(tmp_path / "cut.jpg")


def test_what_is_no_image(tmp_path):
    for source, cause in (
        (b"", "empty"),
        (b"<html>404</html>", "not JPEG"),
        (tmp_path / "x.png", "x.png"),
    ):
        with pytest.raises(OSError, match=cause):
            load_image(source)


def test_further_frames_are_not_dropped_silently(photo):
    content = encode(photo, "TIFF", save_all=True, append_images=[Image.fromarray(photo[::-1])])
    with pytest.warns(UserWarning, match="using the first"):
        assert np.array_equal(np.rint(pixels(content) * 255), photo)


def test_a_huge_image_is_refused_from_its_header(gray):
    content = encode(gray, "PNG")
    header = b"IHDR" + struct.pack(">II", 20_000, 20_000) + content[24:29]
    with pytest.raises(ValueError, match=r"20000x20000.*max_pixels"):
        load_image(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])
    assert ImageOptions().max_pixels > 16_000**2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "AVIF", "BMP"])
def test_pillows_limit_neither_binds_us_nor_changes(photo, monkeypatch, kind):
    content = encode(photo, kind)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert load_image(content).size == (203, 151)
    assert Image.MAX_IMAGE_PIXELS == 100
    with pytest.raises(ValueError, match="max_pixels"):
        pixels(content, max_pixels=1000)
