"""`levels` and `oriented`."""

import copy
import math

import cv2
import numpy as np
import pytest
import torch

from boness_st import BoNeSSST
from boness_st.image.pyramid import two_thirds
from helpers import assert_identical, assert_same_points, distances, encode


def test_a_level_is_opencvs_area_resize(gray):
    image = np.float32(gray[:150, :201])
    expected = cv2.resize(image, (134, 100), interpolation=cv2.INTER_AREA)
    np.testing.assert_allclose(two_thirds(torch.tensor(gray)[None].float())[0], expected, atol=1e-3)


def test_without_the_options_scales_are_one_and_angles_zero(each_detector, photo):
    found = each_detector.detect(photo, 20, max_size=100)
    assert (found.scales.tolist(), found.angles.tolist()) == ([1] * 20, [0] * 20)


def test_a_levels_keypoints_are_those_of_the_smaller_image_in_the_larger_ones_pixels(
    each_detector, gray
):
    image = np.float32(gray[:150, :201]) / 255
    small = each_detector.detect(cv2.resize(image, (134, 100), interpolation=cv2.INTER_AREA), 40)
    found = each_detector.detect(image, None, levels=2)
    assert (found.scores.diff() <= 0).all()
    assert_same_points(found[found.scales == 1][:40], each_detector.detect(image, 40))
    coarse = found[found.scales == 1.5]
    misses, nearest = distances(1.5 * small.keypoints + 0.25, coarse.keypoints)
    assert misses.max() < 0.01
    torch.testing.assert_close(coarse.scores[nearest], small.scores**1.05, atol=1e-3, rtol=0.01)
    torch.testing.assert_close(coarse.errors[nearest], 1.5 * small.errors, atol=0.01, rtol=0.01)
    torch.testing.assert_close(
        coarse.covariances[nearest], 2.25 * small.covariances, atol=0.01, rtol=0.01
    )


def test_the_levels_share_top_k_by_about_their_areas(detector, stereo):
    found, areas = detector.detect(stereo[0], 1000, levels=4), 2.25 ** -np.arange(4.0)
    scales, counts = found.scales.unique(return_counts=True)
    assert scales.tolist() == [1, 1.5, 2.25, 3.375]
    np.testing.assert_allclose(counts / 1000, areas / areas.sum(), atol=0.07)
    assert_identical(detector.detect(stereo[0], 200, levels=4), found[:200])


def test_what_a_level_cannot_fill_goes_to_the_others(detector, stereo):
    blurred = cv2.GaussianBlur(stereo[0], (0, 0), 6)
    found = detector.detect(blurred, 300, levels=4, min_response=3e-4)
    assert len(found) == 300
    assert (found.scales == 1).sum() < 100


def test_masks_borders_and_distances_are_in_the_images_pixels(each_detector, photo):
    mask = np.tri(151, 203, dtype=bool)
    found = each_detector.detect(photo, None, mask, levels=3, border=15, min_distance=9)
    x, y = found.keypoints.T
    assert len(found.scales.unique()) == 3
    assert mask[y.round().long(), x.round().long()].all()
    assert x.min() >= 15 and 125 < y.max() <= 135
    assert 9 <= torch.pdist(found.keypoints).min() < 10


def test_under_max_size_scales_count_the_images_pixels(detector, photo):
    found = detector.detect(photo[:150, :200], None, levels=2, max_size=100)
    assert found.scales.unique().tolist() == [2, 3]


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("height", "levels"), [(1, 0), (23, 1), (24, 2), (40, 3)])
def test_a_small_image_does_without_its_last_levels(detector, photo, backend, height, levels):
    found = detector.detect(photo[:height], None, levels=10**30, oriented=True, backend=backend)
    assert len(found.scales.unique()) == levels


@pytest.mark.parametrize("levels", [0, -1, 2.0, True, None, "4"])
def test_levels_must_be_a_positive_integer(levels):
    with pytest.raises((TypeError, ValueError), match="levels must be"):
        BoNeSSST("cpu", levels=levels)


@pytest.mark.parametrize("options", [{"levels": 2}, {"oriented": True}])
def test_forward_refuses_them(options):
    with pytest.raises(ValueError, match="use detect"):
        BoNeSSST("cpu", **options)(torch.rand(1, 1, 40, 40))


@pytest.mark.parametrize("degrees", [30, 135, 250])
def test_angles_turn_with_the_image_as_sifts_do(detector, stereo, degrees):
    """A positive angle of `getRotationMatrix2D` is anticlockwise on the screen: from y to x."""
    warp = cv2.getRotationMatrix2D((370, 250), degrees, 1)
    turned = cv2.warpAffine(stereo[0], warp, (741, 500))
    before, after = (detector.detect(x, 500, oriented=True) for x in (stereo[0], turned))
    misses, nearest = distances(
        cv2.transform(before.keypoints[None].numpy(), warp)[0], after.keypoints
    )
    change = (after.angles[nearest] - before.angles)[misses < 1] + math.radians(degrees)
    assert len(change) > 150
    assert (torch.cos(change) > math.cos(0.3)).float().mean() > 0.85
    assert 0 <= before.angles.min() <= before.angles.max() < 2 * math.pi


@pytest.mark.parametrize("tag", range(1, 9))
def test_angles_follow_the_points_into_the_stored_frame(detector, photo, tag):
    found = detector.detect(encode(photo, "PNG", tag), 30, oriented=True)
    tips = copy.deepcopy(found)
    tips.keypoints.add_(torch.stack([found.angles.cos(), found.angles.sin()], 1))
    stored = found.to_stored()
    directions = torch.stack([stored.angles.cos(), stored.angles.sin()], 1)
    expected = tips.to_stored().keypoints - stored.keypoints
    torch.testing.assert_close(directions, expected, atol=1e-3, rtol=0)
    assert not detector.detect(encode(photo, "PNG", tag), 30).to_stored().angles.any()


def test_angles_add_nothing_to_a_detectors_state(detector):
    assert BoNeSSST("cpu", oriented=True).state_dict().keys() == detector.state_dict().keys()
