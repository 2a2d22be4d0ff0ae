"""What `match` says of pairs without a baseline, and of poses that it cannot be sure of."""

import json
from functools import partial

import cv2
import numpy as np
import pytest
import skimage.data
from PIL import Image

from boness_st import match
from boness_st.evaluate.metrics import Pose
from boness_st.evaluate.runner import angular_errors
from boness_st.geometry.degeneracy import centred_camera, explains
from helpers import CAMERA, TRUTH, geometry_of, hill, shift


def test_noise_is_no_parallax_however_many_matches_it_puts_off_the_plane():
    random = np.random.default_rng(0)
    points = random.uniform(0, 600, (800, 2))
    assert explains(np.eye(3), points, points + random.normal(0, [2.2, 0.3], points.shape), 1)
    nearer = (points[:, :1] < 100) * np.array([2.2, 0])
    assert not explains(np.eye(3), points, points + nearer, 1)
    assert explains(np.eye(3), points, points + nearer, 2)


@pytest.mark.parametrize("model", ["fundamental", "essential"])
@pytest.mark.parametrize(("noise", "blur"), [(8, 1), (0, 9)])
def test_a_noisy_or_blurred_pan_has_no_baseline(stereo, model, noise, blur):
    rotation, random = cv2.Rodrigues(np.radians([0.7, 1.2, 2]))[0], np.random.default_rng(0)
    first, homography = stereo[0][:480, :640], CAMERA @ rotation @ np.linalg.inv(CAMERA)
    second = cv2.blur(cv2.warpPerspective(first, homography, (640, 480)), (blur, 1))
    images = (np.uint8(random.normal(x, noise).clip(0, 255)) for x in (first, second))
    geometry = match(*images, model, intrinsics=CAMERA if model == "essential" else None)
    assert geometry.kind == "rotation"
    assert "two motions" not in geometry.reason
    if model == "essential":
        np.testing.assert_allclose(geometry.rotation, rotation, atol=1e-3)


def test_a_still_scene_with_noise_that_neighbours_partly_share_has_no_parallax():
    """Blur moves a keypoint by its surroundings, so the nearest ones move alike."""
    random = np.random.default_rng(0)
    points = random.uniform(0, 600, (200, 1, 2)) + random.normal(0, 3, (200, 5, 2))
    noise = random.normal(0, [1.4, 0.1], (200, 1, 2)) + random.normal(0, [1.6, 0.1], (200, 5, 2))
    assert explains(np.eye(3), points.reshape(-1, 2), (points + noise).reshape(-1, 2), 1)


@pytest.mark.parametrize("model", ["fundamental", "essential"])
def test_a_pose_from_a_wide_view_is_trusted_and_one_from_a_narrow_view_is_not(model):
    wide, narrow = (
        geometry_of(hill(20, half, 0.35), model, intrinsics=CAMERA) for half in (220, 28)
    )
    assert (wide.kind, wide.reason) == ("general", None)
    assert narrow.kind == "general"
    assert narrow.matrix is not None
    assert "quite different ones fit" in narrow.reason


def test_a_pose_from_few_matches_is_doubted():
    points = [x[::7] for x in hill(20, 220)]
    unmatched = np.random.default_rng(0).uniform(0, 480, (8000, 2))
    features = ({"keypoints": np.vstack([x, unmatched])} for x in points)
    geometry = match(
        *features, "essential", intrinsics=CAMERA, matches=np.tile(range(55), (2, 1)).T
    )
    assert "few matches" in geometry.reason


def test_a_matrix_that_no_cameras_give_is_doubted_unless_the_given_ones_do():
    squeezed = CAMERA * [[1], [0.6], [1]]
    points = hill(20, 220, second_camera=squeezed)
    assert geometry_of(points, "fundamental").reason is not None
    assert geometry_of(points, "fundamental", intrinsics=(CAMERA, squeezed)).reason is None


def posed(folder, name, suffix):
    """Two images of `faults/`, and their true pose."""
    truth = json.loads((folder / "truth.json").read_text())
    own = truth.get(name, truth)
    images = (folder / f"{name}{'-' * bool(name)}{x}.{suffix}" for x in "ab")
    return *images, Pose(*(np.array(own.get(key, own.get("K"))) for key in ("R", "t", "K0", "K1")))


def test_intrinsics_for_another_size_or_in_millimetres_are_doubted(data, extractor):
    *images, truth = posed(data / "faults/wrong-intrinsics", "", "jpg")
    features, camera = extractor.extract_batch(images), truth.intrinsics0
    fit = partial(match, *features, "essential", images=images)
    assert fit(intrinsics=camera).reason is None
    for factors in ([2, 2, 1], [0.5, 0.5, 1], [0.07, 0.07, 1]):
        assert "intrinsics" in fit(intrinsics=np.diag(factors) @ camera).reason
    crops = (np.asarray(Image.open(path))[90:, 200:] for path in images)
    cropped = match(*crops, "essential", intrinsics=shift(-200, -90) @ camera)
    assert cropped.reason is None
    assert max(angular_errors(cropped, truth)) < 1


@pytest.mark.parametrize("model", ["fundamental", "essential"])
def test_heavy_blur_is_doubted_and_slight_blur_is_not(data, model):
    for name in ("fountain", "entry", "yard"):
        *images, truth = posed(data / "faults/blur-trusted", name, "jpg")
        geometry = match(*images, model, intrinsics=truth[2:] if model == "essential" else None)
        assert geometry.kind == "general" and geometry.confidence < 0.85 and geometry.reason
    *images, truth = posed(data / "faults/wrong-intrinsics", "", "jpg")
    slight = map(cv2.blur, (np.asarray(Image.open(x)) for x in images), [(3, 1), (1, 3)])
    assert (
        match(*slight, model, intrinsics=truth[2:] if model == "essential" else None).reason is None
    )


@pytest.mark.parametrize("size", ["64", "96", "128"])
def test_a_tiny_pair_gets_its_pose_and_any_doubt_names_the_size(data, size):
    *images, truth = posed(data / "faults/tiny-pair", size, "png")
    geometry = match(*images, "essential", intrinsics=truth.intrinsics0)
    assert max(angular_errors(geometry, truth)) < 5
    assert geometry.reason is None or "too small" in geometry.reason


def test_images_whose_ends_join_are_taken_for_360_degree_ones(stereo):
    pinholes = [image[:370, :740] for image in stereo[:2]]
    assert match(*pinholes, top_k=1024).reason is None
    joined = [np.hstack([image[:, :-20], image[:, 19::-1]]) for image in pinholes]
    assert "like 360° images" in match(*joined, top_k=1024).reason


@pytest.mark.parametrize(
    ("folder", "name", "suffix", "doubt"),
    [
        ("unknown-lens", "barrel", "jpg", None),
        ("unknown-lens", "port", "jpg", None),
        ("bonnet", "", "png", None),
        ("rolling-shutter", "", "jpg", "rolling shutter"),
        ("drifting-water", "", "png", "doubtful"),
    ],
)
def test_real_pairs_that_misled_a_pinhole_fit(data, folder, name, suffix, doubt):
    *images, truth = posed(data / "faults" / folder, name, suffix)
    geometry = match(*images, "essential", intrinsics=truth[2:])
    if doubt:
        assert doubt in geometry.reason
    else:
        assert geometry.reason is None and max(angular_errors(geometry, truth)) < 2


@pytest.mark.parametrize(("parallax", "kind"), [(0.4, "planar"), (3, "general")])
def test_the_kind_does_not_depend_on_the_order(parallax, kind):
    """The second view is half as large, so the same parallax is fewer of its pixels."""
    first = np.random.default_rng(0).uniform(0, [640, 480], (600, 2))
    second = (first + (first[:, 1:] < 120) * np.array([parallax, 0])) / 2 + 50
    for both in ([first, second], [second, first]):
        assert geometry_of(both, threshold=3).kind == kind


def test_a_wide_lens_needs_no_intrinsics():
    wide = centred_camera((640, 480), 300)
    found = geometry_of(hill(20, 220, second_camera=wide))
    assert max(angular_errors(found, TRUTH._replace(intrinsics1=wide))) < 1.5


def test_a_small_blurred_pan_has_no_baseline():
    camera, rotation = centred_camera((256, 192), 240), cv2.Rodrigues(np.radians([0.7, 1.2, 2]))[0]
    first = cv2.resize(skimage.data.coffee(), (256, 192), interpolation=cv2.INTER_AREA)
    second = cv2.warpPerspective(first, camera @ rotation @ np.linalg.inv(camera), (256, 192))
    assert match(first, cv2.blur(second, (9, 1))).kind == "rotation"
