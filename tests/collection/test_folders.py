"""Folders as users have them: rotated, large, of several places, or no photographs at all."""

import shutil
from pathlib import Path
from unittest.mock import Mock

import cv2
import h5py
import numpy as np
import pytest
import skimage.data
from PIL import Image

from boness_st.cli.main import main
from boness_st.collection import detect_collection, match_collection, open_features, retrieval
from boness_st.collection.matcher import Matcher
from boness_st.geometry.projective import transfer
from helpers import run, two_ranks


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pairs_of(path):
    with h5py.File(path) as file:
        return {(a, b): pair["matches0"][()] for a in file for b, pair in file[a].items()}


def test_images_at_any_angle_match_and_later_ones_fit(stereo):
    Path("photos").mkdir()
    from_scene = {}

    def add(name, x, angle):
        warp = cv2.getRotationMatrix2D((x, 250), angle, 1) + np.array(
            [[0, 0, 110 - x], [0, 0, -140]]
        )
        Image.fromarray(cv2.warpAffine(stereo[0], warp, (240, 220), flags=cv2.INTER_CUBIC)).save(
            f"photos/{name}"
        )
        from_scene[name] = np.vstack([warp, [0, 0, 1]])

    for name, x, angle in (
        ("a.png", 250, 0),
        ("b.png", 310, 180),
        ("c.png", 370, 67),
        ("d.png", 430, 0),
    ):
        add(name, x, angle)
    Image.fromarray(skimage.data.chelsea()[:200, :250]).save("photos/cat.png")
    assert run(main, "detect", "photos", "--descriptor", "compact", "-o", "f.h5") == 0
    with pytest.warns(UserWarning, match="descriptor='invariant' overwrite=True"):
        match_collection("f.h5", "upright.h5")

    command = "detect", "--root", "photos", "-o", "f.h5"
    assert run(main, *command, "photos", "--descriptor", "invariant", "--overwrite") == 0
    add("e.png", 400, -110)
    assert run(main, *command, "photos/e.png") == 0  # with the features that the file has
    with pytest.warns(UserWarning, match="cat.png is apart"):
        assert "2 groups of 5, 1 images" in match_collection("f.h5", "m.h5").summary
    matches = pairs_of("m.h5")
    with open_features("f.h5") as file:
        for a, b in (
            ("a.png", "b.png"),
            ("b.png", "c.png"),
            ("c.png", "d.png"),
            ("c.png", "e.png"),
        ):
            partners = matches[a, b]
            true = transfer(from_scene[b] @ np.linalg.inv(from_scene[a]), file.keypoints(a))
            errors = np.linalg.norm(true - file.keypoints(b)[partners], axis=1)[partners >= 0]
            assert len(errors) > 80
            assert np.median(errors) < 0.4


@pytest.fixture
def places(extractor, stereo):
    """Three places of three overlapping photographs, whose names do not tell the places."""
    Path("photos").mkdir()
    for place, image in enumerate(
        [stereo[0][150:, 250:], skimage.data.coffee()[100:, 150:], skimage.data.astronaut()]
    ):
        for view in range(3):
            Image.fromarray(image[:150, 20 * view : 20 * view + 200]).save(
                f"photos/{3 * view + place}.png"
            )
    detect_collection(extractor, "photos", "f.h5", top_k=200)
    return {(f"{a}.png", f"{b}.png") for b in range(9) for a in range(b % 3, b, 3)}


@pytest.mark.filterwarnings("ignore:no verified pair")
def test_neighbours_are_the_images_of_the_same_place(places, extractor, monkeypatch, capsys):
    assert "3 groups of 3, 3, 3" in two_ranks(
        "-m", "boness_st", "match", "f.h5", "--neighbours", 2, "-o", "two.h5"
    )
    monkeypatch.setattr(retrieval, "BLOCK", 4)
    assert run(main, "match", "f.h5", "--neighbours", 2, "-o", "m.h5") == 0
    assert "9 pairs matched; 9 verified" in capsys.readouterr().out
    assert pairs_of("m.h5").keys() == pairs_of("two.h5").keys() == places

    match_collection("f.h5", "next.h5", neighbours=2, following=1)
    assert pairs_of("next.h5").keys() == places | {(f"{n}.png", f"{n + 1}.png") for n in range(8)}
    detect_collection(extractor, {"query.png": "photos/4.png"}, "q.h5", top_k=200)
    assert (
        "1 of 1 queries"
        in match_collection("q.h5", "map.h5", map_features="f.h5", neighbours=3).summary
    )
    assert pairs_of("map.h5").keys() == {("query.png", f"{n}.png") for n in (1, 4, 7)}


@pytest.mark.filterwarnings("ignore:no verified pair")
def test_a_stopped_run_keeps_its_shortlist(places, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(AttributeError):
        patch.delattr(Matcher, "match")
        match_collection("f.h5", "m.h5", neighbours=2)
    monkeypatch.delattr(retrieval, "vlad")
    match_collection("f.h5", "m.h5", neighbours=2)
    assert pairs_of("m.h5").keys() == places


@pytest.mark.filterwarnings("ignore:no verified pair")
def test_neighbours_encode_each_image_once(places, monkeypatch):
    monkeypatch.setattr(retrieval, "signature", spy := Mock(wraps=retrieval.signature))
    match_collection("f.h5", "m.h5", neighbours=2)
    assert spy.call_count == 9


@pytest.mark.filterwarnings("ignore:no verified pair")
def test_vlad_alone_finds_the_images_of_the_same_place(places, monkeypatch):
    monkeypatch.setattr(retrieval, "WORDS", 16)  # these few keypoints cannot train more
    monkeypatch.setattr(retrieval, "MIN_CANDIDATES", 1)
    monkeypatch.setattr(retrieval, "CANDIDATES_PER_RESULT", 1)
    match_collection("f.h5", "m.h5", neighbours=2)
    assert pairs_of("m.h5").keys() == places


def test_top_k_takes_the_best_of_another_tools_file(extractor, photos):
    """That tool lists keypoints from the top down."""
    with h5py.File("f.h5", "w") as file:
        for name in ("a.png", "b.png"):
            found, descriptors = extractor.detect_and_describe(photos / name, top_k=300)
            order = found.keypoints[:, 1].argsort()
            file[f"{name}/keypoints"], file[f"{name}/scores"] = (
                found.keypoints[order],
                found.scores[order],
            )
            file[f"{name}/descriptors"] = descriptors[order].T
    match_collection("f.h5", "m.h5", top_k=100)
    partners = pairs_of("m.h5")["a.png", "b.png"]
    with h5py.File("f.h5") as file:
        scores, first, second = (
            file[key][()] for key in ("a.png/scores", "a.png/keypoints", "b.png/keypoints")
        )
    assert (partners >= 0).sum() > 60
    assert scores[partners >= 0].min() >= np.sort(scores)[-100]
    assert np.median((first - second[partners])[partners >= 0], 0) == pytest.approx(
        [12, 0], abs=0.1
    )


def test_masks_may_be_named_by_the_images_stem(detector, photos):
    Path("masks").mkdir()
    Image.fromarray(np.tile(np.arange(200) < 60, (150, 1))).save("masks/a.png")
    Image.open(photos / "a.png").save("a.jpg")
    detect_collection(detector, "a.jpg", "f.npz", mask="masks")
    with np.load("f.npz") as file:
        assert 50 < file["keypoints"][:, 0].max() <= 59.5


@pytest.mark.parametrize(
    ("name", "codec"), [("clip.mp4", "mp4v"), ("clip.avi", "MJPG"), ("clip.mkv", "MJPG")]
)
def test_a_video_gets_the_command_that_extracts_its_frames(photo, capsys, name, codec):
    writer = cv2.VideoWriter(name, cv2.VideoWriter.fourcc(*codec), 5, (160, 120))
    writer.write(photo[:120, :160].copy())
    writer.release()
    Path("videos").mkdir()
    shutil.copy(name, "videos")
    shutil.copy(name, "renamed.jpg")
    for source in (name, "videos", "renamed.jpg"):
        assert run(main, "detect", source) == 1
        assert "ffmpeg -i" in capsys.readouterr().err


def test_tiles_that_match_their_neighbours_give_no_verified_pair(data, extractor, tmp_path):
    """The fountain's first and last views are 108° apart, and its wall repeats."""
    images = {
        n: data / f"pairs/strecha/fountain-P11/{n}" for n in ("0000.jpg", "0001.jpg", "0010.jpg")
    }
    detect_collection(extractor, images, tmp_path / "f.h5", top_k=4096)
    with pytest.warns(UserWarning, match="0010.jpg is apart"):
        count = match_collection(tmp_path / "f.h5", tmp_path / "m.h5")
    assert count.summary.startswith("1 verified")
