"""Dim images, hot pixels, and the limits of size."""

import io
import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import LowContrastWarning, match
from boness_st.image import load_image
from helpers import assert_identical, encode, tiff


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, lambda x: encode(x, "PNG")])
@pytest.mark.parametrize("value_range", [None, "auto"])
def test_twelve_bits_are_stretched_whatever_a_hot_pixel_says(detector, gray, form, value_range):
    counts = gray.astype(np.uint16) * 16 + 100
    limits = int(counts.min()), int(counts.max())
    counts[[20, 60], [25, 7]] = 60000
    expected = detector.detect(counts, value_range=limits)
    assert_identical(detector.detect(form(counts), value_range=value_range), expected)


def test_a_given_range_wins_with_a_warning(detector, gray):
    for value_range in ((0, 255), "full"):
        with pytest.warns(LowContrastWarning):
            few = detector.detect(gray // 16, value_range=value_range)
        assert len(few) < len(detector.detect(gray // 16)) / 1.5


def test_noise_stays_blank_and_stars_in_it_keep_their_peaks(detector):
    sky = np.random.default_rng(0).normal(300, 4, (200, 200))
    assert not len(detector.detect(sky.astype(np.uint16)))
    y, x = np.mgrid[:200, :200]
    sky += 2000 * np.exp(-((x - 60) ** 2 + (y - 90) ** 2) / 4)
    assert load_image(sky.astype(np.uint16)).white == int(sky.max())
    assert (
        detector.detect(sky.astype(np.uint16), 1).keypoints - torch.tensor([60, 90])
    ).norm() < 1.5


def png(width, height, rows):
    def chunk(name, content):
        return (
            struct.pack(">I", len(content))
            + name
            + content
            + struct.pack(">I", zlib.crc32(name + content))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


def test_a_png_that_lacks_rows_is_refused_and_one_that_ends_in_black_is_not():
    half = (b"\0" + bytes(range(50, 90))) * 15
    for source in (png(40, 30, half), Image.open(io.BytesIO(png(40, 30, half)))):
        with pytest.raises(OSError, match="truncated"):
            load_image(source)
    assert load_image(png(40, 30, half + bytes(41 * 15))).size == (40, 30)


def test_a_side_beyond_the_limit_is_refused_and_a_thin_line_within_it_matches_nothing():
    with pytest.raises(ValueError, match="pixels a side"):
        load_image(png(1, 200_000_000, b""))
    line = np.random.default_rng(0).integers(256, size=(1, 300_000), dtype=np.uint8)
    assert match(line, line).kind == "none"


@pytest.mark.parametrize("tag", [277, 32997])
def test_a_small_tiff_that_declares_many_samples_is_refused(tag):
    content = bytearray(
        tiff(np.zeros((2, 16, 16), np.uint8), volumetric=True, photometric="minisblack")
    )
    for number, value in ((256, 2000), (257, 2000), (tag, 900)):
        entry = next(
            i for i in range(10, 300, 12) if content[i : i + 2] == struct.pack("<H", number)
        )
        content[entry + 8 : entry + 10] = struct.pack("<H", value)
    with pytest.raises(ValueError, match="samples"):
        load_image(bytes(content))
