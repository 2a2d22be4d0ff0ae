"""Feature files, and runs that resume."""

import csv
import shutil

import h5py
import numpy as np
import pytest
from PIL import Image

from boness_st import Extractor
from boness_st.cli.main import main
from boness_st.collection import detect_collection, name_images, open_features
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
        expected = found.numpy() | {"descriptors": descriptors.numpy()}
        del expected["scales"], expected["angles"]  # stored only under their options
        for key, value in expected.items():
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
