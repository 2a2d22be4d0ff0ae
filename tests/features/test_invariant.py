"""Features for any rotation and scale: the descriptor `invariant`, patches, and the adapters."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import cv2
import kornia.feature as kf
import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import BoNeSSST, Extractor, match
from boness_st.cli import train as train_command
from boness_st.cli.main import main
from boness_st.collection import detect_collection, match_collection, open_features
from boness_st.interop import KorniaDetector, OpenCVDetector
from boness_st.matching import mutual_matches
from boness_st.train import PRESETS, train
from helpers import Thumbnail, assert_same_points, distances, random_weights, run


@pytest.fixture(scope="module")
def invariant():
    return Extractor("invariant", device="cpu")


def warped(image, degrees, scale):
    """The image turned and shrunk on a canvas that holds it, and the 2x3 map to there."""
    small = cv2.resize(image, None, None, scale, scale, cv2.INTER_AREA)
    size = np.array(small.shape[1::-1])
    warp = cv2.getRotationMatrix2D((size / 2).tolist(), degrees, 1)
    canvas = np.ceil(np.abs(warp[:, :2]) @ size)
    warp[:, 2] += (canvas - size) / 2
    resize = [[scale, 0, (scale - 1) / 2], [0, scale, (scale - 1) / 2], [0, 0, 1]]
    return cv2.warpAffine(small, warp, canvas.astype(int).tolist()), warp @ resize


def right_matches(finder, first, second, warp, given=None):
    """As OpenCV's tutorial on feature matching goes about it."""
    (a, of_a), (b, of_b) = (
        finder.compute(x, given.detect(x)) if given else finder.detectAndCompute(x, None)
        for x in (first, second)
    )
    matcher = cv2.FlannBasedMatcher({"algorithm": 1, "trees": 5}, {"checks": 50})
    good = [m for m, n in matcher.knnMatch(of_a, of_b, k=2) if m.distance < 0.8 * n.distance]
    before = np.float32([[a[m.queryIdx].pt for m in good]])
    misses = cv2.transform(before, warp)[0] - [b[m.trainIdx].pt for m in good]
    return (np.linalg.norm(misses, axis=1) < 3).sum()


@pytest.mark.parametrize(("degrees", "scale"), [(45, 1), (160, 1), (270, 1), (0, 1 / 3), (70, 0.5)])
def test_it_stands_in_for_sift(stereo, degrees, scale):
    image = cv2.cvtColor(stereo[0], cv2.COLOR_RGB2GRAY)
    pair = image, *warped(image, degrees, scale)
    ours = right_matches(OpenCVDetector.create(nfeatures=2048, device="cpu"), *pair)
    assert ours >= 0.8 * right_matches(cv2.SIFT.create(2048), *pair) > 80


@pytest.mark.parametrize("given", [cv2.SIFT.create(500), cv2.GFTTDetector.create(500)])
def test_it_describes_other_detectors_keypoints(stereo, given):
    """SIFT's have sizes and angles. Those of GFTT have no angle, and get one."""
    ours, image = OpenCVDetector.create(device="cpu"), stereo[0][..., 1]
    assert right_matches(ours, image, *warped(image, 120, 1), given) > 200
    assert min(point.angle for point in ours.compute(image, given.detect(image))[0]) >= 0


def test_compute_gives_what_detect_and_compute_gives(photo):
    ours = OpenCVDetector.create(300, device="cpu")
    keypoints, descriptors = ours.detectAndCompute(photo, None)
    assert (descriptors.shape, ours.descriptorSize()) == ((300, 64), 64)
    assert len({point.size for point in keypoints}) == 4
    np.testing.assert_allclose(ours.compute(photo, ours.detect(photo))[1], descriptors, atol=1e-3)
    assert len(OpenCVDetector.create(0, device="cpu").detect(photo)) > 500
    assert ours.detectAndCompute(photo * 0, None)[1].shape == (0, 64)


def test_sift_can_describe_our_keypoints(stereo):
    """So their sizes and angles mean what OpenCV takes them to mean."""
    ours, image = OpenCVDetector.create(500, device="cpu"), stereo[0][..., 1]
    assert right_matches(cv2.SIFT.create(), image, *warped(image, 100, 1 / 1.5), ours) > 100


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_batches_tiles_and_given_keypoints_agree(stereo, backend):
    extractor, image = Extractor("invariant", device="cpu", backend=backend), stereo[0][200:280]
    expected, descriptors = extractor.detect_and_describe(image, top_k=300)
    found, tiled = extractor.detect_and_describe(image, top_k=300, tile_size=64)
    assert_same_points(found, expected)
    for described in (
        tiled[distances(expected.keypoints, found.keypoints).indices],
        extractor.extract_batch([image * 0, image], top_k=300)[1]["descriptors"][0],
        extractor.describe(image, expected),
        extractor.describe(image, expected.keypoints, scales=expected.scales.tolist()),
    ):
        assert (described * descriptors).sum(1).quantile(0.01) > 0.999


def test_its_defaults_give_way(invariant, photo):
    assert (invariant.detector.options.levels, invariant.detector.options.oriented) == (4, True)
    plain = Extractor("invariant", device="cpu", levels=1, oriented=False).extract(photo)
    assert torch.equal(plain["keypoints"][0], BoNeSSST("cpu").detect(photo).keypoints)
    assert not plain["oris"].any()


@pytest.mark.parametrize("name", ["compact", "disk"])
def test_a_descriptor_that_cannot_follow_says_so(photo, tmp_path, name):
    weights = random_weights(name, tmp_path) if name == "disk" else None
    extractor = Extractor(name, weights, device="cpu")
    for call in (
        lambda: Extractor(name, weights, device="cpu", levels=2),
        lambda: extractor.extract(photo, oriented=True),
        lambda: extractor.describe(photo, [[50, 50]], angles=[1]),
    ):
        with pytest.raises(ValueError, match="cannot follow"):
            call()


@pytest.mark.parametrize("given", [{"scales": [0]}, {"scales": [1, 2]}, {"angles": [np.inf]}])
def test_scales_and_angles_are_checked(invariant, photo, given):
    with pytest.raises(ValueError, match=next(iter(given))):
        invariant.describe(photo, [[50, 50]], **given)


def test_patches_follow_scale_and_angle(stereo):
    second, warp = warped(stereo[0], 130, 1 / 2.25)
    counts = []
    for options in ({}, {"levels": 4, "oriented": True}):
        extractor = Extractor(Thumbnail(), device="cpu", **options)
        (a, of_a), (b, of_b) = map(extractor.detect_and_describe, (stereo[0], second))
        i, j = mutual_matches(of_a, of_b, 0.8).indices.T
        moved = cv2.transform(a.keypoints[None].numpy(), warp)[0][i.numpy()]
        counts.append((np.linalg.norm(moved - b.keypoints[j].numpy(), axis=1) < 2).sum())
    assert counts[0] < 5 < 150 < counts[1]


def test_kornia_cuts_our_patches_from_our_frames(gray):
    image = torch.tensor(cv2.GaussianBlur(gray, (0, 0), 1.5))[None, None] / 255
    options = {"levels": 2, "oriented": True, "border": 40}
    lafs, _ = KorniaDetector(BoNeSSST("cpu", **options), top_k=30)(image)
    theirs = Thumbnail()(kf.extract_patches_simple(image, lafs, 32)[0])
    ours = Extractor(Thumbnail(), device="cpu", top_k=30, **options).extract(image)
    assert torch.cosine_similarity(theirs, ours["descriptors"][0]).min() > 0.98
    torch.testing.assert_close(6 * ours["scales"], kf.get_laf_scale(lafs)[..., 0, 0])


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".csv"])
def test_feature_files_carry_scales_and_angles(invariant, photos, tmp_path, suffix):
    path = tmp_path / f"features{suffix}"
    for name in ("a.png", "b.png"):
        assert run(main, "detect", photos / name, "-o", path, "--descriptor", "invariant") == 0
    found, descriptors = invariant.detect_and_describe(photos / "a.png")
    with open_features(path) as file:
        for key, value in (found.numpy() | {"descriptors": descriptors}).items():
            np.testing.assert_allclose(file.read("a.png")[key], value, atol=1e-5)


def test_a_rotated_folder_goes_to_colmap_with_its_frames(invariant, photos, tmp_path):
    pycolmap = pytest.importorskip("pycolmap")
    Image.open(photos / "b.png").rotate(90, expand=True).save(photos / "b.png")
    detect_collection(invariant, photos, tmp_path / "f.h5")
    match_collection(tmp_path / "f.h5", tmp_path / "m.db", images=photos)
    with closing(sqlite3.connect(tmp_path / "m.db")) as database:
        counts = database.execute("SELECT rows FROM two_view_geometries").fetchall()
    assert len(counts) == 15 and min(counts)[0] > 100
    with pycolmap.Database.open(tmp_path / "m.db") as database:
        rows = database.read_keypoints(database.read_image_with_name("a.png").image_id)
    theirs, found = list(map(colmap_keypoint, rows)), invariant.detector.detect(photos / "a.png")
    np.testing.assert_allclose([k.compute_scale() for k in theirs], found.scales * 8 / 3, 1e-4)
    assert np.cos([k.compute_orientation() for k in theirs] - found.angles.numpy()).min() > 0.9999


def colmap_keypoint(row):
    import pycolmap

    keypoint = pycolmap.FeatureKeypoint()
    keypoint.x, keypoint.y, keypoint.a11, keypoint.a12, keypoint.a21, keypoint.a22 = row
    return keypoint


def test_match_and_evaluate_take_it(invariant, stereo, tmp_path, capsys):
    second, warp = warped(stereo[0], 200, 0.5)
    geometry = match(stereo[0], second, "homography", extractor=invariant, search=False)
    np.testing.assert_allclose(geometry.matrix[:2], warp, atol=0.2)
    for name, image in (("a.png", stereo[0]), ("b.png", second)):
        Image.fromarray(image).save(tmp_path / name)
    (tmp_path / "pairs.txt").write_text(f"a.png b.png {' '.join(map(str, warp.flat))} 0 0 1")
    flags = "--detectors", "orb", "default", "invariant", "--descriptor", "own", "--no-cache"
    assert run(main, "evaluate", tmp_path / "pairs.txt", *flags, "--seeds", 1) == 0
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "|" in line]
    column = [cell.strip() for cell in rows[0]].index("mAA")
    orb, upright, ours = (float(row[column]) for row in rows[2:5])
    assert (orb > 50, upright, ours) == (True, 0, 100)


def test_training_learns_and_its_weights_give_their_own_angles(photos, photo, tmp_path):
    recipe = replace(PRESETS["invariant"], steps=25, batch_size=1)
    history = train(photos, tmp_path / "run", recipe, device="cpu")
    assert history[-1]["held_back_loss"] < 0.7 * history[0]["held_back_loss"]
    mine = Extractor("invariant", tmp_path / "run", device="cpu")
    found = mine.detect_and_describe(photo)[0]
    assert torch.equal(mine.detector.detect(photo).angles, found.angles)
    assert not torch.equal(
        BoNeSSST("cpu", levels=4, oriented=True).detect(photo).angles, found.angles
    )

    command = photos, "-o", tmp_path / "more", "--steps", 1, "--weights"
    assert run(train_command.main, *command, "default", "--preset", "invariant") == 1
    assert run(train_command.main, *command, tmp_path / "run") == 0
    for call in (
        lambda: BoNeSSST("cpu", tmp_path / "more"),
        lambda: Extractor("compact", "invariant"),
    ):
        with pytest.raises(ValueError, match="descriptor invariant"):
            call()
