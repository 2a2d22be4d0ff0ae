"""What `detect` promises, for every set of bundled weights."""

import copy
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from boness_st import BoNeSSST
from helpers import (
    assert_identical,
    assert_same_points,
    disparity_errors,
    distances,
    encode,
    python,
)

Y, X = np.mgrid[:90, :120]
NO_CORNERS = {
    "black": np.zeros((50, 60), np.uint8),
    "flat": np.full((50, 60, 3), 0.37),
    "flat beige": np.full((50, 60, 3), [200, 195, 190], np.uint8),
    "ramp": (X / 119).astype(np.float32),
    "slanted ramp": (X + 0.37 * Y) / 160,
    "8-bit slanted ramp": (0.83 * X + 1.3 * Y).astype(np.uint8),
    "edge": (X > 50).astype(np.float32),
    "1x1": np.ones((1, 1), np.uint8),
    "1x1 colour": np.ones((1, 1, 3), np.uint8),
    "1xN": np.resize(np.uint8([0, 255, 90]), (1, 300)),
    "Nx4": np.resize(np.uint8([0, 255, 90]), (2000, 4)),
}


def test_the_result_keeps_its_contract(each_detector, stereo):
    found = each_detector.detect(stereo[0], 1000)
    assert found.image_size == (741, 500)
    assert found.keypoints.shape == (1000, 2)
    assert found.scores.shape == found.errors.shape == found.responses.shape == (1000,)
    assert {found.keypoints.dtype, found.scores.dtype, found.covariances.dtype} == {torch.float32}
    assert not found.keypoints.is_inference()
    assert 0 < found.scores[-1] <= found.scores[0] <= 1
    assert (found.scores.diff() <= 0).all()
    assert torch.equal(found.covariances, found.covariances.mT)
    assert (torch.linalg.eigvalsh(found.covariances) > 0).all()
    assert torch.pdist(found.keypoints).min() > 1.9
    assert_identical(each_detector.detect(stereo[0], 200), found[:200])
    if each_detector.weights_name != "refined":
        torch.testing.assert_close(found.scores, torch.exp(-found.errors))


def test_a_result_prints_as_one_line(detector, photo):
    found = detector.detect(photo[:120, :160], 10)
    assert repr(found) == "<Detection: 10 keypoints in 160x120 pixels>"


def test_keypoints_repeat_where_the_true_disparity_says(each_detector, stereo):
    left, right = (each_detector.detect(image, 500).keypoints.numpy() for image in stereo[:2])
    x, y = np.rint(left).astype(int).T
    known = np.isfinite(stereo[2][y, x])
    nearest = distances(left[known] - stereo[2][y, x, None][known] * [1, 0], right).indices
    errors = disparity_errors(left[known], right[nearest], stereo[2])
    assert (errors < 1.5).mean() > 0.5  # by chance, 0.01
    assert np.median(errors[errors < 1.5]) < 0.4


@pytest.mark.parametrize("name", NO_CORNERS)
def test_nothing_is_invented(each_detector, name):
    found = each_detector.detect(NO_CORNERS[name])
    assert found.keypoints.shape == (0, 2)
    assert found.covariances.shape == (0, 2, 2)
    assert found.scores.shape == found.errors.shape == found.responses.shape == (0,)
    assert found.image_size == NO_CORNERS[name].shape[1::-1]


@pytest.mark.parametrize("name", ["flat", "ramp", "slanted ramp", "edge"])
def test_rounding_noise_is_no_corner_even_without_a_least_response(detector, name):
    assert len(detector.detect(NO_CORNERS[name], min_response=0)) == 0


@given(height=st.integers(1, 70), width=st.integers(1, 70), top_k=st.integers(0, 60))
def test_any_size_works(each_detector, height, width, top_k):
    noise = np.random.default_rng(height).integers(0, 2, (height, width)).astype(bool)
    found = each_detector.detect(noise, top_k)
    assert len(found) == min(top_k, len(each_detector.detect(noise, None)))
    assert ((found.keypoints >= 0) & (found.keypoints <= torch.tensor([width, height]) - 1)).all()


@given(dx=st.integers(0, 40), dy=st.integers(0, 40))
def test_corners_move_with_the_image(detector, photo, dx, dy):
    whole = detector.detect(photo, None, keep_corners=True).keypoints
    moved = detector.detect(photo[dy:, dx:], None, border=6, keep_corners=True).keypoints
    assert distances(moved + torch.tensor([dx, dy]), whole).values.max() < 1e-4


def test_a_shift_by_the_stride_changes_no_prediction(each_detector, photo):
    padded = np.pad(photo, ((160, 160), (160, 160), (0, 0)))
    found, moved = (each_detector.detect(image, 100) for image in (padded, padded[16:, 32:]))
    moved.keypoints.add_(torch.tensor([32, 16]))
    assert_same_points(moved, found)


@given(seed=st.integers(0, 999), top_k=st.integers(1, 80))
def test_the_mask_applies_before_top_k(each_detector, photo, seed, top_k):
    mask = np.kron(np.random.default_rng(seed).random((16, 21)) < 0.4, np.ones((10, 10), bool))[
        :151, :203
    ]
    everything = each_detector.detect(photo, None)
    x, y = everything.keypoints.round().long().T
    assert_identical(each_detector.detect(photo, top_k, mask), everything[mask[y, x]][:top_k])


def test_masks_of_every_kind(detector, photo, tmp_path):
    mask = np.zeros((151, 203), np.uint8)
    mask[:, 100:] = 1
    expected = detector.detect(photo, 50, mask > 0)
    assert expected.keypoints[:, 0].min() >= 99.5
    Image.fromarray(mask).save(tmp_path / "mask.png")
    cut_out = np.dstack([np.full_like(photo, 255), mask * 255])
    for kind in (
        mask,
        mask * 0.5,
        torch.tensor(mask)[None],
        tmp_path / "mask.png",
        encode(cut_out, "PNG"),
    ):
        assert_identical(detector.detect(photo, 50, kind), expected)
    assert len(detector.detect(photo, mask=mask * 0)) == 0
    for bad, cause in (
        (mask.T, "151x203 but the image"),
        (mask * np.nan, "NaN"),
        (mask - 1.0, "negative"),
    ):
        with pytest.raises(ValueError, match=cause):
            detector.detect(photo, mask=bad)


def test_max_size_keeps_the_coordinates_of_the_image_given(detector):
    y, x = np.mgrid[:240, :402]
    spot = np.exp(-((x - 301.0) ** 2 + (y - 121.0) ** 2) / 12)
    found = detector.detect(spot, 1, max_size=134, min_response=0.01, keep_corners=True)
    assert found.image_size == (402, 240)
    assert found.keypoints[0].tolist() == pytest.approx([301, 121], abs=0.05)


def test_max_size_scales_errors_and_covariances(each_detector, photo):
    large = torch.tensor(photo[:150, :200] / 255).float().permute(2, 0, 1)[None]
    small = torch.nn.functional.interpolate(large, (75, 100), mode="bilinear", antialias=True)
    found, expected = each_detector.detect(large, 20, max_size=100), each_detector.detect(small, 20)
    torch.testing.assert_close(found.keypoints, expected.keypoints * 2 + 0.5, atol=1e-2, rtol=0)
    torch.testing.assert_close(found.errors, expected.errors * 2, atol=1e-2, rtol=0)
    torch.testing.assert_close(found.covariances, expected.covariances * 4, atol=1e-2, rtol=1e-2)
    assert_identical(each_detector.detect(photo, max_size=999), each_detector.detect(photo))


def test_radius_response_and_border(each_detector, photo):
    found = each_detector.detect(photo, None, nms_radius=8, min_response=0.01, border=20)
    assert len(found) > 5
    assert torch.pdist(found.keypoints).min() >= 8
    assert found.responses.min() > 0.01
    assert ((found.keypoints >= 20) & (found.keypoints <= torch.tensor([182, 130]))).all()


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"top_k": -1}, ValueError),
        ({"top_k": 2.5}, TypeError),
        ({"top_k": True}, TypeError),
        ({"max_size": 0}, ValueError),
        ({"nms_radius": 0}, ValueError),
        ({"border": -1}, ValueError),
        ({"min_response": float("nan")}, ValueError),
        ({"tile_size": 8}, ValueError),
        ({"orientation": "up"}, ValueError),
        ({"value_range": (9, 1)}, ValueError),
        ({"bgr": "no"}, TypeError),
        ({"precision": "half"}, ValueError),
        ({"topk": 5}, TypeError),
    ],
)
def test_options_are_checked(detector, photo, options, error):
    with pytest.raises(error, match=next(iter(options))):
        detector.detect(photo, **options)


def test_threads_batches_and_single_calls_agree(each_detector, photo):
    images = [photo, photo[::-1], photo[:90, :70], photo[:, ::-1]]
    singles = [each_detector.detect(image) for image in images]
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(each_detector.detect, images * 2))
    if not torch.backends.mkldnn.is_available():
        pytest.skip("without oneDNN, a batch may round differently")
    for found, expected in zip(
        threaded + each_detector.detect_batch(images), singles * 3, strict=True
    ):
        assert_identical(found, expected)
    stacked = torch.tensor(np.stack([photo, photo * 0, photo[::-1]])).permute(0, 3, 1, 2)
    first, blank, last = each_detector.detect_batch(stacked, mask=torch.ones(3, 151, 203))
    assert_identical(first, singles[0])
    assert_identical(last, singles[1])
    assert len(blank) == 0


def test_batches_are_checked(detector, photo):
    assert detector.detect_batch([]) == []
    with pytest.raises(ValueError, match="use detect"):
        detector.detect_batch(photo)
    with pytest.raises(ValueError, match="1 masks for 2"):
        detector.detect_batch([photo, photo], mask=[None])


def test_detecting_never_updates_the_network(each_detector, photo):
    left_training = copy.deepcopy(each_detector).train()
    assert_identical(left_training.detect(photo), each_detector.detect(photo))
    assert left_training.network.training
    torch.testing.assert_close(
        left_training.state_dict(), each_detector.state_dict(), atol=0, rtol=0
    )


def test_importing_and_detecting_touch_nothing_global():
    script = """
import os, socket, sys, torch, PIL.Image
def state():
    return (torch.get_num_threads(), torch.is_grad_enabled(), torch.get_default_dtype(),
            dict(os.environ), torch.backends.cudnn.allow_tf32,
            torch.get_rng_state().tolist(), PIL.Image.MAX_IMAGE_PIXELS)
for name in [name for name in os.environ if name.endswith("CACHE_CAPACITY")]:
    del os.environ[name]
before, socket.socket = state(), None
import boness_st, boness_st.data
for backend in ("auto", "torch"):
    assert len(boness_st.BoNeSSST("cpu", backend=backend).detect(boness_st.data.LEFT)) == 2048
assert state() == before
optional = {"kornia", "h5py", "poselib", "matplotlib", "huggingface_hub"}
print(sorted(optional & set(sys.modules)))
"""
    assert python("-c", script).strip() == "[]"


@pytest.mark.parametrize("chosen", [None, "DNNL_PRIMITIVE", "ONEDNN_PRIMITIVE", "LRU"])
def test_refined_limits_the_kernel_caches_unless_the_user_has(monkeypatch, chosen):
    given = {f"{chosen}_CACHE_CAPACITY": "7"} if chosen else {}
    monkeypatch.setattr(os, "environ", dict(given))
    BoNeSSST("cpu", "refined")
    ours = {"ONEDNN_PRIMITIVE_CACHE_CAPACITY": "96", "LRU_CACHE_CAPACITY": "96"}
    assert os.environ == (given if "DNN" in str(chosen) else ours | given)


def test_a_huge_top_k_gives_all(each_detector, photo):
    for options in ({}, {"min_distance": 5}):
        expected = each_detector.detect(photo, None, **options)
        assert_identical(each_detector.detect(photo, 10**30, **options), expected)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_tracing_is_refused_with_what_works(detector, photo):
    image = torch.tensor(photo).permute(2, 0, 1)[None] / 255
    for model in (detector, lambda x: detector.detect(x).keypoints):
        with pytest.raises(RuntimeError, match=r"torch\.compile"):
            torch.jit.trace(model, image)


def test_a_missing_device_is_named():
    with pytest.raises(ValueError, match="cuda:99"):
        BoNeSSST("cuda:99")
    with pytest.raises(ValueError, match="weights="):
        BoNeSSST("paper")


@pytest.mark.parametrize("extra", [2, 5, 13])
def test_padding_to_the_stride_draws_no_keypoints(each_detector, stereo, extra):
    """The dim floor at the bottom holds few good points, whatever the image's height."""
    dim = stereo[0][:, 100:420] // 2
    counts = [
        int((each_detector.detect(dim[:height], 300).keypoints[:, 1] > 430).sum())
        for height in (480, 480 + extra)
    ]
    assert counts[1] <= counts[0] + 6
