"""Zoomed and 360° images, images that change during a run, and what others left behind."""

import json
import sqlite3
from contextlib import closing

import h5py
import numpy as np
import pytest

from boness_st import Extractor
from boness_st.collection import detect_collection, match_collection, open_features
from boness_st.geometry.projective import transfer


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_warning_for_zoomed_views_names_features_that_match_them(data, extractor):
    folder = data / "faults/zoom-folder"
    detect_collection(extractor, folder / "images", "upright.h5")
    with pytest.warns(UserWarning, match="descriptor='invariant'"):
        match_collection("upright.h5", "none.h5")
    detect_collection(Extractor("invariant", device="cpu"), folder / "images", "f.h5")
    match_collection("f.h5", "m.h5", images=folder / "images")
    truth = json.loads((folder / "truth.json").read_text())
    with h5py.File("m.h5") as matches, open_features("f.h5") as features:
        for name, of_sift in (("x3.jpg", 148), ("x4.jpg", 97)):
            partners = matches[f"wide.jpg/{name}/matches0"][()]
            moved = transfer(np.array(truth[name]), features.keypoints(name)[partners])
            misses = np.linalg.norm(moved - features.keypoints("wide.jpg"), axis=1)[partners >= 0]
            assert (misses < 2).sum() > max(of_sift / 3, 0.9 * len(misses))


def test_360_degree_images_are_recognised_and_left_to_colmap(data, extractor):
    """One fundamental matrix holds only half of the right matches."""
    if not hasattr(pytest.importorskip("pycolmap").CameraModelId, "EQUIRECTANGULAR"):
        pytest.skip("needs a newer pycolmap")
    images, counts = data / "faults/sphere/images", []
    detect_collection(extractor, images, "f.h5")
    for name, model in (("pinhole.db", "SIMPLE_RADIAL"), ("sphere.db", None)):
        match_collection("f.h5", name, images=images, camera_model=model)
        with closing(sqlite3.connect(name)) as database:
            counts += database.execute("SELECT MAX(rows) FROM two_view_geometries").fetchone()
    assert counts[1] > max(850, 1.3 * counts[0])


def test_a_rerun_of_one_pair_counts_it_as_a_number(extractor, photos, capsys):
    detect_collection(extractor, [photos / "a.png", photos / "b.png"], "f.h5", top_k=100)
    for _ in range(2):
        match_collection("f.h5", "m.h5")
    assert "1 of 1 pairs were done before" in capsys.readouterr().err
