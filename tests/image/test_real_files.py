"""Files as GDAL, microscopes and cameras write them."""

import io
import json
import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

from boness_st.image import ImageOptions, load_image
from boness_st.image.folders import walk_images
from helpers import assert_identical, distances, encode, pixels, python, tiff

pytestmark = pytest.mark.filterwarnings("error")
GEOREFERENCED = (34735, "H", 4, (1, 1, 0, 0), True)


def nodata(value):
    return [(42113, "s", 0, str(value), True)]


def planar(array, **options):
    return tiff(array.transpose(2, 0, 1), planarconfig="separate", **options)


def pages(*each):
    stream = io.BytesIO()
    with tifffile.TiffWriter(stream) as writer:
        for array, options in each:
            writer.write(array, **options)
    return stream.getvalue()


@pytest.fixture(scope="module")
def layouts(photo, gray):
    """By name: a file, and what it shows."""
    wide, opaque, rgb = photo * np.uint16(257), np.full_like(gray, 255), {"photometric": "rgb"}
    bands = {"photometric": "minisblack", "planarconfig": "contig"}
    ramp = np.arange(256, dtype=np.uint16)[None].repeat(3, 0)[:, ::-1] * 257
    small = photo[::2, ::2], {"subfiletype": 1}
    in_colour = {
        "three bands": tiff(wide, **bands),
        "three bands, LZW": tiff(wide, compression="lzw", **bands),
        "three float bands": planar(np.float32(photo / 255), photometric="minisblack"),
        "three bands and alpha": tiff(np.dstack([photo, opaque]), extrasamples=[0, 0, 2], **bands),
        "near infrared, planar": planar(np.dstack([photo, gray]), extrasamples=[0], **rgb),
        "near infrared, LZW": tiff(
            np.dstack([photo, gray]), extrasamples=[0], compression=5, **rgb
        ),
        "two more bands": tiff(np.dstack([photo, gray, gray]), planarconfig="contig", **rgb),
        "big-endian BigTIFF": tiff(photo, byteorder=">", bigtiff=True, compression="zlib"),
        "big-endian BigTIFF, LZW": tiff(photo, byteorder=">", bigtiff=True, compression="lzw"),
        "planar LZW": planar(photo, compression="lzw", **rgb),
        "tiled LZW": tiff(photo, compression="lzw", tile=(64, 64), predictor=True),
        "LERC": tiff(photo, compression="lerc"),
        "WebP": tiff(photo, compression="webp", compressionargs={"lossless": True}),
        "Zstandard": tiff(wide, compression="zstd"),
        "overviews": pages((photo, {}), small, small),
        "thumbnail first": pages(small, (photo, {})),
        "thumbnail first, LZW": pages(small, (photo, {"compression": "lzw"})),
        "below a thumbnail": pages((small[0], {"subfiletype": 1, "subifds": 1}), (photo, {})),
    }
    in_gray = {
        "alpha, planar": planar(np.dstack([gray, opaque]), extrasamples=[2]),
        "alpha, planar LZW": planar(np.dstack([gray, opaque]), extrasamples=[2], compression=5),
        "float predictor": tiff(np.float32(gray / 255), compression="zlib", predictor=True),
        "white is zero": tiff(255 - gray, photometric="miniswhite"),
    }
    files = {name: (content, photo) for name, content in in_colour.items()}
    files["palette"] = tiff(255 - gray, colormap=ramp, compression="zstd"), np.dstack([gray] * 3)
    return files | {name: (content, gray) for name, content in in_gray.items()}


def test_layouts_and_codecs(layouts):
    for name, (content, shown) in layouts.items():
        np.testing.assert_allclose(pixels(content), shown / 255, atol=1e-6, err_msg=name)


def test_without_the_extra_each_is_right_or_names_it(layouts, tmp_path):
    for name, (content, shown) in layouts.items():
        (tmp_path / f"{name}.tif").write_bytes(content)
        np.save(tmp_path / f"{name}.npy", shown)
    script = """
import sys; sys.modules["imagecodecs"] = None
import json, pathlib, numpy
from boness_st.image import load_image
def outcome(path):
    try: read = load_image(path).window().permute(1, 2, 0).squeeze(2).numpy()
    except OSError as error: return "extra" if "extra 'tiff'" in str(error) else str(error)
    shown = numpy.load(path.with_suffix(".npy"))
    return "right" if abs(read * 255 - shown).max() < 0.01 else "wrong"
print(json.dumps({path.stem: outcome(path) for path in pathlib.Path().glob("*.tif")}))
"""
    outcomes = json.loads(python("-c", script, cwd=tmp_path))
    assert {name: own for name, own in outcomes.items() if own not in ("right", "extra")} == {}
    assert {outcomes[name] for name in ("three bands", "alpha, planar")} == {"right"}
    assert outcomes["LERC"] == "extra"


@pytest.mark.parametrize(("bits", "shift"), [(16, 0), (16, 4), (12, 4)])
@pytest.mark.parametrize("bands", [1, 2, 3, 4])
@pytest.mark.parametrize("container", ["jp2", "j2k"])
def test_deep_jpeg_2000(deep, bits, shift, bands, container):
    colour = deep[..., : 3 if bands > 2 else 1] >> shift
    alpha = np.full_like(colour[..., : 1 - bands % 2], 2**bits - 1)
    content = imagecodecs.jpeg2k_encode(
        np.dstack([colour, alpha]), 0, codecformat=container, bitspersample=bits
    )
    white = 65535 >> shift
    options = {"value_range": (0, white)} if white != 2**bits - 1 else {}
    np.testing.assert_allclose(pixels(content, **options), colour.squeeze() / white, atol=1e-6)


def test_raw_files_are_refused_by_name(photo, gray, tmp_path):
    preview, sensor = (photo[::4, ::4], {"subfiletype": 1}), (gray, {"photometric": "cfa"})
    plain = tiff(photo)
    files = {
        "dng": tiff(photo, extratags=[(50706, "B", 4, (1, 4, 0, 0), True)]),
        "nef": pages((preview[0], preview[1] | {"subifds": 1}), sensor),
        "cr2": plain[:8] + b"CR\x02\0" + plain[12:],
        "cr3": b"\0\0\0\x18ftypcrx \0\0\0\x01",
        "orf": b"IIRO" + plain[4:],
        "rw2": b"IIU\0" + plain[4:],
        "raf": b"FUJIFILMCCD-RAW " + encode(photo, "JPEG"),
    }
    (tmp_path / "unmarked.ARW").write_bytes(plain)
    for source in (
        *files.values(),
        tmp_path / "unmarked.ARW",
        Image.open(io.BytesIO(files["nef"])),
    ):
        with pytest.raises(OSError, match=r"raw file\. Develop it"):
            load_image(source)
    with pytest.raises(OSError, match="only previews"):
        load_image(pages(preview))
    for name in ("both.NEF", "both.JPG"):
        (tmp_path / name).touch()
    assert [path.name for path in walk_images(tmp_path)] == ["both.JPG", "unmarked.ARW"]


@pytest.fixture(scope="module")
def hole(gray):
    y, x = np.mgrid[: gray.shape[0], : gray.shape[1]]
    return (x + y < 90) | ((abs(x - 140) < 15) & (abs(y - 80) < 12))


def assert_clear_of(found, excluded, margin):
    assert len(found) > 30
    assert distances(found.keypoints, np.argwhere(excluded)[:, ::-1].copy()).values.min() >= margin


@pytest.mark.parametrize(
    ("dtype", "value"),
    [("f4", -9999), ("f4", np.nan), ("f4", -3.4028234663852886e38), ("i2", -32768), ("u2", 65535)],
)
def test_no_data_is_out_of_the_range_and_makes_no_corners(each_detector, gray, hole, dtype, value):
    heights = np.where(hole, value, gray * 4.0 + 300).astype(dtype)
    content = tiff(heights, extratags=nodata(value))
    raster = load_image(content, ImageOptions(value_range="auto"))
    assert (raster.black, raster.white) == (heights[~hole].min(), heights[~hole].max())
    found = each_detector.detect(content, None, value_range="auto")
    assert_clear_of(found, hole, 8)
    clean = each_detector.detect(gray, None, value_range=(gray[~hole].min(), gray[~hole].max()))
    assert distances(found.keypoints[:100], clean.keypoints).values.median() < 0.1
    assert_clear_of(each_detector.detect(content, value_range="auto", max_size=140), hole, 11)


def test_every_way_to_mark_missing_pixels(detector, photo, hole, tmp_path):
    dark, alpha = np.where(hole[..., None], 0, photo.clip(1)), np.uint8(~hole) * 255
    (tmp_path / "a.png").write_bytes(encode(dark, "PNG"))
    (tmp_path / "a.png.msk").write_bytes(tiff(alpha))
    mask = ~hole, {"subfiletype": 4, "photometric": "mask"}
    expected = detector.detect(tiff(dark, extratags=nodata(0)))
    assert_clear_of(expected, hole, 8)
    for source in (
        pages((dark, {}), (dark[::2, ::2], {"subfiletype": 1}), mask),
        tiff(np.dstack([dark, alpha]), extrasamples=[2], extratags=[GEOREFERENCED]),
        tmp_path / "a.png",
    ):
        assert_identical(detector.detect(source), expected)
    turned = tiff(dark, extratags=[*nodata(0), (274, "H", 1, 6, True)])
    assert_clear_of(detector.detect(turned).to_stored(), hole, 8)
    assert len(detector.detect(tiff(dark * 0, extratags=nodata(0)))) == 0
    assert (
        load_image(tiff(photo.clip(1) * np.uint8([1, 1, 0]), extratags=nodata(0))).missing is None
    )


def test_transparent_pixels_are_out_of_the_range(gray, hole):
    values = np.where(hole, 0, gray + np.uint16(1000))
    for source in (
        encode(values, "PNG", transparency=0),
        np.dstack([values, ~hole * np.uint16(9)]),
    ):
        raster = load_image(source, ImageOptions(value_range="auto"))
        assert (raster.black, raster.white) == (values[~hole].min(), values[~hole].max())


@pytest.mark.parametrize("margin", [0.5, 8, 13.5])
def test_a_margin_keeps_keypoints_off_a_fisheyes_rim(each_detector, photo, margin):
    y, x = np.mgrid[:151, :203]
    lens = np.hypot(x - 101, y - 75) < 80
    image = photo * lens[..., None]
    found = each_detector.detect(image, None, lens, mask_margin=margin)
    assert_clear_of(found, ~lens, margin)
    everything = each_detector.detect(image, None)
    column, row = everything.keypoints.round().long().T
    far = ndimage.distance_transform_edt(lens)[row, column] > margin + 0.5**0.5
    assert_identical(found, everything[far])
    own = type(each_detector)("cpu", each_detector.network, mask_margin=margin)
    padded = own(torch.tensor(image).permute(2, 0, 1)[None] / 255, 999, torch.tensor(lens)[None])
    assert padded.valid.sum() == len(found)


def test_damage_is_told_in_our_own_words(layouts, caplog):
    warnings.simplefilter("ignore")
    random = np.random.default_rng(0)
    for name, (content, _) in layouts.items():
        for _ in range(4):
            damaged = np.frombuffer(content, np.uint8)[: random.integers(8, len(content))].copy()
            damaged[random.integers(4, min(200, len(damaged)), size=2)] = random.integers(256)
            try:
                load_image(damaged.tobytes(), ImageOptions(max_pixels=10**6, value_range="auto"))
            except (OSError, ValueError) as error:
                remedies = (
                    "Copy it again",
                    "max_pixels",
                    "an array",
                    "mask=",
                    "belong to",
                    "extra",
                    "cut it",
                )
                assert any(remedy in str(error) for remedy in remedies), name
    assert not caplog.records
