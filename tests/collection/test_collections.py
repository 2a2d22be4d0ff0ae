"""Feature files, runs that resume, and matches for hloc and COLMAP."""

import csv
import shutil

import h5py
import numpy as np
import pycolmap
import pytest
from PIL import Image

from boness_st import Extractor
from boness_st.cli.main import main
from boness_st.collection import detect_collection, match_collection, name_images, open_features
from helpers import Thumbnail, encode, kill_when, run, two_ranks

SUFFIXES = [".h5", ".npz", ".csv"]


@pytest.fixture(scope="module")
def extractor():
    return Extractor(Thumbnail(), device="cpu")


def everything(path):
    with open_features(path) as file:
        return {name: file.read(name) for name in sorted(file.sources)}


def assert_same_files(path, other):
    first, second = everything(path), everything(other)
    assert list(first) == list(second)
    for name, arrays in first.items():
        for key in ("keypoints", "errors"):
            np.testing.assert_allclose(arrays[key], second[name][key], atol=1e-4)


def test_hlocs_format(extractor, photos, tmp_path):
    detect_collection(extractor, name_images([photos]), tmp_path / "features.h5", top_k=50)
    expected = extractor.extract(photos / "more/f.png", top_k=50)
    with h5py.File(tmp_path / "features.h5") as file:
        group = file["more/f.png"]
        assert group["keypoints"].dtype == np.float32
        assert group["keypoints"].attrs["uncertainty"] == 1
        assert np.array_equal(group["keypoints"], expected["keypoints"][0])
        assert np.array_equal(group["descriptors"], expected["descriptors"][0].T)
        assert np.array_equal(group["scores"], group["keypoint_scores"])
        assert list(group["image_size"]) == [200, 150]
        assert all(np.asarray(item).dtype.kind in "fi" for item in group.values())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_grow_and_hold_exactly_what_was_found(extractor, photos, tmp_path, suffix):
    Image.new("L", (30, 20)).save(photos / "blank.png")
    shutil.copy(photos / "a.png", photos / "=é, b.png")
    output, images = tmp_path / f"out/features{suffix}", name_images([photos])
    detect_collection(extractor, name_images([photos / "b.png"]), output, top_k=20)
    assert detect_collection(extractor, images, output, top_k=20)[:3] == (7, 1, 0)
    assert detect_collection(extractor, images, output, top_k=20)[:3] == (0, 8, 0)
    assert everything(output).keys() == images.keys()
    for name, arrays in everything(output).items():
        found, descriptors = extractor.detect_and_describe(images[name], top_k=20)
        for key, value in (found.numpy() | {"descriptors": descriptors.numpy()}).items():
            assert np.array_equal(arrays[key], value), (name, key)
    assert not list(output.parent.glob("*.partial"))
    if suffix == ".csv":
        rows = csv.DictReader(output.read_text("utf-8").splitlines())
        assert "'=é, b.png" in {row["image"] for row in rows}  # text, and no formula


def test_a_bad_file_is_named_and_skipped(photos, tmp_path, capsys):
    (photos / "broken.jpg").write_bytes(b"\xff\xd8\xff")
    (photos / "notes.txt").write_text("no image")
    assert run(main, "detect", photos, "-o", tmp_path / "f.h5") == 1
    assert "skipped broken.jpg" in capsys.readouterr().err
    assert len(everything(tmp_path / "f.h5")) == 6


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_other_results_are_not_mixed_in(photos, tmp_path, capsys, suffix):
    output = tmp_path / f"f{suffix}"
    command = "detect", photos, "-o", output
    assert run(main, *command) == 0
    before = output.read_bytes()
    for flags, cause in (
        (["--top-k", 9], "top_k was 2048, not 9"),
        (["--weights", "paper"], "weights was"),
    ):
        assert run(main, *command, *flags) == 1
        assert cause in capsys.readouterr().err
    shutil.copy(photos / "b.png", photos / "a.png")
    assert run(main, *command) == 1
    assert "another image of this name" in capsys.readouterr().err
    assert output.read_bytes() == before
    assert run(main, *command, "--top-k", 9, "--overwrite") == 0
    assert {len(arrays["scores"]) for arrays in everything(output).values()} == {9}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_foreign_file_is_left_alone(photos, tmp_path, suffix):
    (tmp_path / f"f{suffix}").write_text("mine")
    assert run(main, "detect", photos, "-o", tmp_path / f"f{suffix}") == 1
    assert (tmp_path / f"f{suffix}").read_text() == "mine"


def test_a_killed_run_resumes_and_two_ranks_equal_one(photos, tmp_path, capsys):
    for number in range(60):
        shutil.copy(photos / f"{'abcde'[number % 5]}.png", photos / f"{number}.png")
    command = ["detect", photos, "--top-k", 30, "--device", "cpu", "-o"]
    assert run(main, *command, tmp_path / "unbroken.h5") == 0

    def finished():
        return len(list(tmp_path.glob("killed.h5.partial/[!.]*")))

    kill_when(lambda: finished() >= 3, "-m", "boness_st", *command, tmp_path / "killed.h5")
    count = finished()
    assert run(main, *command, tmp_path / "killed.h5", "--border", 9) == 1
    assert run(main, *command, tmp_path / "killed.h5") == 0
    assert f"{count} done before" in capsys.readouterr().out
    assert_same_files(tmp_path / "killed.h5", tmp_path / "unbroken.h5")

    assert "66 detected" in two_ranks("-m", "boness_st", *command, tmp_path / "ranks.h5")
    assert_same_files(tmp_path / "ranks.h5", tmp_path / "unbroken.h5")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_stop_while_the_file_is_written_loses_nothing(
    detector, photos, tmp_path, monkeypatch, suffix
):
    output, images = tmp_path / f"f{suffix}", name_images([photos])
    detect_collection(detector, dict(list(images.items())[:2]), output)

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("boness_st.collection.journal.Journal.read", stop)
        with pytest.raises(KeyboardInterrupt):
            detect_collection(detector, images, output)
    assert len(everything(output)) == 2
    assert detect_collection(detector, images, output)[:3] == (0, 6, 0)
    assert len(everything(output)) == 6


def test_colmaps_masks_are_in_the_stored_frame(detector, photo, tmp_path):
    (tmp_path / "masks").mkdir()
    (tmp_path / "a.png").write_bytes(encode(photo, "PNG", 6))
    Image.fromarray(np.tile(np.arange(203) < 60, (151, 1))).save(tmp_path / "masks/a.png.png")
    detect_collection(
        detector, name_images([tmp_path / "a.png"]), tmp_path / "f.npz", mask=tmp_path / "masks"
    )
    with np.load(tmp_path / "f.npz") as file:
        assert 50 < file["keypoints"][:, 0].max() <= 59.5


def test_hlocs_matches(extractor, photos, tmp_path):
    Image.new("L", (30, 20)).save(photos / "blank.png")
    detect_collection(extractor, name_images([photos]), tmp_path / "f.h5")
    pairs = (
        "\ufeff# a comment\r\ne.png\tmore/f.png\r\n\r\nmore\\f.png e.png\r\nblank.png a.png # none"
    )
    (tmp_path / "pairs.txt").write_bytes(pairs.encode())
    command = "match", tmp_path / "f.h5", "--pairs", tmp_path / "pairs.txt", "-o"
    assert run(main, *command, tmp_path / "m.h5") == 0
    features = everything(tmp_path / "f.h5")
    with h5py.File(tmp_path / "m.h5") as file:
        assert set(file) == {"e.png", "blank.png"}
        assert file["blank.png/a.png/matches0"].shape == (0,)
        partners, scores = (
            file[f"e.png/more-f.png/{key}"][()] for key in ("matches0", "matching_scores0")
        )
    shifts = features["e.png"]["keypoints"] - features["more/f.png"]["keypoints"][partners]
    assert (np.abs(shifts[partners >= 0] - [12, 0]).max(1) < 0.01).mean() > 0.95
    assert np.array_equal(scores > 0, partners >= 0)
    assert run(main, *command, tmp_path / "m.h5") == 1
    assert run(main, *command, tmp_path / "f.h5", "--overwrite") == 1
    (tmp_path / "pairs.txt").write_text("a.png b.png\na.png z.png\n")
    with pytest.raises(ValueError, match=r"line 2.*z\.png"):
        match_collection(tmp_path / "f.h5", tmp_path / "n.h5", pairs=tmp_path / "pairs.txt")


def test_colmap_gets_its_own_pixel_centres_in_the_stored_frame(extractor, photos, tmp_path):
    spot = np.zeros((60, 90), np.uint8)
    spot[13, 71] = 255
    (photos / "turned spot.jpg").write_bytes(encode(spot, "JPEG", 6, quality=100))
    Image.new("L", (30, 20)).save(photos / "blank.png")
    detect_collection(extractor, name_images([photos]), tmp_path / "f.h5")
    assert (
        run(main, "match", tmp_path / "f.h5", "--images", photos, "-o", tmp_path / "colmap.db") == 0
    )
    with pycolmap.Database.open(tmp_path / "colmap.db") as database:
        images = {image.name: image for image in database.read_all_images()}
        turned, a, b = (images[name] for name in ("turned spot.jpg", "a.png", "b.png"))
        assert database.read_camera(turned.camera_id).width == 90
        assert database.read_keypoints(turned.image_id)[0, :2] == pytest.approx(
            [71.5, 13.5], abs=0.05
        )
        first, second = database.read_two_view_geometry(a.image_id, b.image_id).inlier_matches.T
        shifts = (
            database.read_keypoints(a.image_id)[first] - database.read_keypoints(b.image_id)[second]
        )
    assert len(shifts) > 200
    assert np.median(shifts[:, :2], 0) == pytest.approx([12, 0], abs=0.01)
