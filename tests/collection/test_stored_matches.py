"""Near misses stay out of a collection's matches, and right matches stay in."""

import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from boness_st import Extractor
from boness_st.collection import detect_collection, match_collection


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def partners(path="m.h5"):
    with h5py.File(path) as file:
        return file["a.png/b.png/matches0"][()]


@pytest.mark.parametrize("zoom", [1, 3])
def test_the_pixels_show_near_misses_along_epipolar_lines(stereo, tmp_path, zoom):
    """The pair is rectified, so no model can tell that a keypoint was moved along its row."""
    for name, image in zip("ab", stereo, strict=False):
        Image.fromarray(image).resize((741 * zoom, 500 * zoom), Image.LANCZOS).save(f"{name}.png")
    extractor = Extractor("compact", device="cpu", weights="refined", max_size=741)
    detect_collection(extractor, tmp_path, "f.h5", top_k=1024)
    with h5py.File("f.h5", "r+") as file:
        file["b.png/keypoints"][::5, 0] += 1.8 * zoom
    counts = []
    for options in ({}, {"images": ".", "align": False}, {"images": "."}):
        match_collection("f.h5", "m.h5", overwrite=True, **options)
        found = partners()[partners() >= 0]
        counts.append(((found % 5 == 0).sum(), (found % 5 != 0).sum()))
    assert counts[0] == counts[1]
    assert counts[2][0] < 0.06 * counts[0][0]
    assert counts[2][1] > 0.65 * counts[0][1] > 250


def test_a_weak_pair_keeps_the_matches_that_align_and_no_others(stereo, tmp_path):
    for name, image in zip("ab", stereo, strict=False):
        Image.fromarray(image).save(f"{name}.png")
    detect_collection(Extractor("compact", device="cpu"), tmp_path, "f.h5", top_k=256)
    with h5py.File("f.h5", "r+") as file:
        file["b.png/keypoints"][:, 1] += 1.2  # so that nearly all miss
        x = file["a.png/keypoints"][:, 0]
    match_collection("f.h5", "unchecked.h5")
    spoilt = stereo[0].copy()
    spoilt[:, :370] = np.random.default_rng(0).integers(256, size=spoilt[:, :370].shape)
    Image.fromarray(spoilt).save("a.png")
    with h5py.File("f.h5", "r+") as file:
        del file["a.png"].attrs["source"]  # as in another tool's file
    match_collection("f.h5", "m.h5", images=".")
    before, after = partners("unchecked.h5") >= 0, partners() >= 0
    assert before[x < 360].sum() > 20 and not after[x < 360].any()
    assert after[x > 380].sum() > 0.8 * before[x > 380].sum() > 20


def test_an_unknown_lens_loses_no_match_and_lets_in_no_near_miss(scene):
    random = np.random.default_rng(0)
    x, y = random.uniform([-4.5, -3], [4.5, 3], (1500, 2)).T
    points = scene.project(np.column_stack([x, y, 6 + np.sin(x) + np.cos(y)]))
    for view, camera in zip(points, scene.intrinsics, strict=True):
        offsets = view - camera[:2, 2]
        view -= 0.15 * offsets * ((offsets / camera[0, 0]) ** 2).sum(1, keepdims=True)
    points[1][::10, 1] += 2.5
    descriptors = random.normal(size=(64, 1500))
    with h5py.File("f.h5", "w") as file:
        for name, view in zip(("a.png", "b.png"), points, strict=True):
            file[f"{name}/keypoints"], file[f"{name}/descriptors"] = view + 300, descriptors
    match_collection("f.h5", "m.h5")
    right = np.arange(1500) % 10 != 0
    assert (partners()[right] >= 0).mean() > 0.95
    assert (partners()[~right] >= 0).mean() < 0.2
    match_collection("f.h5", "by-hand.h5", threshold=0.75)  # the default
    assert np.array_equal(partners("by-hand.h5"), partners())


def test_what_keeps_the_pixels_from_being_used_is_named(extractor, photos):
    detect_collection(extractor, photos, "f.h5", top_k=100)
    match_collection("f.h5", "m.h5", following=1)
    with pytest.warns(UserWarning, match="earlier pairs were not checked"):
        match_collection("f.h5", "m.h5", images=photos)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(2):
            match_collection("f.h5", "n.h5", images=photos)
    (photos / "e.png").unlink()
    with pytest.warns(UserWarning, match="such as e.png, are not in"):
        match_collection("f.h5", "o.h5", images=photos)
    shutil.copy(photos / "b.png", photos / "e.png")
    with pytest.raises(ValueError, match=r"e\.png has changed"):
        match_collection("f.h5", "p.h5", images=photos)
    assert not Path("p.h5").exists()
    Image.open(photos / "a.png").resize((99, 99)).save(photos / "e.png")
    with pytest.raises(ValueError, match="another size"):
        match_collection("f.h5", "q.h5", images=photos)
