"""Matching a collection: runs that resume, hloc's matches, and COLMAP's database."""

import shutil
import sqlite3
import sys
from contextlib import closing

import h5py
import numpy as np
import pycolmap
import pytest
import skimage.data
from PIL import Image

from boness_st import Extractor
from boness_st.cli.main import main
from boness_st.collection import detect_collection, match_collection, name_images, open_features
from boness_st.collection.matcher import Matcher
from helpers import Thumbnail, encode, kill_when, python, run, two_ranks


@pytest.fixture
def features(extractor, photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    detect_collection(extractor, name_images([photos]), "f.h5", top_k=300)
    return "f.h5"


@pytest.fixture
def matched(monkeypatch):
    """The pairs that were really matched."""
    pairs, real = [], Matcher.match
    monkeypatch.setattr(Matcher, "match", lambda *given: pairs.append(given[1:3]) or real(*given))
    return pairs


def everything(path):
    if str(path).endswith(".db"):
        with closing(sqlite3.connect(path)) as database:
            return list(database.iterdump())
    with h5py.File(path) as file:
        pairs = (f"{first}/{second}" for first in file for second in file[first])
        return {key: file[key]["matches0"][()].tolist() for key in pairs}


def test_hlocs_matches(extractor, features, photos, tmp_path):
    Image.new("L", (30, 20)).save(photos / "blank.png")
    detect_collection(extractor, name_images([photos]), features, top_k=300)
    pairs = (
        "\ufeff# a comment\r\ne.png\tmore/f.png\r\n\r\nmore\\f.png e.png\r\nblank.png a.png # none"
    )
    (tmp_path / "pairs.txt").write_bytes(f"{pairs}\nb.png b.png".encode())
    command = "match", features, "--pairs", "pairs.txt", "-o"
    assert run(main, *command, "m.h5") == 0
    with h5py.File("m.h5") as file, open_features(features) as found:
        assert set(file) == {"e.png", "blank.png", "b.png"}
        assert file["blank.png/a.png/matches0"].shape == (0,)
        assert file["b.png/b.png/matches0"][()].tolist() == list(range(300))
        partners, scores = (
            file[f"e.png/more-f.png/{key}"][()] for key in ("matches0", "matching_scores0")
        )
        shifts = found.read("e.png")["keypoints"] - found.read("more/f.png")["keypoints"][partners]
    assert (partners >= 0).sum() > 200
    assert (np.abs(shifts[partners >= 0] - [12, 0]).max(1) < 0.5).mean() > 0.95
    assert np.array_equal(scores > 0, partners >= 0)
    assert run(main, *command, features, "--overwrite") == 1
    (tmp_path / "pairs.txt").write_text("a.png b.png\na.png z.png\n")
    with pytest.raises(ValueError, match=r"line 2.*z\.png"):
        match_collection(features, "n.h5", pairs="pairs.txt")


def test_colmap_gets_its_own_pixel_centres_and_no_unrelated_pair(photos, tmp_path):
    spot = np.zeros((60, 90), np.uint8)
    spot[13, 71] = 255
    (photos / "turned spot.jpg").write_bytes(encode(spot, "JPEG", 6, quality=100))
    Image.fromarray(skimage.data.coffee()).save(photos / "other.png")
    extractor = Extractor(Thumbnail(), device="cpu", keep_corners=True)
    detect_collection(extractor, name_images([photos]), tmp_path / "f.h5")
    assert run(main, "match", tmp_path / "f.h5", "--images", photos, "-o", tmp_path / "c.db") == 0
    with pycolmap.Database.open(tmp_path / "c.db") as database:
        images = {image.name: image for image in database.read_all_images()}
        turned, a, b, other = (
            images[n] for n in ("turned spot.jpg", "a.png", "b.png", "other.png")
        )
        assert database.read_camera(turned.camera_id).width == 90
        assert database.read_keypoints(turned.image_id)[0, :2] == pytest.approx(
            [71.5, 13.5], abs=0.05
        )
        first, second = database.read_two_view_geometry(a.image_id, b.image_id).inlier_matches.T
        shifts = (
            database.read_keypoints(a.image_id)[first] - database.read_keypoints(b.image_id)[second]
        )
        for image in images.values():
            if image is not other:
                assert not len(
                    database.read_two_view_geometry(image.image_id, other.image_id).inlier_matches
                )
    assert len(shifts) > 200
    assert np.median(shifts[:, :2], 0) == pytest.approx([12, 0], abs=0.01)


@pytest.mark.parametrize("output", ["m.h5", "m.db"])
def test_a_killed_run_and_two_processes_give_an_unbroken_runs_file(
    extractor, features, photos, tmp_path, matched, output
):
    for number in range(6):
        shutil.copy(photos / f"{'abc'[number % 3]}.png", photos / f"{number}.png")
    detect_collection(extractor, name_images([photos]), features, top_k=300)
    command = [
        "match",
        features,
        "--device",
        "cpu",
        *["--images", photos] * (output == "m.db"),
        "-o",
    ]
    assert run(main, *command, f"unbroken-{output}") == 0

    def finished():
        return len(list(tmp_path.glob(f"{output}.partial/[!.]*")))

    kill_when(lambda: finished() >= 3, "-m", "boness_st", *command, output)
    count = finished()
    matched.clear()
    assert run(main, *command, output, "--ratio", 0.8) == 1
    assert run(main, *command, output) == 0
    assert len(matched) == 66 - count
    assert everything(output) == everything(f"unbroken-{output}")
    if output == "m.h5":
        assert "66 pairs" in two_ranks("-m", "boness_st", *command, "two.h5")
        assert everything("two.h5") == everything(output)
    assert not list(tmp_path.glob("*.partial")) + list(tmp_path.glob(".*"))


@pytest.mark.parametrize("output", ["m.h5", "m.db"])
def test_new_images_add_only_their_pairs(extractor, features, photos, matched, capsys, output):
    command = ["match", features, "-o", output]
    command += ["--images", photos, "--camera-mode", "single"] * (output == "m.db")
    assert run(main, *command) == run(main, *command) == 0
    shutil.copy(photos / "c.png", photos / "0.png")
    detect_collection(extractor, name_images([photos]), features, top_k=300)
    assert run(main, *command) == 0
    assert len(matched) == len(set(matched)) == 21
    if output == "m.db":
        with pycolmap.Database.open(output) as database:
            assert (database.num_cameras(), database.num_verified_image_pairs()) == (1, 21)
    before = everything(output)
    assert run(main, *command, "--no-filter") == 1
    assert "filter was True" in capsys.readouterr().err
    detect_collection(extractor, name_images([photos]), features, top_k=99, overwrite=True)
    assert run(main, *command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert everything(output) == before
    assert run(main, *command, "--overwrite") == 0


def test_each_frame_with_its_next_few(extractor, photos, tmp_path):
    frames = {f"frame{n}.png": photos / f"{name}.png" for n, name in enumerate("abcd", 8)}
    detect_collection(extractor, frames, tmp_path / "f.npz", top_k=50)
    assert run(main, "match", tmp_path / "f.npz", "--next", 2, "-o", tmp_path / "m.h5") == 0
    expected = [(8, 9), (8, 10), (9, 10), (9, 11), (10, 11)]
    assert set(everything(tmp_path / "m.h5")) == {f"frame{a}.png/frame{b}.png" for a, b in expected}


def test_queries_against_a_map_of_the_same_descriptor(extractor, features, photos):
    query = {"query.png": photos / "c.png"}
    detect_collection(extractor, query, "q.h5", top_k=300)
    assert run(main, "match", "q.h5", "--map", features, "-o", "m.h5") == 0
    assert len(everything("m.h5")) == 6
    assert everything("m.h5")["query.png/c.png"] == list(range(300))
    other = Extractor("compact", device="cpu")
    other.descriptor.network.output.bias.data += 0.01
    detect_collection(other, query, "other.h5")
    with pytest.raises(ValueError, match="different descriptor weights"):
        match_collection("other.h5", "n.h5", map_features=features)
    with pytest.raises(ValueError, match="descriptor was"):
        detect_collection(other, query, "q.h5", top_k=300)


def test_matching_flags_are_honoured(stereo, extractor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, image in zip("ab", stereo, strict=False):
        Image.fromarray(image[100:400]).save(f"{name}.png")
    detect_collection(extractor, name_images(["."]), "f.h5", top_k=600)

    def partners(*flags):
        assert run(main, "match", "f.h5", "-o", "m.h5", "--overwrite", *flags) == 0
        return np.array(everything("m.h5")["a.png/b.png"])

    count = (partners() >= 0).sum()
    assert 20 < (partners("--model", "homography") >= 0).sum() < 0.7 * count
    assert 20 < (partners("--threshold", 0.1) >= 0).sum() < 0.7 * count
    assert (
        partners("--model", "essential", "--intrinsics", 995, 995, 330, 155) >= 0
    ).sum() > 0.8 * count
    few = partners("--top-k", 200)
    assert len(few) == 600
    assert 100 < max(few.max(), np.flatnonzero(few >= 0).max()) < 200


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--weights refined", "--weights"),
        ("--descriptor=disk", "--descriptor"),
        ("--max-size 99", "--max-size"),
        ("--picture p.png", "--picture"),
        ("--align", "align"),
        ("--model essential", "--intrinsics"),
        ("--model essential --intrinsics 1 1 0.5 0.5", "normalised"),
        ("--camera-model OPENCV", "for a .db"),
        ("--next 2 --map f.h5", "--next"),
    ],
)
def test_other_flags_are_refused_by_name(features, capsys, flags, cause):
    assert run(main, "match", features, "-o", "m.h5", *flags.split()) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "model", "params"),
    [
        ("--intrinsics 210 220 99.5 74.5", "PINHOLE", [210, 220, 100, 75]),
        (
            "--camera-model radial --camera-params 210,100,75,-0.01,0",
            "RADIAL",
            [210, 100, 75, -0.01, 0],
        ),
    ],
)
def test_a_known_calibration(features, photos, capsys, flags, model, params):
    command = "match", features, "--images", photos, "--next", 1, "-o"
    assert run(main, *command, "m.db", *flags.split()) == 0
    with pycolmap.Database.open("m.db") as database:
        for camera in database.read_all_cameras():
            assert (camera.model_name, camera.params.tolist()) == (model, params)
            assert camera.has_prior_focal_length
    assert run(main, *command, "n.db", "--camera-model", model, "--camera-params", "1,2") == 1
    assert "cx, cy" in capsys.readouterr().err


def test_a_database_that_colmap_made_is_filled(features, photos, capsys):
    options = pycolmap.ImageReaderOptions(camera_model="PINHOLE", camera_params="201,202,100,75")
    pycolmap.Database.open("bare.db").close()
    pycolmap.import_images("bare.db", photos, options=options)
    pycolmap.extract_features("sift.db", photos, reader_options=options, device="cpu")
    assert run(main, "match", features, "-o", "bare.db", "--camera-model", "OPENCV") == 1
    assert run(main, "match", features, "-o", "sift.db") == 1
    assert "--keep-cameras" in capsys.readouterr().err
    for path, flags in (("bare.db", []), ("sift.db", ["--overwrite", "--keep-cameras"])):
        assert run(main, "match", features, "-o", path, *flags) == 0
        with pycolmap.Database.open(path) as database:
            assert {camera.params[1] for camera in database.read_all_cameras()} == {202}
            assert (database.num_keypoints(), database.num_descriptors()) == (6 * 300, 0)
            assert database.num_verified_image_pairs() == 15


@pytest.mark.parametrize("output", ["m.h5", "m.db"])
def test_a_foreign_file_is_left_alone(features, photos, tmp_path, output):
    (tmp_path / output).write_text("mine, and long enough to be looked into")
    assert run(main, "match", features, "--images", photos, "-o", output) == 1
    assert (tmp_path / output).read_text().startswith("mine")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_is_named_and_loses_nothing(features, tmp_path):
    """Each output is begun, and then has too little room to grow."""
    script = """
import contextlib, io, pathlib, resource
from boness_st.cli.main import main
described = "--descriptor compact --top-k 50 --root photos -o"
detecting = f"detect photos/more {described}", f"detect photos {described}"
runs = dict.fromkeys(["g.h5", "g.npz", "g.csv"], detecting)
runs["m.h5"] = "match f.h5 --next 1 -o", "match f.h5 -o"
runs["m.db"] = "match f.h5 --images photos --next 1 -o", "match f.h5 --images photos -o"
for name, commands in runs.items():
    begin, grow = ([*command.split(), name] for command in commands)
    assert main(begin) == 0
    before, said = pathlib.Path(name).read_bytes(), io.StringIO()
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 9000, -1))
    with contextlib.redirect_stderr(said):
        assert main(grow) == 1, name
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    assert "the disk is full" in said.getvalue(), said.getvalue()
    assert pathlib.Path(name).read_bytes() == before
    assert main(grow) == 0
"""
    python("-c", script)
    assert not list(tmp_path.glob(".*"))
