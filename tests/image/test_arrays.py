"""Arrays and tensors give the result of their clean equivalent, or an error with the remedy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from boness_st.image import ImageOptions, load_image
from helpers import assert_identical, distances

INTEGERS = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]


@given(
    kind=st.sampled_from([*INTEGERS, "f2", "f4", "f8"]),
    order=st.sampled_from("<>"),
    channels=st.sampled_from([None, 1, 3, 4]),
    steps=st.tuples(*[st.sampled_from([1, -1, 2, -3])] * 2),
    layout=st.sampled_from("CF"),
)
def test_any_type_byte_order_and_strides(photo, kind, order, channels, steps, layout):
    clean = np.dstack([photo, np.full((151, 203), 255)])[..., : channels or 1] / 255
    white = np.iinfo(kind).max * (1 - 1e-12) if kind in INTEGERS else 1
    stored = np.rint(clean * white) if kind in INTEGERS else clean
    array = np.array(stored, order + kind, order=layout)[:: steps[0], :: steps[1]]
    array.flags.writeable = False
    found = load_image(array if channels else array[..., 0]).window().permute(1, 2, 0)
    tolerance = {"i1": 5e-3, "f2": 5e-4}.get(kind, 2e-5)
    np.testing.assert_allclose(found, clean[:: steps[0], :: steps[1], :3], atol=tolerance)


def test_equivalents_give_identical_results(each_detector, photo, gray):
    expected, tensor = each_detector.detect(photo), torch.tensor(photo).permute(2, 0, 1)
    wide = photo.astype(np.uint16) * 257
    for image in (
        photo / 255,
        wide,
        torch.tensor(wide).permute(2, 0, 1),
        tensor,
        tensor[None] / 255,
        (tensor / 255).requires_grad_(),
        np.dstack([photo, np.full_like(gray, 255)]),
    ):
        assert_identical(each_detector.detect(image), expected)
    assert_identical(each_detector.detect(photo[..., ::-1], bgr=True), expected)
    assert_identical(each_detector.detect(np.dstack([gray] * 3)), each_detector.detect(gray))
    assert_identical(
        each_detector.detect(torch.tensor(gray > 99)), each_detector.detect((gray > 99) * 1.0)
    )


@pytest.mark.parametrize("kind", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_float_tensors_are_not_changed(detector, gray, kind):
    image = (torch.tensor(gray) / 250).to(kind)  # a little above 1, so it gets clipped
    before = image.clone()
    assert_identical(detector.detect(image), detector.detect(image.float().clamp(0, 1).numpy()))
    assert torch.equal(image, before)


def spoilt(gray, value):
    image = gray / 255
    image[7, 9] = value
    return image


@pytest.mark.parametrize(
    ("make", "error", "remedy"),
    [
        (lambda g: spoilt(g, np.nan), ValueError, "NaN"),
        (lambda g: torch.tensor(spoilt(g, np.inf)), ValueError, "infinity"),
        (lambda g: g.astype(np.float32), ValueError, "divide by 255"),
        (lambda g: g / 127.5 - 1, ValueError, "value_range"),
        (lambda g: g.astype(np.int64), ValueError, "convert to uint8"),
        (lambda g: g.astype(np.int16) - 100, ValueError, "negative"),
        (lambda g: np.stack([g] * 3), ValueError, r"transpose\(1, 2, 0\)"),
        (lambda g: torch.tensor(np.dstack([g] * 3)), ValueError, r"permute\(2, 0, 1\)"),
        (lambda g: np.dstack([g[:3]] * 3), ValueError, "either end"),
        (lambda g: np.dstack([g] * 8), ValueError, "pick one band"),
        (lambda g: np.dstack([g, g, g, g * 0]), ValueError, "alpha"),
        (lambda g: torch.zeros(2, 3, 9, 9), ValueError, "detect_batch"),
        (lambda g: g[:0], ValueError, "no pixels"),
        (lambda g: np.ma.masked_less(g, 50), ValueError, "mask="),
        (lambda g: g * 1j, TypeError, "real numbers"),
        (lambda g: [g, g], TypeError, "detect_batch"),
        (lambda g: None, TypeError, "imread"),
    ],
)
def test_what_is_ambiguous_is_an_error(detector, gray, make, error, remedy):
    with pytest.raises(error, match=remedy):
        detector.detect(make(gray))


def test_a_range_gives_the_clean_result(detector, gray):
    expected = detector.detect(gray)
    assert_identical(detector.detect(gray.astype(np.uint16) * 16, value_range=(0, 4080)), expected)
    assert_identical(detector.detect(gray.astype(np.int64) - 99, value_range=(-99, 156)), expected)
    assert_identical(detector.detect(gray + 1e9, value_range=(1e9, 1e9 + 255)), expected)
    stretched = detector.detect((gray - gray.min()) / np.ptp(gray))
    automatic = detector.detect(gray.astype(np.uint16) + 5000, value_range="auto")
    assert distances(automatic.keypoints, stretched.keypoints).values.max() < 1e-3
    assert len(detector.detect(np.full((40, 40), 7.0), value_range="auto")) == 0


def test_the_pixel_limit_holds_for_arrays(gray):
    with pytest.raises(ValueError, match="max_pixels"):
        load_image(gray, ImageOptions(max_pixels=1000))
