"""Lenses, masks and margins."""

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import data, match
from boness_st.cli.main import main
from boness_st.evaluate import read_pairs
from boness_st.evaluate.metrics import corner_error, pose_errors
from helpers import assert_stereo_pose, run

CAMERAS = np.array(data.INTRINSICS)


def through_lens(image, camera, coefficients, fisheye):
    """What a lens with OpenCV's coefficients would have shown."""
    y, x = np.mgrid[:500, :741].astype(np.float32)
    undistort = cv2.fisheye.undistortPoints if fisheye else cv2.undistortPoints
    source = undistort(
        np.dstack([x, y]).reshape(-1, 1, 2), camera, np.array(coefficients), P=camera
    )
    return cv2.remap(
        image, source.reshape(500, 741, 2), None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_CONSTANT
    )


@pytest.mark.parametrize(
    ("coefficients", "fisheye"), [([-0.5, 0.2, 0.002, 0], False), ([-0.2, 0.05, 0, 0], True)]
)
def test_lens_distortion(stereo, coefficients, fisheye):
    images = [
        through_lens(x, k, coefficients, fisheye) for x, k in zip(stereo, CAMERAS, strict=False)
    ]
    options = {"intrinsics": CAMERAS, "top_k": 1024}
    geometry = match(*images, "essential", distortion=coefficients, fisheye=fisheye, **options)
    assert_stereo_pose(geometry, 0.3)
    assert np.array_equal(geometry.points0, geometry.keypoints0[geometry.matches[:, 0]])
    rises = (geometry.undistorted1 - geometry.undistorted0)[geometry.inliers, 1]
    assert np.median(np.abs(rises)) < 0.2 < np.abs(geometry.undistorted0 - geometry.points0).mean()


def test_one_lens_each_at_the_command_line_which_also_saves_the_result(
    stereo, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(through_lens(stereo[0], CAMERAS[0], [-0.5, 0.2, 0, 0], False)).save("a.png")
    Image.fromarray(stereo[1]).save("b.png")
    Image.fromarray(np.tile(np.arange(741) > 100, (500, 1))).save("mask.png")
    flags = "--model", "essential", "--intrinsics", *CAMERAS[:, [0, 1, 0, 1], [0, 1, 2, 2]].flat
    flags += "--distortion", "-0.5,0.2,0,0", "0,0,0,0", "--mask", "-", "mask.png", "--top-k", 1024
    assert run(main, "match", "a.png", "b.png", *flags, "-o", "m.npz") == 0
    with np.load("m.npz") as file:
        assert file["translation"] == pytest.approx([-1, 0, 0], abs=0.02)
        assert np.array_equal(file["points0"], file["keypoints0"][file["matches"][:, 0]])
        assert file["keypoints0"][:, 0].min() < 100 < file["keypoints1"][:, 0].min()
        assert file["kind"] == "general" and file["confidence"] > 0.85
        assert np.nanmedian(file["points3d"][:, 2]) > 5
    np.savez("mine.npz", mine=1)
    assert run(main, "match", "a.png", "b.png", "-o", "mine.npz") == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"distortion": [0.1, 0, 0]}, "4, 5, 8"),
        ({"distortion": [0.1, 0]}, "not 2"),
        ({"distortion": np.zeros(5), "fisheye": True}, "k1 to k4"),
        ({"distortion": [np.nan, 0, 0, 0]}, "NaN"),
        ({"distortion": [-25, 8, 0, 0]}, "cannot be right"),
        ({"distortion": (None, [995, 995, 311, 254])}, "cannot be right"),
        ({"distortion": np.zeros(4), "intrinsics": None}, "intrinsics="),
        ({"mask": (None, np.ones((9, 9)))}, "mask is 9x9"),
    ],
)
def test_a_lens_or_a_mask_that_cannot_be_right(stereo, options, cause):
    with pytest.raises(ValueError, match=cause):
        match(*stereo[:2], **{"intrinsics": CAMERAS[0]} | options)


def test_masks_hold_in_the_search_and_matches_index_the_keypoints(stereo):
    first = stereo[0][80:380, 200:600]
    masks = np.tile(np.arange(400) < 250, (300, 1)), np.tile(np.arange(300) > 100, (400, 1))
    geometry = match(first, np.rot90(first), "homography", mask=masks, top_k=500)
    truth = np.array([[0, 1, 0], [-1, 0, 399], [0, 0, 1.0]])
    assert corner_error(geometry.matrix, truth, (400, 300)) < 0.5
    assert geometry.keypoints0[:, 0].max() < 249.5
    assert min(geometry.keypoints1[:, 0].min(), geometry.points1[:, 0].min()) > 100.5
    first_rows, second_rows = geometry.matches.T
    assert np.array_equal(geometry.points0, geometry.keypoints0[first_rows])
    assert np.abs(geometry.points1 - geometry.keypoints1[second_rows]).max() < 3
    assert len(set(first_rows)) == len(set(second_rows)) == len(first_rows)


@pytest.mark.parametrize(
    ("folder", "names", "scene", "distortion"),
    [
        ("stamps", ("castle20.jpg", "castle27.jpg"), "castle-P30", None),
        ("barrel", ("0000.jpg", "0001.jpg"), "castle-P19", [-0.25, 0.08, 0, 0]),
    ],
)
def test_real_pairs_with_a_stamp_and_with_a_lens(data, folder, names, scene, distortion):
    numbers = [int(name[-6:-4]) for name in names]
    (truth,) = (
        pair.truth
        for pair in read_pairs(data / "pairs/strecha").pairs
        if pair.first.path.parent.name == scene and [int(i.path.stem) for i in pair[:2]] == numbers
    )
    images = (data / "faults" / folder / name for name in names)
    geometry = match(*images, "essential", intrinsics=truth[2:], distortion=distortion)
    assert max(pose_errors(geometry.rotation, geometry.translation, truth)) < (
        0.5 if distortion else 2
    )


def test_margins_are_in_the_images_own_pixels(stereo):
    mask = np.tile(np.arange(741) < 500, (500, 1))
    options = {"border": 40, "mask_margin": 30, "min_distance": 12, "max_size": 250}
    geometry = match(*stereo[:2], mask=mask, search=False, **options)
    assert 40 <= geometry.keypoints0.min() < 50
    assert 455 < geometry.keypoints0[:, 0].max() < 470
    assert 11.9 < torch.pdist(torch.tensor(geometry.keypoints0)).min() < 13
