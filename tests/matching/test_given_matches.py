"""Matches from another matcher, and the second pass that adds to them."""

import numpy as np
import pytest
import torch

from boness_st import Extractor, data, match
from boness_st.matching.options import PLAIN
from helpers import assert_stereo_pose, disparity_errors, shift

CAMERAS = np.array(data.INTRINSICS)


def test_the_second_pass_adds_true_matches_and_leaves_the_kind(stereo):
    """Noisy descriptors leave many keypoints without their match at first."""
    extractor = Extractor("compact", device="cpu", weights="refined", top_k=1024)
    features = extractor.extract_batch(stereo[:2])
    features[1]["descriptors"] += 0.15 * torch.randn(
        1, 1024, 128, generator=torch.Generator().manual_seed(0)
    )
    first, both = match(*features, guided=False), match(*features, guided=True)
    right = [
        (disparity_errors(g.points0[g.inliers], g.points1[g.inliers], stereo[2]) < 2)
        for g in (first, both)
    ]
    assert right[1].sum() > 1.1 * right[0].sum()
    assert right[1].mean() > 0.85
    assert first.kind == both.kind == "general"


@pytest.fixture
def known(scene):
    """Keypoints without descriptors, and their matches, of which the first 30 are wrong."""
    grid = np.mgrid[-1.4:1.4:20j, -1:1:15j].reshape(2, -1).T
    first, second = scene.project(
        np.column_stack([grid, 6 + np.sin(2 * grid[:, 0]) + grid[:, 1] ** 2])
    )
    order = np.random.default_rng(0).permutation(300)
    matches = np.column_stack([order, np.arange(300)])
    matches[:30, 1] = np.roll(matches[:30, 1], 1)
    return {"keypoints": first}, {"keypoints": second[order]}, matches


def test_the_filter_finds_the_geometry_among_too_many_outliers_for_ransac(known):
    """With 9% of inliers, 5,000 samples of seven hold a clean one in under 0.1% of runs."""
    *features, matches = known
    chance = np.random.default_rng(0).uniform(0, [1280, 960], (2, 2700, 2))
    features = [
        {"keypoints": np.vstack([4 * image["keypoints"][rows], more])}
        for image, rows, more in zip(features, matches.T, chance, strict=True)
    ]
    geometry = match(*features, matches=np.arange(3000).repeat(2).reshape(-1, 2))
    assert geometry.inliers[30:300].mean() > 0.95
    assert geometry.inliers[300:].mean() < 0.01


def test_matches_of_any_matcher_give_the_pose(scene, known):
    *features, matches = known
    geometry = match(
        *features, "essential", intrinsics=scene.intrinsics, matches=[torch.tensor(matches)]
    )
    assert np.array_equal(geometry.matches, matches)
    assert geometry.inliers[30:].all()
    assert geometry.inliers[:30].sum() <= 2
    np.testing.assert_allclose(geometry.rotation, scene.motion[:3, :3], atol=1e-3)
    assert match(*features, matches=np.zeros((0, 2), int)).kind == "none"
    assert match(*features, matches=matches[:30]).kind == "none"


def test_few_given_matches_grow_in_the_second_pass(extractor, stereo):
    """They are those that the true disparity gives, for a third of the keypoints."""
    features = extractor.extract_batch(stereo[:2], top_k=1024)
    left, right = (f["keypoints"][0].numpy() for f in features)
    x, y = np.rint(left).astype(int).T
    distances = np.linalg.norm(
        (left - np.outer(np.nan_to_num(stereo[2][y, x], posinf=999), [1, 0]))[:, None] - right,
        axis=2,
    )
    given = np.argwhere(distances < 1)[::3]
    geometry = match(
        *features, "essential", intrinsics=CAMERAS, matches=given, images=stereo[:2], guided=True
    )
    assert_stereo_pose(geometry)
    assert geometry.inliers.sum() > 2 * len(given)


@pytest.mark.parametrize(
    ("matches", "error", "cause"),
    [
        ([[0, 300]], ValueError, "index 300.*second"),
        ([[-1, 3]], ValueError, "unmatched"),
        ([[0.5, 3]], TypeError, "integer"),
        (np.zeros((2, 9), int), ValueError, r"\(N, 2\)"),
    ],
)
def test_matches_that_cannot_be_right(known, matches, error, cause):
    with pytest.raises(error, match=cause):
        match(*known[:2], matches=matches)


def test_without_the_verdict_general_only_means_a_matrix(stereo):
    assert match(stereo[0], stereo[0], "homography", top_k=200, **PLAIN).kind == "general"


def test_too_few_right_matches_are_counted_and_can_still_be_fitted():
    points = np.random.default_rng(0).uniform(0, 500, (6, 2))
    given = {"keypoints": points}, {"keypoints": points + 20}, "homography"
    same = np.tile(range(6), (2, 1)).T
    assert "(6 of 6)" in (reason := match(*given, matches=same).reason)
    assert "verdict=False" in reason
    np.testing.assert_allclose(
        match(*given, matches=same, verdict=False).matrix, shift(20, 20), atol=1e-6
    )
