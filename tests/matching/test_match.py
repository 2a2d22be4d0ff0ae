"""`match`, from two photographs to a geometry and its verdict."""

import cv2
import numpy as np
import pytest
import skimage.data
import torch

from boness_st import Extractor, data, match
from boness_st.geometry.projective import rays, sampson_errors, transfer
from boness_st.matching.options import PLAIN
from boness_st.matching.retry import Retry
from helpers import Thumbnail, disparity_errors

CAMERA = np.array([[400, 0, 199.5], [0, 400, 149.5], [0, 0, 1]])
MODELS = ["homography", "fundamental", "essential"]


@pytest.fixture(scope="module")
def image(stereo):
    return stereo[0][80:380, 200:600]


@pytest.fixture(scope="module")
def features(extractor, stereo):
    return extractor.extract_batch(stereo[:2], top_k=1024)


def warped(image, homography, size=(400, 300)):
    return cv2.warpPerspective(image, homography, size, flags=cv2.INTER_CUBIC)


def assert_true_pose(geometry):
    assert (geometry.kind, geometry.reason) == ("general", None)
    np.testing.assert_allclose(geometry.rotation, np.eye(3), atol=2e-3)
    np.testing.assert_allclose(geometry.translation, [-1, 0, 0], atol=0.02)


@pytest.mark.parametrize("options", [{}, {"estimator": "opencv", "top_k": 512}, {"max_size": 400}])
def test_two_files_give_the_true_pose_without_rectifying(monkeypatch, options):
    monkeypatch.delattr(Retry, "rectified")
    assert_true_pose(
        match(data.LEFT, data.RIGHT, "essential", intrinsics=data.INTRINSICS, **options)
    )


def test_features_keep_their_keypoints_unless_the_pixels_align_them(features, stereo):
    alone, aligned = match(*features), match(*features, images=stereo[:2])
    for points, own, indices in zip(
        (alone.points0, alone.points1), features, alone.matches.T, strict=True
    ):
        assert np.array_equal(points, own["keypoints"][0, indices])
    before, after = (
        np.median(sampson_errors(g.matrix, g.points0, g.points1)) for g in (alone, aligned)
    )
    assert after < 0.9 * before
    errors = disparity_errors(
        aligned.points0[aligned.inliers], aligned.points1[aligned.inliers], stereo[2]
    )
    assert (errors < 2).mean() > 0.9


@pytest.mark.parametrize("step", ["filter", "align", "readmit"])
def test_each_step_can_be_switched_off(features, stereo, step):
    options = {"intrinsics": data.INTRINSICS, "images": stereo[:2]}
    without = match(*features, "essential", **options, **{step: False})
    assert_true_pose(without)
    assert not np.array_equal(without.matrix, match(*features, "essential", **options).matrix)


def test_results_of_detect_and_describe_are_features_too(extractor, stereo):
    both = (extractor.detect_and_describe(image, top_k=1024) for image in stereo[:2])
    assert_true_pose(match(*both, "essential", intrinsics=data.INTRINSICS, images=stereo[:2]))


def test_the_callers_autocast_changes_nothing(image):
    with torch.autocast("cpu", torch.bfloat16):
        geometry = match(image, image[7:, 12:], top_k=200)
    assert np.array_equal(geometry.points1, match(image, image[7:, 12:], top_k=200).points1)


def test_keypoints_in_camera_coordinates(features):
    unit = [
        {
            "keypoints": rays(own["keypoints"][0].numpy(), k)[:, :2],
            "descriptors": own["descriptors"][0],
        }
        for own, k in zip(features, np.array(data.INTRINSICS), strict=True)
    ]
    assert_true_pose(match(*unit, "essential", intrinsics=[np.eye(3)] * 2, threshold=1e-3))


@pytest.mark.parametrize("descriptor", ["compact", Thumbnail()])
def test_unrelated_photographs_get_no_matrix(image, descriptor):
    extractor = Extractor(descriptor, device="cpu")
    others = skimage.data.astronaut(), skimage.data.coffee(), skimage.data.chelsea()
    first, *seconds = extractor.extract_batch([image, *others])
    for second, model in zip(seconds, MODELS, strict=True):
        geometry = match(first, second, model, intrinsics=(CAMERA, CAMERA))
        assert (geometry.kind, geometry.matrix, geometry.rotation) == ("none", None, None)
        assert not geometry.inliers.any()
        assert "different things" in geometry.reason
    assert match(first, second, **PLAIN).matrix is not None  # which is what the verdict is for


@pytest.mark.parametrize("other", [skimage.data.coffee(), np.zeros((1, 1)), np.eye(3, 900)])
def test_the_search_finds_nothing_where_there_is_nothing(image, other):
    assert match(image, other).kind == "none"


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("turn", [[0, 0, 0], [0.03, 0.15, -0.05]])
@pytest.mark.parametrize("calibrated", [False, True])
def test_a_camera_that_only_turned_has_no_baseline(extractor, image, model, turn, calibrated):
    rotation = cv2.Rodrigues(np.array(turn, float))[0]
    both = extractor.extract_batch(
        [image, warped(image, CAMERA @ rotation @ np.linalg.inv(CAMERA))], top_k=500
    )
    intrinsics = (CAMERA, CAMERA) if calibrated or model == "essential" else None
    geometry = match(*both, model, intrinsics=intrinsics)
    assert geometry.kind == "rotation"
    assert geometry.reason is None if model == "homography" else "baseline" in geometry.reason
    assert geometry.inliers.sum() > 200
    if model == "essential":
        np.testing.assert_allclose(geometry.rotation, rotation, atol=1e-3)
        assert geometry.translation.tolist() == [0, 0, 0]


@pytest.mark.parametrize("model", MODELS)
def test_a_flat_scene_is_planar_and_a_deep_one_is_not(extractor, image, features, model):
    plane = CAMERA @ (np.eye(3) + np.outer([0.15, 0, 0.1], [0.6, 0, 0.8])) @ np.linalg.inv(CAMERA)
    both = extractor.extract_batch([image, warped(image, plane)], top_k=500)
    geometry = match(*both, model, intrinsics=(CAMERA, CAMERA) if model == "essential" else None)
    assert geometry.kind == "planar"
    assert geometry.reason is None if model == "homography" else "homography" in geometry.reason
    assert match(*features, model, intrinsics=data.INTRINSICS).kind == "general"


@pytest.mark.parametrize(
    ("angle", "zoom"), [(45, 1), (90, 1), (180, 1), (0, 0.25), (248, 0.4), (-100, 4)]
)
def test_any_turn_and_a_change_of_scale_up_to_four(stereo, angle, zoom):
    small = cv2.resize(stereo[0][:, :740], None, None, min(zoom, 1), min(zoom, 1), cv2.INTER_AREA)
    shrink, size = min(zoom, 1), small.shape[1::-1]
    turn = cv2.getRotationMatrix2D(np.divide(size, 2).tolist(), angle, zoom / shrink)
    truth = np.vstack([turn, [0, 0, 1]]) @ [
        [shrink, 0, (shrink - 1) / 2],
        [0, shrink, (shrink - 1) / 2],
        [0, 0, 1],
    ]
    geometry = match(
        stereo[0][:, :740], cv2.warpAffine(small, turn, size), "homography", top_k=1024
    )
    points = geometry.points0[geometry.inliers]
    assert len(points) > 50
    assert np.abs(transfer(geometry.matrix, points) - transfer(truth, points)).max() < 0.3 * max(
        zoom, 1
    )
    assert np.abs(geometry.points1[geometry.inliers] - transfer(truth, points)).mean() < 0.3 * max(
        zoom, 1
    )


def test_a_stereo_pair_with_one_image_on_its_side(stereo):
    left, right = np.array(data.INTRINSICS)
    on_its_side = np.array(
        [[right[1, 1], 0, right[1, 2]], [0, right[0, 0], 740 - right[0, 2]], [0, 0, 1]]
    )
    images, options = (
        (stereo[0], np.rot90(stereo[1])),
        {"intrinsics": (left, on_its_side), "top_k": 1024},
    )
    geometry = match(*images, "essential", **options)
    np.testing.assert_allclose(geometry.rotation, [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], atol=2e-3)
    np.testing.assert_allclose(geometry.translation, [0, 1, 0], atol=0.02)


def test_no_option_is_ignored(features, stereo, detector):
    for given, options, error, cause in (
        (features, {"top_k": 9}, TypeError, "top_k"),
        (features, {"align": True}, TypeError, "align"),
        (features, {"images": stereo[:2], "search": True}, TypeError, "search"),
        (features, {"images": (stereo[0], stereo[1][:99])}, ValueError, "741x99"),
        ((features[0], stereo[1]), {}, TypeError, "two images, or two results"),
        (stereo[:2], {"images": stereo[:2]}, TypeError, "images="),
        (stereo[:2], {"topk": 9}, TypeError, "topk"),
        (stereo[:2], {"model": "essential"}, ValueError, "intrinsics"),
    ):
        with pytest.raises(error, match=cause):
            match(*given, **options)
    with pytest.raises(ValueError, match="top_k"):
        detector(torch.zeros(1, 1, 9, 9), 10**9)
