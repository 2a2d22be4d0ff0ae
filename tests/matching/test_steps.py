"""Each stage between the matches and the model, on geometry that is known."""

import sys

import cv2
import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from boness_st.geometry.cameras import Lens
from boness_st.geometry.degeneracy import centred_camera
from boness_st.geometry.projective import nearest, rays, transfer
from boness_st.image import load_image
from boness_st.matching import MatchOptions, estimate
from boness_st.matching.alignment import align, align_matches
from boness_st.matching.copies import smooth_gray
from boness_st.matching.filter import measure_support, select_consistent
from boness_st.matching.fit import fit_model
from boness_st.matching.matches import Matches
from boness_st.matching.neighbours import Band, mutual_indices
from boness_st.matching.pair import ViewPair
from boness_st.matching.view import View
from helpers import correspondences

WARP = np.array([[0.9, -0.25, 40], [0.2, 1.1, -15], [1e-4, -1e-4, 1]])
ESTIMATORS = ["poselib", "opencv", "degensac"]


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_neighbours_are_the_nearest(random):
    points, queries = random.random((500, 4)) * 600, random.random((40, 4)) * 600
    assert np.array_equal(nearest(points, queries, 9), KDTree(points).query(queries, 9)[1])


@pytest.mark.parametrize("count", [40, 1500])
def test_the_filter_keeps_what_moves_together(random, count):
    first, second = random.random((2, 2 * count, 2)) * 800
    second[:count] = transfer(WARP, first[:count]) + random.normal(0, 0.5, (count, 2))
    matches = measure_support(correspondences(first, second))
    assert matches.consistent[:count].mean() > 0.95
    assert matches.consistent[count:].mean() < 0.05
    true = np.stack([transfer(WARP, first + step) - transfer(WARP, first) for step in np.eye(2)], 2)
    assert np.median(np.abs(matches.affines - true)[matches.consistent]) < 0.03


def test_the_filter_keeps_nothing_of_chance_of_a_mirror_or_of_a_few(random):
    first, second = random.random((2, 600, 2)) * 800
    for a, b in (
        (first, second),
        (first, first * [-1, 1]),
        (first[:7], first[:7]),
        (first * 0,) * 2,
    ):
        assert not measure_support(correspondences(a, b)).strongly_consistent.any()


def test_a_window_matched_to_the_next_window_is_outvoted(random):
    first = random.random((900, 2)) * 600
    window = np.abs(first - 300).max(1) < 45
    second = transfer(WARP, first + window[:, None] * [120, 0])
    matches = measure_support(correspondences(first, second))
    assert matches.consistent[window].mean() > 0.8
    selected = select_consistent(matches)
    assert not selected[window].any()
    assert selected[~window].mean() > 0.98


@pytest.mark.parametrize("zoom", [0.7, 1, 1.5])
def test_alignment_measures_the_error_away(detector, stereo, random, zoom):
    warp = np.diag([zoom, zoom, 1]) @ WARP
    image = stereo[0][100:400, 200:600]
    other = cv2.warpPerspective(image, warp, (700, 600), flags=cv2.INTER_CUBIC) * 0.6 / 255 + 0.2
    first = detector.detect(image, 200, border=40).keypoints.double().numpy()
    true, affines = transfer(warp, first), np.tile(warp[:2, :2], (200, 1, 1))
    start = true + random.normal(0, 0.6, true.shape)
    start[:20] = true[20:40] + 9  # wrong matches
    result = align(*(smooth_gray(load_image(x)) for x in (image, other)), first, start, affines)
    assert result.aligned[20:].mean() > 0.97
    assert np.median(np.linalg.norm(result.points - true, axis=1)[20:]) < 0.1
    assert result.aligned[:20].mean() < 0.25
    rasters = load_image(image), load_image(other)
    matches = measure_support(correspondences(first, start, rasters))
    moved = align_matches(matches)
    assert np.array_equal(moved.points1[~moved.aligned], start[~moved.aligned])


def test_flat_patches_do_not_align():
    flat, points = np.full((40, 40), 0.5, np.float32), np.array([[20.0, 20.0]])
    assert not align(flat, flat, points, points, np.eye(2)[None]).aligned.any()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_homographys_threshold_and_scale_mean_the_same_for_all(random, estimator):
    first, angles = random.random((300, 2)) * 600, random.random(300) * 7
    errors = np.repeat([0, 1.7, 2.4], [260, 20, 20])
    second = transfer(WARP, first) + (errors * [np.cos(angles), np.sin(angles)]).T
    found = estimate(first, second, MatchOptions(model="homography", estimator=estimator))
    assert found.matrix[2, 2] == 1
    assert (found.inliers == (errors < 2)).mean() > 0.99


@pytest.mark.parametrize("estimator", ["poselib", "opencv", "absent"])
def test_an_essential_matrix_gives_the_pose(scene, random, monkeypatch, estimator):
    if estimator == "absent":
        monkeypatch.setitem(sys.modules, "poselib", None)
    first, second = scene.project(scene.world)
    second[:40] = random.random((40, 2)) * 300
    options = MatchOptions(
        model="essential", **{} if estimator == "absent" else {"estimator": estimator}
    )
    found = estimate(first, second, options, scene.intrinsics)
    direction = scene.motion[:3, 3] / np.linalg.norm(scene.motion[:3, 3])
    np.testing.assert_allclose(found.rotation, scene.motion[:3, :3], atol=3e-3)
    np.testing.assert_allclose(found.translation, direction, atol=2e-2)
    assert found.inliers[40:].all()


@pytest.mark.parametrize("coefficients", [[0.3, 0.1, 0, 0], [-0.3, 0.1, 0.002, -0.001]])
def test_undistorting_inverts_opencvs_model_over_a_wide_view(random, coefficients):
    camera, zero = centred_camera((1600, 1200), 500), np.zeros(3)
    ideal = random.uniform(0, [1600, 1200], (500, 2))
    seen = cv2.projectPoints(rays(ideal, camera), zero, zero, camera, np.array(coefficients))[0]
    found = Lens(camera, np.array(coefficients), False).undistort(seen[:, 0])
    np.testing.assert_allclose(found, ideal, atol=1e-4)


def test_points_beyond_a_lenses_fold_have_no_undistorted_place():
    lens = Lens(np.eye(3), np.array([-0.3, 0, 0, 0]), False)  # it reaches a radius of 0.70
    found = lens.undistort(np.outer([0.3, 0.69, 0.71, 0.9, 1.5, 4], [1, 0]))
    assert np.isfinite(found[:, 0]).tolist() == [True, True] + [False] * 4


def test_estimate_takes_a_models_name(scene):
    found = estimate(*scene.project(scene.world), "essential", scene.intrinsics)
    np.testing.assert_allclose(found.rotation, scene.motion[:3, :3], atol=1e-4)


def test_inlier_recovery_takes_in_matches_that_the_filter_left_out(scene):
    matches = correspondences(*scene.project(scene.world))
    selected = np.arange(150) < 100
    assert fit_model(matches, selected).inliers.all()
    without = ViewPair(*matches.pair.views, MatchOptions(readmit=False))
    assert fit_model(Matches.of(without, matches.indices), selected).inliers.sum() == 100


def test_what_would_go_wrong_silently_is_refused(scene, monkeypatch):
    points, options = scene.project(scene.world), MatchOptions(model="essential")
    for cameras, cause in (
        (scene.intrinsics / [[320], [240], [1]], "normalised"),
        (scene.intrinsics.swapaxes(1, 2), "transposed"),
        (scene.intrinsics * [[1e12], [1e12], [1]], "in pixels"),
    ):
        with pytest.raises(ValueError, match=cause):
            estimate(*points, options, cameras)
    with pytest.raises(ValueError, match="threshold"):
        MatchOptions(threshold=1e300)
    with pytest.raises(ValueError, match="max_iterations"):
        MatchOptions(max_iterations=2**64)
    monkeypatch.setattr("poselib.__version__", "3.0.0")
    with pytest.raises(ImportError, match="poselib<3"):
        estimate(*points, MatchOptions())


def test_guided_matching_takes_the_nearest_descriptor_within_the_band():
    descriptors = torch.nn.functional.normalize(torch.tensor([[1, 0.0], [1, 0.3], [1, 0.1]]))
    rows = torch.tensor([[[0, 1, -50.0]]]) / 8  # the line y = 50, and 8 px to each side
    band = Band(rows, torch.tensor([[10, 90, 40], [59, 43, 41.0]]))
    assert mutual_indices(descriptors[:1], descriptors, 1, band).tolist() == [[0, 1]]


def test_a_border_matched_to_its_own_repeat_is_an_overlay():
    """Its top and its left stand still; its bottom is matched 200 px along; the scene moves."""
    x, y = np.mgrid[10:390:12, 6:25:9].reshape(2, -1).astype(float)
    still = np.concatenate([np.column_stack([x, y]), np.column_stack([y, x])])
    bottom, scene = np.column_stack([x + 40, 479 - y]), np.column_stack([x + 100, y + 200])
    points0 = np.concatenate([still, bottom, scene])
    points1 = np.concatenate([still, bottom + np.array([200, 0]), scene + 30])
    pair = ViewPair(*(View(p, size=(640, 480)) for p in (points0, points1)), MatchOptions())
    matches = Matches.of(pair, np.tile(range(len(points0)), (2, 1)).T)
    kept = measure_support(matches).consistent
    assert not kept[: -len(scene)].any()
    assert kept[-len(scene) :].all()
