"""What trackers and calibration need: exact corners, a minimum distance, and odometry."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import BoNeSSST, Extractor
from boness_st.evaluate import read_pairs
from boness_st.interop import export_onnx
from boness_st.networks import ResponseRanking
from helpers import assert_identical, assert_same_points, distances, needs_export, python

ODOMETRY = Path(__file__).parents[2] / "examples/odometry.py"


def checkerboard(blur=0, noise=0):
    """Its inner corners lie between pixels."""
    board = np.where(sum(np.indices((320, 400)) // 40) % 2, 220.0, 30.0)
    board = cv2.GaussianBlur(board, (0, 0), blur) if blur else board
    board += np.random.default_rng(0).normal(0, noise, board.shape)
    return board.round().astype(np.uint8), np.mgrid[40:400:40, 40:320:40].reshape(2, -1).T - 0.5


@pytest.mark.parametrize(("blur", "noise"), [(0, 0), (0.7, 2)])
@pytest.mark.parametrize(("keep_corners", "tolerance"), [(True, 0.1), (False, 0.25)])
def test_corners_between_pixels_are_found(detector, blur, noise, keep_corners, tolerance):
    image, truth = checkerboard(blur, noise)
    found = detector.detect(image, len(truth), keep_corners=keep_corners)
    assert distances(truth, found.keypoints).values.max() < tolerance


def test_keep_corners_gives_shi_tomasis_positions_with_any_weights(each_detector, photo):
    corners = BoNeSSST("cpu", ResponseRanking()).detect(photo, None).keypoints
    found = each_detector.detect(photo, None, keep_corners=True)
    assert len(found) == len(corners)
    misses, nearest = distances(found.keypoints, corners)
    has_step = (corners[nearest] % 1 > 0).any(1)  # the paper drops one that reaches 0.5 px
    assert has_step.float().mean() > 0.9
    assert misses[has_step].max() < 1e-4
    assert misses.max() < 0.71


def greedy(found, distance):
    kept, points = [], found.keypoints.double().numpy()
    for index, point in enumerate(points):
        if (np.linalg.norm(points[kept] - point, axis=1) >= distance).all():
            kept.append(index)
    return found[np.array(kept)]


@pytest.mark.parametrize("distance", [0.5, 7.5, 20, 1e300])
@pytest.mark.parametrize("options", [{}, {"max_size": 120}, {"mask": np.tri(151, 203, dtype=bool)}])
def test_min_distance_keeps_the_best_first_before_top_k_counts(detector, photo, distance, options):
    expected = greedy(detector.detect(photo, None, **options), distance)
    for top_k in (None, 25):
        found = detector.detect(photo, top_k, min_distance=distance, **options)
        assert_identical(found, expected[:top_k])


def test_min_distance_holds_across_tiles_and_in_batches(each_detector, stereo):
    images = [stereo[0][200:271], stereo[0][200:271] * 0, stereo[1][100:171]]
    first, blank, last = each_detector.detect_batch(images, 60, min_distance=15)
    assert len(blank) == 0
    for found, image in ((first, images[0]), (last, images[2])):
        assert torch.pdist(found.keypoints).min() >= 15
        assert_same_points(each_detector.detect(image, 60, min_distance=15, tile_size=100), found)


def test_spaced_keypoints_keep_their_descriptors(extractor, photo):
    every, described = extractor.detect_and_describe(photo, top_k=None)
    found, descriptors = extractor.detect_and_describe(photo, top_k=30, min_distance=12)
    assert_identical(found, greedy(every, 12)[:30])
    rows = distances(found.keypoints, every.keypoints).indices
    torch.testing.assert_close(descriptors, described[rows], atol=1e-4, rtol=0)


@pytest.mark.parametrize("distance", [-1, float("nan"), float("inf")])
def test_a_min_distance_that_is_no_distance_is_refused(detector, photo, distance):
    with pytest.raises(ValueError, match="min_distance must be finite and at least 0"):
        detector.detect(photo, min_distance=distance)


def test_forward_refuses_a_min_distance():
    with pytest.raises(ValueError, match="min_distance: use detect"):
        BoNeSSST("cpu", min_distance=5)(torch.rand(1, 1, 40, 40))


@needs_export
def test_an_export_refuses_a_min_distance(tmp_path):
    with pytest.raises(ValueError, match="min_distance: use detect"):
        export_onnx(Extractor("compact", device="cpu", min_distance=5), tmp_path / "a.onnx")


def corridor_frames(texture, camera, poses, folder):
    """Rays from each camera-to-world pose meet the walls of a box, which the texture covers."""
    pixels = np.dstack([*np.mgrid[:480, :640][::-1] / 2 - 0.25, np.ones((480, 640))])
    for number, pose in enumerate(poses):
        rays = pixels @ np.linalg.inv(camera).T @ pose[:3, :3].T
        lengths = (np.sign(rays) * [3, 2, 12] - pose[:3, 3]) / rays
        points = pose[:3, 3] + rays * lengths.min(2, keepdims=True)
        x, y = np.float32(points @ [[60, 0], [0, 60], [42, 42]]).transpose(2, 0, 1)
        frame = cv2.remap(texture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
        Image.fromarray(frame).reduce(2).save(folder / f"{number:02}.png")
    return sorted(folder.glob("*.png"))


def trajectory(frames, camera, folder):
    focal, cx, cy = camera[[0, 0, 1], [0, 2, 2]]
    python(ODOMETRY, *frames, "--camera", focal, cx, cy, "--output", folder / "poses.txt")
    return np.loadtxt(folder / "poses.txt").reshape(-1, 3, 4)


def test_the_odometry_example_follows_a_camera_that_waits_and_changes_speed(stereo, tmp_path):
    camera, poses = np.array([[250, 0, 160], [0, 250, 120], [0, 0, 1]]), np.stack([np.eye(4)] * 9)
    for pose, way in zip(poses, [0, 0, 1, 2, 3.5, 5, 5, 6, 8], strict=True):
        pose[:3] = np.c_[cv2.Rodrigues(np.array([0, -0.02 * way, 0]))[0], [0.2 * way, 0, 0.3 * way]]
    found = trajectory(corridor_frames(stereo[0], camera, poses, tmp_path), camera, tmp_path)
    np.testing.assert_allclose(found[:, :, :3], poses[:, :3, :3], atol=0.01)
    np.testing.assert_allclose(found[:, :, 3], poses[:, :3, 3] / np.hypot(0.2, 0.3), atol=0.4)


def test_the_odometry_example_keeps_an_earlier_trajectory_if_the_frames_are_missing(tmp_path):
    (tmp_path / "poses.txt").write_text("earlier")
    with pytest.raises(AssertionError, match="there is no frame"):
        trajectory([tmp_path / "0.png", tmp_path / "1.png"], np.eye(3), tmp_path)
    assert (tmp_path / "poses.txt").read_text() == "earlier"


def test_the_odometry_example_follows_a_car(data, tmp_path):
    pairs = read_pairs(data / "pairs/kitti").pairs
    frames = sorted({image.path for pair in pairs for image in pair[:2]})
    truth = {b.path: pose for a, b, pose in pairs if a.path == frames[0]}
    found = trajectory(frames, truth[frames[1]][2], tmp_path)
    for frame, (rotation, translation, *_) in truth.items():
        centre = -rotation.T @ translation / np.linalg.norm(truth[frames[1]][1])
        error = np.linalg.norm(found[frames.index(frame), :, 3] - centre)
        assert error < 0.05 * np.linalg.norm(centre)


def test_an_opening_keeps_seeds_off_a_projectors_dots(detector, stereo):
    """The scene moves by (6, 3) px, and the dots stay. The manual names this remedy."""
    scene, random = stereo[0][..., 1] * np.float32(0.6), np.random.default_rng(0)
    dots = np.zeros((400, 600), np.float32)
    dots[random.integers(400, size=2000), random.integers(600, size=2000)] = 900
    dots = cv2.GaussianBlur(dots, (0, 0), 0.9)
    frames = [(x[:400, :600] + dots).clip(0, 255).astype(np.uint8) for x in (scene[3:, 6:], scene)]

    def following(before, after):
        seeds = detector.detect(before, 300, min_distance=10).keypoints.numpy()
        moved = cv2.calcOpticalFlowPyrLK(before, after, seeds, None)[0]
        return np.mean(np.linalg.norm(moved - seeds - [6, 3], axis=1) < 1)

    opened = (cv2.morphologyEx(x, cv2.MORPH_OPEN, np.ones((5, 5), np.uint8)) for x in frames)
    assert following(*frames) < 0.7 < 0.9 < following(*opened)
