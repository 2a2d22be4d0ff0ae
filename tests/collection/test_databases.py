"""Users' own COLMAP databases come to no harm. COLMAP made the files in `colmap/`."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap
import pytest
from PIL import Image

from boness_st.cli.main import main
from boness_st.collection import detect_collection, match_collection
from boness_st.collection.colmap import verification
from boness_st.collection.matcher import Matcher
from helpers import run

MADE_BY_COLMAP = Path(__file__).with_name("colmap")
PHOTOS = Path(__file__).parents[1] / "released/0.2.0/photos"
"""Each is a crop 16 px to the right of the last. COLMAP's databases have the first two."""


@pytest.fixture
def command(extractor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    detect_collection(extractor, shutil.copytree(PHOTOS, "photos"), "f.h5", top_k=100)
    return "match", "f.h5", "--images", "photos", "-o", "m.db"


def ask(query, path="m.db"):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(query).fetchall()


def layout(path):
    tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'boness_st%'"
    columns = {
        name: [row[1] for row in ask(f"PRAGMA table_info({name})", path)]
        for (name,) in ask(tables, path)
    }
    return ask("PRAGMA user_version", path), columns


def assert_three_true_pairs(path="m.db"):
    with closing(sqlite3.connect(shutil.copy(path, "migrated.db"))) as copy:
        copy.execute("DROP TABLE pose_priors")  # pycolmap 4.2 cannot migrate 3.10's
    with pycolmap.Database.open("migrated.db") as database:
        assert database.num_verified_image_pairs() == 3
        a, c = (database.read_image_with_name(name).image_id for name in ("a.png", "c.png"))
        geometry = database.read_two_view_geometry(a, c)
        first, second = geometry.inlier_matches.T
        shifts = database.read_keypoints(a)[first, :2] - database.read_keypoints(c)[second, :2]
    assert np.median(shifts, 0) == pytest.approx([32, 0], abs=0.1)
    assert geometry.H @ [64, 48, 1] / (geometry.H[2] @ [64, 48, 1]) == pytest.approx(
        [32, 48, 1], abs=1
    )


@pytest.mark.parametrize("version", ["3.10", "3.11", "3.13", "4.2"])
def test_a_database_keeps_the_version_that_made_it(command, version):
    shutil.copy(MADE_BY_COLMAP / f"{version}.db", "m.db")
    before = layout("m.db")
    assert run(main, *command, "--camera-mode", "single") == 0
    assert layout("m.db") == before
    assert ask("SELECT camera_id FROM images") == [(1,)] * 3
    if "frames" in before[1]:
        assert ask("SELECT data_id, rig_id FROM frame_data JOIN frames USING (frame_id)") == [
            (1, 1),
            (2, 1),
            (3, 1),
        ]
    assert_three_true_pairs()


def test_a_new_database_is_as_colmap_3_13_makes_it(command):
    assert run(main, *command) == 0
    (version, ours), (theirs_version, theirs) = (
        layout("m.db"),
        layout(shutil.copy(MADE_BY_COLMAP / "3.13.db", "theirs.db")),
    )
    assert version == theirs_version
    assert ours["two_view_geometries"][-2:] == ["camera1", "camera2"]  # as 4.2 has them
    del ours["two_view_geometries"][-2:]
    assert ours.items() <= theirs.items()
    assert_three_true_pairs()


def test_an_unknown_schema_is_refused_before_any_work(command, capsys, monkeypatch):
    shutil.copy(MADE_BY_COLMAP / "3.10.db", "m.db")
    ask("ALTER TABLE two_view_geometries RENAME TO inlier_matches")
    monkeypatch.delattr(Matcher, "match")
    assert run(main, *command) == 1
    assert "choose a new output" in capsys.readouterr().err


HOLD = """
import sqlite3, sys
database = sqlite3.connect("m.db")
database.execute("UPDATE images SET name = 'old ' || name")
database.commit()
print("open", flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("deleted", [False, True])
def test_an_open_database_is_refused_and_a_stale_log_is_not_replayed(command, capsys, deleted):
    shutil.copy(MADE_BY_COLMAP / "4.2.db", "m.db")
    with subprocess.Popen(
        [sys.executable, "-c", HOLD], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        assert run(main, *command, "--overwrite") == 1
        assert "open in another program" in capsys.readouterr().err
        other.kill()
    assert Path("m.db-wal").stat().st_size
    if deleted:
        os.remove("m.db")
    assert run(main, *command, "--overwrite") == 0
    assert ask("SELECT name FROM images") == [("a.png",), ("b.png",), ("c.png",)]
    assert_three_true_pairs()


@pytest.mark.parametrize(
    ("name", "size", "flags", "cause"),
    [
        ("d.avif", (128, 96), "", "COLMAP cannot read d.avif"),
        ("d.png", (96, 128), "--camera-mode single", "d.png is 96x128"),
        ("d.png", (96, 128), "--intrinsics 99 99 64 48", "d.png is 96x128"),
        ("d.png", (128, 96), "--camera-model OPENCV_FISHEYE", "without a focal length"),
    ],
)
def test_what_colmap_cannot_use_fails_before_the_matching(
    command, extractor, capsys, monkeypatch, name, size, flags, cause
):
    Image.open("photos/a.png").resize(size).save(f"photos/{name}")
    detect_collection(extractor, "photos", "f.h5", top_k=100)
    monkeypatch.delattr(Matcher, "match")
    assert run(main, *command, *flags.split()) == 1
    assert cause in capsys.readouterr().err


def test_other_camera_options_keep_the_finished_matches(command, monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("boness_st.collection.colmap.database.ColmapDatabase.write", stop)
        assert run(main, *command, "--camera-mode", "per_image") == 130
    monkeypatch.delattr(Matcher, "match")
    assert run(main, *command, "--intrinsics", 150, 150, 64, 48) == 0
    assert ask("SELECT COUNT(*) FROM cameras") == [(1,)]
    with pytest.warns(UserWarning, match="keep their cameras"):
        match_collection("f.h5", "m.db", camera_model="RADIAL")
    assert_three_true_pairs()


@pytest.mark.parametrize("flags", ["", "--intrinsics 150 150 64 48", "--camera-mode per_folder"])
def test_one_camera_stays_one_over_three_runs_and_gps_is_kept(
    extractor, tmp_path, monkeypatch, flags
):
    monkeypatch.chdir(tmp_path)
    exif = Image.Exif()
    exif.update({0x010F: "Maker", 0x0110: "Model"})
    exif.get_ifd(0x8769).update({0x920A: 5.0, 0xA405: 35})
    exif.get_ifd(0x8825).update(
        {1: "N", 2: (48.0, 30.0, 0.0), 3: "E", 4: (9.0, 0.0, 0.0), 5: b"\0", 6: 300.0}
    )
    Path("photos").mkdir()
    for number, name in enumerate("abca"):
        Image.open(PHOTOS / f"{name}.png").save(f"photos/{number}.jpg", exif=exif)
        detect_collection(extractor, "photos", "f.h5", top_k=100)
        if number:
            assert (
                run(main, "match", "f.h5", "--images", "photos", "-o", "m.db", *flags.split()) == 0
            )
    with pycolmap.Database.open("m.db") as database:
        assert (database.num_images(), database.num_cameras(), database.num_rigs()) == (4, 1, 1)
        positions = [prior.position for prior in database.read_all_pose_priors()]
    np.testing.assert_allclose(positions, [[48.5, 9, 300]] * 4)


def test_verification_knows_the_cameras_apart_and_its_estimates_are_stored(command, monkeypatch):
    real, seen = pycolmap.estimate_two_view_geometry, []
    estimates = hasattr(pycolmap.TwoViewGeometry, "camera1")

    def estimate(camera0, points0, camera1, *others):
        seen.append({camera0.camera_id, camera1.camera_id})
        geometry = real(camera0, points0, camera1, *others)
        if estimates:
            geometry.camera1 = pycolmap.Camera(
                model="SIMPLE_PINHOLE", width=128, height=96, params=[321, 64, 48]
            )
        return geometry

    monkeypatch.setattr(pycolmap, "estimate_two_view_geometry", estimate)
    assert run(main, *command, "--camera-mode", "per_image") == 0
    assert sorted(map(sorted, seen)) == [[1, 2], [1, 3], [2, 3]]
    if estimates:
        with pycolmap.Database.open("m.db") as database:
            assert database.read_two_view_geometry(1, 2).camera1.focal_length == 321


def test_queries_get_the_maps_calibrated_camera_or_a_warning(command, extractor, capsys):
    assert run(main, *command, "--intrinsics", 150, 150, 64, 48) == 0
    shutil.copy("photos/b.png", "photos/same.png")
    Image.open("photos/b.png").crop((0, 0, 120, 90)).save("photos/smaller.png")
    queries = {name: f"photos/{name}" for name in ("same.png", "smaller.png")}
    detect_collection(extractor, queries, "q.h5", top_k=100)
    with pytest.warns(UserWarning, match="smaller.png, fit no calibrated camera"):
        count = match_collection("q.h5", "m.db", map_features="f.h5", images="photos")
    assert (count, count.summary) == (6, "6 verified, for 2 of 2 queries")
    assert ask("SELECT camera_id FROM images WHERE name LIKE 's%' ORDER BY name") == [(1,), (2,)]


@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_a_link_stays_and_a_killed_runs_draft_goes(command):
    Path("elsewhere").mkdir()
    Path("m.db").symlink_to("elsewhere/real.db")
    for suffix in ("", "-wal"):
        Path(f"elsewhere/.real.draft.db{suffix}").write_text("half")
    assert run(main, *command) == 0
    assert Path("m.db").is_symlink()
    assert os.listdir("elsewhere") == ["real.db"]


def test_a_pair_that_is_mostly_one_wall_is_not_stored_as_planar():
    """COLMAP's global mapper would take one of the wall's two poses, and ignore the rest."""
    camera = pycolmap.Camera(model="PINHOLE", width=640, height=480, params=[500, 500, 320, 240])
    camera.has_prior_focal_length = True
    points = np.random.default_rng(0).uniform([-1, -1, 5], [1, 1, 5], (200, 3))
    points[:20, 2] = np.linspace(2.5, 3.5, 20)
    first, second = (
        verification.Image(number, camera, camera.img_from_cam(points + shift))
        for number, shift in enumerate([[0, 0, 0], [0.5, 0, 0]], 1)
    )
    same = np.arange(200, dtype=np.uint32).repeat(2).reshape(-1, 2)
    (row,) = verification.verified_rows(iter([verification.Pair(first, second, same)]))
    assert (row["config"], row["rows"]) == (pycolmap.TwoViewGeometryConfiguration.CALIBRATED, 200)


@pytest.mark.parametrize("model", ["EQUIRECTANGULAR", "SIMPLE_DIVISION"])
def test_our_own_database_grows_with_any_camera_model(extractor, command, model):
    if not hasattr(pycolmap.CameraModelId, model):
        pytest.skip("needs a newer pycolmap")
    detect_collection(extractor, ["photos/a.png", "photos/b.png"], "two.h5", top_k=100)
    for features in ("two.h5", "f.h5"):
        match_collection(features, "m.db", images="photos", camera_model=model)
    with closing(sqlite3.connect("m.db")) as database:
        assert database.execute("SELECT COUNT(*) FROM images").fetchone() == (3,)


def test_each_folder_has_its_camera_also_after_a_sub_folder(extractor, command):
    Path("cam/2019").mkdir(parents=True)
    for old, new in (("a", "1"), ("b", "2019/1"), ("c", "3")):
        shutil.copy(f"photos/{old}.png", f"cam/{new}.png")
    detect_collection(extractor, "cam", "cam.h5", top_k=100)
    match_collection("cam.h5", "m.db", images="cam", camera_mode="per_folder")
    with closing(sqlite3.connect("m.db")) as database:
        cameras = dict(database.execute("SELECT name, camera_id FROM images"))
    assert cameras["1.png"] == cameras["3.png"] != cameras["2019/1.png"]


def test_a_flat_scene_is_stored_as_planar_so_that_it_calibrates_no_camera():
    camera = pycolmap.Camera(model="SIMPLE_PINHOLE", width=640, height=480, params=[700, 320, 240])
    points = np.random.default_rng(0).uniform([-1, -1, 5], [1, 1, 5], (200, 3))
    first, second = (
        verification.Image(number, camera, camera.img_from_cam(points + shift))
        for number, shift in enumerate([[0, 0, 0], [0.5, 0, 0.3]], 1)
    )
    same = np.arange(200, dtype=np.uint32).repeat(2).reshape(-1, 2)
    (row,) = verification.verified_rows(iter([verification.Pair(first, second, same)]))
    assert row["config"] == pycolmap.TwoViewGeometryConfiguration.PLANAR_OR_PANORAMIC
