"""Images that are large, small, thin or oblique."""

import cv2
import numpy as np
import pytest
import skimage.data
from PIL import Image

from boness_st import match
from boness_st.evaluate import read_pairs
from boness_st.evaluate.metrics import Pose, corner_error
from boness_st.evaluate.runner import angular_errors
from boness_st.geometry.projective import resizing, transfer
from boness_st.matching import copies
from boness_st.matching.copies import WorkingCopy
from helpers import shift


@pytest.fixture(scope="module")
def mosaic(stereo):
    """1,400x1,000 px without a repetition."""
    parts = (
        stereo[0],
        skimage.data.coffee(),
        skimage.data.astronaut(),
        skimage.data.immunohistochemistry(),
    )
    parts = [cv2.resize(part, (700, 500), interpolation=cv2.INTER_CUBIC) for part in parts]
    return np.vstack([np.hstack(parts[:2]), np.hstack(parts[2:])])


@pytest.mark.parametrize(("x", "y"), [(1250, 330), (1000, 600)])
def test_a_small_template_is_found_in_a_large_picture(mosaic, x, y):
    geometry = match(mosaic[y : y + 100, x : x + 100], mosaic, "homography")
    assert corner_error(geometry.matrix, shift(x, y), (100, 100)) < 0.5


def test_tiles_with_a_thin_overlap(mosaic):
    first = mosaic[250:750, :500]
    second = cv2.warpAffine(mosaic, shift(-450.4, -250.3)[:2], (500, 500), flags=cv2.INTER_LANCZOS4)
    geometry = match(first, second, "homography")
    assert corner_error(geometry.matrix, shift(-450.4, -0.3), (500, 500)) < 1


def test_large_photographs_are_matched_small_and_aligned_at_full_size(stereo, monkeypatch):
    monkeypatch.setattr(copies, "MAX_UNSHRUNK_SIDE", 600)
    monkeypatch.setattr(copies, "WORKING_SIDE", 250)
    truth = np.array([[0.98, 0.05, 12.3], [-0.04, 1.01, 7.7], [0, 0, 1]])
    pair = stereo[0], cv2.warpAffine(stereo[0], truth[:2], (741, 500), flags=cv2.INTER_LANCZOS4)
    automatic, explicit = (
        match(*pair, "homography", search=False, max_size=size) for size in (None, 264)
    )
    assert np.array_equal(automatic.keypoints0, explicit.keypoints0)
    errors = [
        np.median(np.linalg.norm(transfer(truth, g.points0) - g.points1, axis=1))
        for g in (automatic, explicit)
    ]
    assert errors[0] < min(0.05, 0.6 * errors[1])


def test_small_images_are_matched_at_twice_their_size(stereo):
    """The pair is rectified, so a match's two points are in one row."""
    small = [cv2.resize(x, (247, 167), interpolation=cv2.INTER_AREA) for x in stereo[:2]]
    enlarged, plain = (
        np.sum(np.abs(found.points0 - found.points1)[:, 1] < 0.2)
        for found in (match(*small), match(*small, max_size=247))
    )
    assert enlarged > 2 * plain


def test_a_template_keeps_to_the_budget(mosaic):
    geometry = match(mosaic[330:430, 1250:1350], mosaic, "homography", top_k=300)
    assert len(geometry.keypoints1) == 300
    assert corner_error(geometry.matrix, shift(1250, 330), (100, 100)) < 0.5


def test_a_long_strip_keeps_its_height(mosaic):
    strip = np.hstack(np.split(mosaic, 20)[:12])  # 16,800 x 50
    geometry = match(strip[:45], strip[5:, 150:], "homography")
    points = geometry.points0[geometry.inliers]
    assert np.abs(transfer(geometry.matrix, points) - points - [-150, -5]).max() < 0.5


def test_a_pair_that_differs_in_focus_is_matched_small(data):
    folder = data / "faults/focus-stack"
    geometry = match(folder / "a.jpg", folder / "b.jpg", "homography")
    points = geometry.points0[geometry.inliers]
    errors = transfer(geometry.matrix, points) - transfer(np.loadtxt(folder / "H.txt"), points)
    assert np.median(np.linalg.norm(errors, axis=1)) < 4  # a pixel of the small copies


def test_a_ruled_form_is_not_matched_one_row_off(data):
    folder = data / "faults/ruled-form"
    images = folder / "a.png", folder / "b.png"
    fitted = match(*images, "homography")
    assert corner_error(fitted.matrix, np.loadtxt(folder / "H.txt"), (600, 800)) < 2


def test_chance_matches_do_not_keep_the_search_from_a_change_of_scale(data):
    (pair,) = (
        pair
        for pair in read_pairs(data / "pairs/multiview").pairs
        if [image.path.stem for image in pair[:2]] == ["IMG_4029", "IMG_4031"]
    )
    first, second = (np.asarray(Image.open(image.path)) for image in pair[:2])
    geometry = match(first, cv2.resize(second, None, None, 0.25, 0.25, cv2.INTER_AREA))
    rotation, translation, camera0, camera1 = pair.truth
    truth = Pose(rotation, translation, camera0, resizing((4, 4), (1, 1)) @ camera1)
    assert max(angular_errors(geometry, truth)) < 5


def test_a_thumbnail_of_a_wider_view_is_matched(data):
    """The scales differ by more than the levels of the invariant features span."""
    pairs = {
        (a.path.stem, b.path.stem): (a, b, pose)
        for a, b, pose in read_pairs(data / "pairs/imcpt").pairs
    }
    first, second, truth = pairs["48668943_3586566128", "48716728_829974943"]
    large = Image.open(second.path)
    small = large.resize([side // 4 for side in large.size], Image.Resampling.BOX)
    truth = truth._replace(intrinsics1=resizing(large.size, small.size) @ truth.intrinsics1)
    geometry = match(first.path, small, "essential", intrinsics=truth[2:])
    assert max(angular_errors(geometry, truth)) < 5


def test_a_wall_seen_at_a_grazing_angle_is_found():
    wall = skimage.data.coffee()[:400, :500]
    oblique = cv2.resize(wall, (100, 400), interpolation=cv2.INTER_AREA)  # tilted by 78°
    truth = np.array([[0.2, 0, -0.4], [0, 1, 0], [0, 0, 1]])
    assert match(wall, oblique, "homography", search=False).kind == "none"
    assert corner_error(match(wall, oblique, "homography").matrix, truth, (500, 400)) < 1


def test_max_size_is_a_ceiling_for_the_search_too(stereo, monkeypatch):
    sides, view = [], WorkingCopy.view
    monkeypatch.setattr(
        WorkingCopy, "view", lambda copy, *x, **y: sides.append(copy.side) or view(copy, *x, **y)
    )
    assert match(stereo[0], skimage.data.coffee(), "homography", max_size=150).matrix is None
    assert len(sides) > 4
    assert max(sides) <= 151  # a canvas is rounded up
