"""Overlays, and scenes with two motions."""

import cv2
import h5py
import numpy as np
import pytest
import skimage.data
from PIL import Image

from boness_st import data, match
from boness_st.collection import detect_collection, match_collection
from boness_st.evaluate.metrics import corner_error
from boness_st.geometry.projective import transfer
from helpers import assert_stereo_pose, shift

CAMERAS = np.array(data.INTRINSICS)


def overlaid(image, kind):
    """With a stamp, a logo or a border, anchored to the bottom right."""
    image, pattern = image.copy(), skimage.data.astronaut()
    height, width = image.shape[:2]
    if kind == "stamp":
        for row, text in enumerate(["2019/07/23 14:35", "CAM 08 +21C #4671"]):
            place = width - 270, height - 12 - 26 * row
            cv2.putText(image, text, place, cv2.FONT_HERSHEY_SIMPLEX, 0.8, (0, 0, 0), 6)
            cv2.putText(image, text, place, cv2.FONT_HERSHEY_SIMPLEX, 0.8, (255, 160, 0), 2)
    elif kind == "logo":
        image[-130:-20, -130:-20] = pattern[:220:2, 120:340:2]
    else:
        inner = image[30:-30, 30:-30].copy()
        image[:] = np.tile(pattern[::2, ::2], (3, 3, 1))[-height:, -width:]
        image[30:-30, 30:-30] = inner
    return image


@pytest.mark.parametrize(
    ("kind", "width"), [("stamp", 450), ("stamp", 400), ("logo", 450), ("border", 450)]
)
def test_an_overlay_gives_unrelated_photographs_no_matrix(kind, width):
    images = [
        overlaid(x, kind)
        for x in (skimage.data.coffee()[:300, :450], skimage.data.chelsea()[:300, :width])
    ]
    geometry = match(*images)
    assert (geometry.kind, geometry.matrix) == ("none", None)
    assert "date stamp" in geometry.reason
    assert match(*images, reject_overlays=False, top_k=1024).matrix is not None


def test_an_overlay_is_no_match_in_a_collection_either(extractor, tmp_path):
    for name in ("coffee", "chelsea"):
        Image.fromarray(overlaid(getattr(skimage.data, name)()[:300, :450], "logo")).save(
            tmp_path / f"{name}.png"
        )
    detect_collection(extractor, tmp_path, tmp_path / "f.h5")
    for options, expected in (({}, False), ({"reject_overlays": False}, True)):
        match_collection(tmp_path / "f.h5", tmp_path / "m.h5", overwrite=True, **options)
        with h5py.File(tmp_path / "m.h5") as file:
            assert (file["chelsea.png/coffee.png/matches0"][()] >= 0).any() == expected


def test_an_overlay_does_not_outvote_a_weak_scene(stereo):
    """The scene has less texture than the logo."""
    soft = cv2.GaussianBlur(stereo[0], (0, 0), 2.5)
    images = overlaid(soft[100:400, 100:550], "logo"), overlaid(soft[130:430, 390:840], "logo")
    images = images[0][:, -351:], images[1]
    geometry = match(*images, "homography")
    points = geometry.points0[geometry.inliers]
    assert np.abs(transfer(geometry.matrix, points) - points - [-191, -30]).max() < 1


def test_a_still_camera_keeps_its_matches_and_a_second_motion_is_named(stereo):
    first, second = (overlaid(stereo[0], "stamp") for _ in range(2))
    geometry = match(first, second, top_k=1024)
    assert geometry.kind == "rotation"
    assert geometry.inliers.sum() > 1000
    second[100:400, 250:550] = first[100:400, 290:590]
    geometry = match(first, second, "homography", top_k=1024)
    assert corner_error(geometry.matrix, np.eye(3), (741, 500)) < 0.1
    assert "two motions" in geometry.reason


def test_a_still_camera_keeps_matches_that_jitter_with_the_light(stereo):
    rows, columns = np.indices((500, 741), np.float32)
    jitter = 0.4 * np.sin(columns / 60) * np.sin(rows / 50)
    second = cv2.remap(stereo[0], columns + jitter, rows, cv2.INTER_CUBIC)
    geometry = match(stereo[0], second, top_k=1024)
    assert geometry.kind == "rotation"
    assert geometry.inliers.sum() > 700


def test_a_small_object_that_moves_before_a_still_camera_is_no_baseline(stereo):
    first, second = stereo[0], stereo[0].copy()
    second[150:350, 300:500] = first[150:350, 325:525]  # 11% of the image
    geometry = match(first, second, "essential", intrinsics=CAMERAS[0], top_k=1024)
    assert geometry.kind == "rotation"
    assert "two motions" in geometry.reason
    np.testing.assert_allclose(geometry.rotation, np.eye(3), atol=1e-3)


def test_a_far_background_keeps_its_matches(stereo):
    """A patch of each image shows the same far thing, which has no disparity."""
    images = [image.copy() for image in stereo[:2]]
    for image in images:
        image[20:130, 300:410] = skimage.data.astronaut()[:220:2, 120:340:2]
    geometry = match(*images, "essential", intrinsics=CAMERAS[0], top_k=1024)
    far = (np.abs(geometry.points0 - [355, 75]) < 45).all(1)
    assert far.sum() > 15
    assert geometry.inliers[far].mean() > 0.9
    assert geometry.reason is None


def test_a_bonnet_belongs_to_the_camera(stereo):
    bonnet = np.tile(skimage.data.gravel()[:110, :, None], (1, 2, 3))[:, :741]
    images = (np.vstack([image[:390], bonnet]) for image in stereo[:2])
    geometry = match(*images, "essential", intrinsics=CAMERAS, top_k=1500)
    assert_stereo_pose(geometry)
    assert geometry.reason is None


def test_a_page_that_scrolls_beside_a_fixed_menu(stereo):
    page, menu = (
        np.vstack([stereo[0][:, :500], skimage.data.coffee()[:, :500]]),
        skimage.data.astronaut()[:500, 150:290],
    )
    geometry = match(np.hstack([menu, page[:500]]), np.hstack([menu, page[330:830]]), "homography")
    assert corner_error(geometry.matrix, shift(0, -330), (640, 500)) < 0.5
