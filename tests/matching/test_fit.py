"""The one fit of a pose and both cameras, and the complete result, on matches that are known."""

import sys

import cv2
import numpy as np
import pytest

from boness_st.evaluate.metrics import Pose, pose_errors
from boness_st.evaluate.runner import angular_errors
from boness_st.geometry.degeneracy import centred_camera
from boness_st.geometry.posterior import Hypothesis, Posterior
from boness_st.geometry.priors import Prior
from boness_st.geometry.projective import rays, sampson_errors
from boness_st.geometry.uncertainty import pose_deviation
from helpers import (
    CAMERA,
    ROTATION,
    TRANSLATION,
    TRUTH,
    geometry_of,
    hill,
    hill_points,
    project,
    shift,
)

DIRECTION = TRANSLATION / np.linalg.norm(TRANSLATION)
SIZES = [(640, 480)] * 2


def test_the_jacobian_is_that_of_finite_differences():
    prior = Prior.unknown([(640, 480), (600, 400)], [1, 2])
    posterior = Posterior.of(np.array(hill(8, 200)), np.linspace(1, 2, 64), prior)
    cameras = prior.mean + np.array([-0.1, -0.05, 0.02, 0.01, 0.03, 0.01, -0.01, 0.02])
    near = posterior.refined(Hypothesis(ROTATION, DIRECTION, cameras), 2)
    steps = 1e-6 * np.eye(13)
    changes = [posterior.errors(near.moved(x)) - posterior.errors(near.moved(-x)) for x in steps]
    jacobian = posterior.linearised(near).jacobian
    np.testing.assert_allclose(jacobian, np.array(changes) / 2e-6, atol=0.5, rtol=0.01)


def test_the_predicted_deviation_is_that_of_repeated_fits():
    """100 matches count as 25, so independent ones have half the deviation that is predicted."""
    prior = Prior.unknown(SIZES, [1, 1]).with_intrinsics(np.array([CAMERA] * 2)).without_lenses()
    truth, errors, predicted = Hypothesis(ROTATION, DIRECTION, prior.mean), [], []
    for seed in range(60):
        posterior = Posterior.of(np.array(hill(10, 200, 0.15, seed)), np.ones(100), prior)
        fitted = posterior.refined(truth)
        errors.append(fitted.degrees_from(truth))
        predicted.append(pose_deviation(posterior, fitted))
    assert np.sqrt(np.mean(np.square(errors))) / np.median(predicted) == pytest.approx(
        0.55, abs=0.15
    )


def test_an_unknown_focal_length_leaves_the_matrix_of_a_flat_scene_uncertain():
    """A plane's homography needs the cameras to give a pose. Depth fixes the matrix by itself."""
    unknown = Prior.unknown(SIZES, [1, 1])
    known = unknown.with_intrinsics(np.array([CAMERA] * 2))
    deep = hill_points(20, 220)
    flat = deep * (4.5 / deep[:, 2:])
    growths = []
    for shape in (deep, flat):
        points = [project(x, CAMERA) for x in (shape, shape @ ROTATION.T + DIRECTION)]
        points = np.random.default_rng(0).normal(points, 0.2)
        truth = Hypothesis(ROTATION, DIRECTION, known.mean)
        posteriors = (Posterior.of(points, np.ones(400), prior) for prior in (unknown, known))
        without, given = (pose_deviation(posterior, truth) for posterior in posteriors)
        growths.append(without / given)
    assert growths[0] < 2 and growths[1] > 5


@pytest.mark.parametrize("model", ["fundamental", "essential"])
@pytest.mark.parametrize("estimator", ["poselib", "opencv", "absent"])
def test_intrinsics_give_the_pose_and_the_points(monkeypatch, model, estimator):
    if estimator == "absent":
        monkeypatch.setitem(sys.modules, "poselib", None)
    points, options = hill(20, 220, 0.05), {"estimator": estimator.replace("absent", "poselib")}
    points[1][:20, 1] += np.arange(20) * 9 + 9
    found = geometry_of(points, model, intrinsics=CAMERA, **options)
    assert found.confidence > 0.95 and found.reason is None
    np.testing.assert_allclose(found.rotation, ROTATION, atol=2e-3)
    np.testing.assert_allclose(found.translation, DIRECTION, atol=5e-3)
    assert np.array_equal(found.intrinsics, [CAMERA, CAMERA])
    assert np.array_equal(found.undistorted1, found.points1)
    assert np.isnan(found.points3d[:20]).all()
    world = found.points3d[20:] * np.linalg.norm(TRANSLATION)
    np.testing.assert_allclose(world, hill_points(20, 220)[20:], atol=0.08)


def test_without_focal_lengths_there_is_a_matrix_but_no_pose():
    found = geometry_of(hill(20, 220))
    assert found.confidence > 0.9 and max(angular_errors(found, TRUTH)) < 1
    assert (found.rotation, found.points3d, found.intrinsics) == (None, None, None)


@pytest.mark.parametrize("lens", [-0.25, 0.15])
@pytest.mark.parametrize("intrinsics", [None, CAMERA])
def test_a_lens_that_was_not_announced_is_found(lens, intrinsics):
    ideal, zero = hill(20, 220, 0.1), np.zeros(3)
    seen = [
        cv2.projectPoints(rays(x, CAMERA), zero, zero, CAMERA, np.array([lens, 0, 0, 0]))[0][:, 0]
        for x in ideal
    ]
    found = geometry_of(seen, intrinsics=intrinsics)
    assert found.reason is None and max(angular_errors(found, TRUTH)) < 1
    assert np.abs(found.undistorted0 - ideal[0]).max() < 0.25 * np.abs(seen[0] - ideal[0]).max()
    assert np.median(sampson_errors(found.matrix, found.undistorted0, found.undistorted1)) < 0.15


def test_images_of_one_size_may_differ_in_focal_length():
    zoomed = centred_camera((640, 480), 1100)
    found = geometry_of(hill(20, 150, second_camera=zoomed))
    assert max(angular_errors(found, TRUTH._replace(intrinsics1=zoomed))) < 2


def test_a_wall_with_shifted_windows_does_not_bend_the_matrix():
    """A free fundamental matrix fits the wall together with the wrong third."""
    random, camera = np.random.default_rng(0), centred_camera((640, 480), 640)
    rotation, translation = cv2.Rodrigues(np.array([0.02, -0.3, 0.03]))[0], np.array([3, 0.8, 0.6])
    scene = random.uniform([-4, -3, 10], [4, 3, 10], (300, 3))
    scene[220:] *= random.uniform(0.6, 0.8, (80, 1))
    seen = scene + np.outer(np.arange(300) < 100, [0, 1, 0])
    points = [project(x, camera) for x in (scene, seen @ rotation.T + translation)]
    found = geometry_of([random.normal(x, 0.1) for x in points], filter=False, verdict=False)
    assert found.inliers[100:].mean() > 0.95 and found.inliers[:100].mean() < 0.05


def test_a_rolling_shutter_is_named():
    world, points = hill_points(20, 220), []
    for seen, turn in ((world, 0.06), (world @ ROTATION.T + TRANSLATION, -0.06)):
        angles = turn * (project(seen, CAMERA)[:, 1:] / 480 - 0.5)
        points.append(project(seen + angles * np.cross([0, 1, 0], seen), CAMERA))
    noisy = np.random.default_rng(0).normal(points, 0.1)
    assert "rolling shutter" in geometry_of(noisy, "essential", intrinsics=CAMERA).reason


def test_a_region_that_drifts_gives_the_rest_its_pose_or_a_doubt():
    points = hill(30, 220, 0.05)
    points[1][points[0][:, 1] > 280] += [1, 3]
    found = geometry_of(points, "essential", intrinsics=CAMERA)
    assert found.reason or max(angular_errors(found, TRUTH)) < 1


def test_a_view_without_perspective_is_doubted():
    """Its depth can be traded for its rotation: the bas-relief ambiguity."""
    camera, turn = centred_camera((640, 480), 9e5), cv2.Rodrigues(np.array([0, 0.17, 0]))[0]
    shape, away = hill_points(20, 220) - [0, 0, 4.5], np.array([0, 0, 9000])
    points = [project(x + away, camera) for x in (shape, shape @ turn.T)]
    noisy = np.random.default_rng(0).normal(points, 0.05, (5, *np.shape(points)))
    found = [geometry_of(each, intrinsics=camera) for each in noisy]
    assert all(geometry.confidence < 0.5 for geometry in found)
    assert sum("weakly determined" in geometry.reason for geometry in found) >= 3


@pytest.mark.parametrize("factor", [2, 0.5, 0.06])
def test_intrinsics_for_another_size_are_doubted_although_they_fit(factor):
    """Under a sideways motion, any focal length explains the matches."""
    world = hill_points(20, 220)
    points = np.random.default_rng(0).normal(
        [project(world + np.array([x, 0, 0]), CAMERA) for x in (0, 1)], 0.1
    )
    assert geometry_of(points, intrinsics=CAMERA).reason is None
    assert (
        "millimetres"
        in geometry_of(points, intrinsics=np.diag([factor, factor, 1]) @ CAMERA).reason
    )


def test_a_crop_whose_intrinsics_look_resized_is_believed_if_they_fit_better():
    camera = shift(-160, -120) @ CAMERA
    turn = cv2.Rodrigues(np.array([0.1, -0.3, 0.2]))[0]
    world = hill_points(20, 200) @ np.array([[1, 0, 0], [0, 1, 0], [0.25, 0.2, 1]])
    points = [project(x, camera) for x in (world, world @ turn.T + [1.5, 0.3, 0.8])]
    found = geometry_of(np.random.default_rng(0).normal(points, 0.05), intrinsics=camera)
    assert found.reason is None
    truth = Pose(turn, np.array([1.5, 0.3, 0.8]), camera, camera)
    assert max(pose_errors(found.rotation, found.translation, truth)) < 0.3
