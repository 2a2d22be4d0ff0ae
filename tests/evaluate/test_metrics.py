"""The metrics, on synthetic cameras with known errors."""

from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import torch

from boness_st.evaluate import metrics
from boness_st.evaluate.metrics import Pose
from boness_st.evaluate.pairs import ImagePair
from boness_st.evaluate.runner import score_pairs, tune
from boness_st.matching import MatchOptions
from boness_st.matching.options import PLAIN
from boness_st.matching.view import View

SHIFT = np.array([[1, 0, 10], [0, 1, 0], [0, 0, 1.0]])


def turn(axis, degrees):
    return cv2.Rodrigues(np.radians(degrees) * np.asarray(axis) / np.linalg.norm(axis))[0]


def score(points, truth, **options):
    descriptors = torch.randn(len(points[0]), 32, generator=torch.Generator().manual_seed(0))
    views = [View(each, descriptors, (320, 240)) for each in points]
    cache = SimpleNamespace(view=lambda _, shot, *__, **___: views[shot], extract=pytest.fail)
    scores = score_pairs(
        [ImagePair(0, 1, truth)], cache, "", 999, MatchOptions(**PLAIN | options), 1
    )
    return {name: value.item() for name, value in scores.items()}


@pytest.mark.parametrize(
    ("model", "estimator"),
    [
        ("fundamental", "poselib"),
        ("essential", "poselib"),
        ("homography", "poselib"),
        ("fundamental", "degensac"),
    ],
)
def test_a_truth_that_is_off_by_known_angles(scene, model, estimator):
    world = scene.world * [1, 1, 0] + [0, 0, 5] if model == "homography" else scene.world
    points = scene.project(world)
    points[1][:30] = np.random.default_rng(1).uniform(0, 240, (30, 2))
    rotation, translation = scene.motion[:3, :3], scene.motion[:3, 3]
    tilted = turn(np.cross(translation, [0, 0, 1]), 4.5) @ translation
    truth = Pose(turn([1, 2, 3], 2.5) @ rotation, -7 * tilted, *scene.intrinsics)
    found = score(points, truth, model=model, estimator=estimator, threshold=0.2)
    assert found == pytest.approx(
        {"rotation": 2.5, "translation": 4.5, "error": 4.5, "inliers": 120, "rejected": 0}, abs=0.05
    )


def test_a_failure_counts_as_the_worst(scene):
    points = scene.project(scene.world[:3])
    assert score(points, Pose(np.eye(3), np.ones(3), *scene.intrinsics))["error"] == 180
    assert score(points, SHIFT, model="homography")["error"] == np.inf


def test_a_homography_that_is_off_by_known_pixels():
    first = np.mgrid[20:300:20, 20:220:20].reshape(2, -1).T * 1.0
    for off, within in (((1.2, 1.6), 1), ((3, 4), 0)):
        found = score([first, first + np.add(off, [10, 0])], SHIFT, model="homography")
        expected = {
            "error": np.hypot(*off),
            "repeatability": within,
            "mma": within,
            "inliers": 140,
            "rejected": 0,
        }
        assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-4)
        assert not within or found["localisation"] == pytest.approx(np.hypot(*off), abs=1e-4)


def test_repeatability_counts_mutual_pairs_in_the_shared_view():
    first = np.array([[5, 5], [6, 5], [30, 30], [60, 60], [95, 5.0]])  # the last leaves the view
    second = np.array([[15, 5], [42, 30], [70, 64], [2, 2], [80, 80], [90, 90.0]])
    assert metrics.repeatability(first, second, SHIFT, ((100, 100), (100, 100)))[0] == 2 / 4


def test_maa_and_its_paired_standard_error():
    assert metrics.accuracy(np.array([0.5, 1, 4.5, 10.1, np.inf])).tolist() == [1, 1, 0.6, 0, 0]
    assert metrics.paired_difference(np.array([11, 23.0]), np.array([10, 20.0])) == pytest.approx(
        (2, 1)
    )


def test_tuning_finds_an_optimum_that_the_greedy_steps_miss():
    def errors(options):
        merits = {(0.94, 0.75): 6, (0.94, 0.45): 4, (0.9, 0.3): 2}
        return {"error": np.array([merits.get((options.ratio, options.inlier_threshold), 9)])}

    best = tune(errors, MatchOptions())
    assert (best.ratio, best.threshold) == (0.9, 0.3)
