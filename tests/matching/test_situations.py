"""`match` on what users really bring, each against geometry that is known."""

import cv2
import h5py
import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from boness_st import Extractor, data, match
from boness_st.cli.main import main
from boness_st.collection import detect_collection, match_collection
from boness_st.evaluate import read_pairs
from boness_st.evaluate.metrics import corner_error, pose_errors
from boness_st.geometry.projective import transfer
from boness_st.matching import api
from boness_st.matching.options import PLAIN
from helpers import disparity_errors, run

CAMERAS = np.array(data.INTRINSICS)


def shift(x, y):
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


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


def assert_stereo_pose(geometry, degrees=0.5):
    assert geometry.kind == "general"
    assert np.degrees(np.linalg.norm(cv2.Rodrigues(geometry.rotation)[0])) < degrees
    assert np.degrees(np.arccos(-geometry.translation[0])) < 2 * degrees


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
    assert match(*images, reject_overlays=False, search=False).matrix is not None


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


def test_a_page_that_scrolls_beside_a_fixed_menu(stereo):
    page, menu = (
        np.vstack([stereo[0][:, :500], skimage.data.coffee()[:, :500]]),
        skimage.data.astronaut()[:500, 150:290],
    )
    geometry = match(np.hstack([menu, page[:500]]), np.hstack([menu, page[330:830]]), "homography")
    assert corner_error(geometry.matrix, shift(0, -330), (640, 500)) < 0.5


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
    with pytest.raises(AssertionError):
        assert_stereo_pose(match(*images, "essential", **options), 0.3)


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
        assert file["kind"] == "general"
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
    assert corner_error(geometry.matrix, shift(-450.4, -0.3), (500, 500)) < 0.8


def test_large_photographs_are_matched_small_and_aligned_at_full_size(stereo, monkeypatch):
    monkeypatch.setattr(api, "MAX_UNSHRUNK_SIDE", 600)
    monkeypatch.setattr(api, "MAX_WORKING_SIDE", 250)
    truth = np.array([[0.98, 0.05, 12.3], [-0.04, 1.01, 7.7], [0, 0, 1]])
    images = stereo[0], cv2.warpAffine(stereo[0], truth[:2], (741, 500), flags=cv2.INTER_LANCZOS4)
    automatic, explicit = match(*images, "homography"), match(*images, "homography", max_size=264)
    assert np.array_equal(automatic.keypoints0, explicit.keypoints0)
    errors = [
        np.median(np.linalg.norm(transfer(truth, g.points0) - g.points1, axis=1))
        for g in (automatic, explicit)
    ]
    assert errors[0] < min(0.05, 0.6 * errors[1])


def test_the_second_pass_adds_true_matches_and_leaves_the_kind(stereo):
    """Noisy descriptors leave many keypoints without their match at first."""
    extractor = Extractor("compact", device="cpu", weights="refined", top_k=1024)
    features = extractor.extract_batch(stereo[:2])
    features[1]["descriptors"] += 0.15 * torch.randn(
        1, 1024, 128, generator=torch.Generator().manual_seed(0)
    )
    first, both = match(*features, guided=False), match(*features)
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
    geometry = match(*features, "essential", intrinsics=CAMERAS, matches=given, images=stereo[:2])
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


def test_a_template_keeps_to_the_budget(mosaic):
    geometry = match(mosaic[330:430, 1250:1350], mosaic, "homography", top_k=300)
    assert len(geometry.keypoints1) == 300
    assert corner_error(geometry.matrix, shift(1250, 330), (100, 100)) < 0.5


def test_margins_are_in_the_images_own_pixels(stereo):
    mask = np.tile(np.arange(741) < 500, (500, 1))
    options = {"border": 40, "mask_margin": 30, "min_distance": 12, "max_size": 250}
    geometry = match(*stereo[:2], mask=mask, search=False, **options)
    assert 40 <= geometry.keypoints0.min() < 50
    assert 455 < geometry.keypoints0[:, 0].max() < 470
    assert 11.9 < torch.pdist(torch.tensor(geometry.keypoints0)).min() < 13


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
    assert np.median(np.linalg.norm(errors, axis=1)) < 3


def test_too_few_right_matches_are_counted_and_can_still_be_fitted():
    points = np.random.default_rng(0).uniform(0, 500, (6, 2))
    given = {"keypoints": points}, {"keypoints": points + 20}, "homography"
    same = np.tile(range(6), (2, 1)).T
    assert "(6 of 6)" in (reason := match(*given, matches=same).reason)
    assert "verdict=False" in reason
    np.testing.assert_allclose(
        match(*given, matches=same, verdict=False).matrix, shift(20, 20), atol=1e-6
    )


def test_a_wall_seen_at_a_grazing_angle_is_found():
    wall = skimage.data.coffee()[:400, :500]
    oblique = cv2.resize(wall, (100, 400), interpolation=cv2.INTER_AREA)  # tilted by 78°
    truth = np.array([[0.2, 0, -0.4], [0, 1, 0], [0, 0, 1]])
    assert match(wall, oblique, "homography", search=False).kind == "none"
    assert corner_error(match(wall, oblique, "homography").matrix, truth, (500, 400)) < 1
