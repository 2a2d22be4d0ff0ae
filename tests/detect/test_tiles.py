"""Large images."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from boness_st.image import Raster
from helpers import assert_same_points, distances


@settings(max_examples=5)
@given(
    length=st.integers(400, 741),
    tile=st.integers(64, 150),
    upright=st.booleans(),
    radius=st.sampled_from([2, 5]),
)
def test_tiles_give_the_untiled_keypoints(each_detector, stereo, length, tile, upright, radius):
    strip = stereo[0][200:271, :length]
    strip = strip.swapaxes(0, 1) if upright else strip
    whole = each_detector.detect(strip, None, nms_radius=radius)
    assert_same_points(each_detector.detect(strip, None, nms_radius=radius, tile_size=tile), whole)


def test_tiles_with_a_mask_and_a_budget(each_detector, stereo):
    image, mask = stereo[0][:, :500], np.tri(500, dtype=bool)
    assert_same_points(
        each_detector.detect(image, 300, mask, tile_size=250),
        each_detector.detect(image, 300, mask),
    )


def test_the_far_corner_of_a_large_image_with_bounded_windows(detector, photo, monkeypatch):
    image = np.zeros((3200, 4000), np.uint8)  # beyond pixel 2**23, where float32 indices fail
    image[-151:, -203:] = photo[..., 1]
    sizes, window = [], Raster.window

    def noting(*arguments):
        sizes.append((result := window(*arguments)).numel())
        return result

    monkeypatch.setattr(Raster, "window", noting)
    found = detector.detect(image, 100, backend="torch")
    expected = detector.detect(image[-320:, -352:], 100).keypoints + torch.tensor([3648, 2880])
    assert distances(found.keypoints, expected).values.max() < 1e-3
    assert max(sizes) < 1300**2


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory")]
)
def test_running_out_of_memory_names_the_remedy(detector, photo, monkeypatch, error):
    def fail(_):
        raise error

    monkeypatch.setattr(detector.network, "forward", fail)
    with pytest.raises(torch.OutOfMemoryError, match="tile_size"):
        detector.detect(photo)
