"""`reconstruct` and `localize`, on views of a scene that is rendered with known poses."""

import re
import shutil
import sqlite3
import sys
from contextlib import closing
from itertools import combinations
from pathlib import Path

import cv2
import numpy as np
import pytest
import skimage.data
from PIL import ExifTags, Image, ImageOps

from boness_st import Extractor
from boness_st.cli.main import main
from boness_st.collection import localize, open_features, reconstruct
from boness_st.collection.colmap.verified import CameraLimits, contradicted, verified_pairs
from boness_st.collection.outputs import ModelFolder
from boness_st.evaluate.metrics import Pose, pose_errors
from boness_st.geometry.degeneracy import centred_camera
from helpers import run, two_ranks

pycolmap = pytest.importorskip("pycolmap")
SIZE, FOCAL = (400, 300), 416
"""That is 36 mm on a full frame."""
WALLS = [
    (skimage.data.astronaut(), [-4, -3, 8], [8, 0, 1], [0, 6, 0]),
    (skimage.data.coffee(), [-2.5, -1.6, 5], [2.4, 0, 1.2], [0, 1.8, 0]),
    (skimage.data.immunohistochemistry(), [0, 0, 5.5], [2, 0, -1.3], [0, 1.8, -0.4]),
]
"""Far to near: a picture, its corner, and its two sides."""


def pose_of(number):
    rotation = cv2.Rodrigues(np.array([0.04 * (number % 2), 0.09 * (number - 2), 0.02 * number]))[0]
    return rotation, -rotation @ [0.55 * (number - 2), 0.25 * (number % 2), 0.1 * number]


def render(number, focal=FOCAL):
    (rotation, translation), view = pose_of(number), np.zeros((600, 800, 3), np.uint8)
    for picture, corner, across, down in WALLS:
        plane = np.column_stack(
            [np.divide(across, picture.shape[1]), np.divide(down, len(picture)), corner]
        )
        warp = centred_camera((800, 600), 2 * focal) @ (
            rotation @ plane + np.outer(translation, [0, 0, 1])
        )
        cv2.warpPerspective(picture, warp, (800, 600), view, borderMode=cv2.BORDER_TRANSPARENT)
    return Image.fromarray(cv2.resize(view, SIZE, interpolation=cv2.INTER_AREA))


def worst_error(poses, turned=()):
    """Over all pairs, in degrees. `turned` images are upside down."""
    errors = []
    for a, b in combinations(poses, 2):
        truths = []
        for name in (a, b):
            turn = np.diag([-1, -1, 1] if name in turned else [1, 1, 1])
            truths.append(pycolmap.Rigid3d(turn @ np.column_stack(pose_of(int(name[0])))))
        found, true = poses[b] * poses[a].inverse(), truths[1] * truths[0].inverse()
        truth = Pose(true.rotation.matrix(), true.translation, None, None)
        errors += pose_errors(found.rotation.matrix(), found.translation, truth)
    return max(errors)


def poses_in(folder):
    return {x.name: x.cam_from_world() for x in pycolmap.Reconstruction(folder).images.values()}


@pytest.fixture
def views(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    for number in (0, 1, 3, 4):
        render(number).save(f"photos/{number}.png")
    return Path("photos")


def test_a_folder_gives_a_model_that_grows_and_localises(views, capsys):
    render(3).rotate(180).save(views / "3.png")
    (views / "broken.jpg").write_text("no image")
    assert run(main, "reconstruct", views, "-o", "photos/out", "--top-k", 1024) == 0
    printed = capsys.readouterr()
    assert (
        "4 of 5 images" in printed.out and "left out broken.jpg: it cannot be read" in printed.out
    )
    assert worst_error(poses := poses_in("photos/out/model"), ["3.png"]) < 1
    assert pycolmap.Reconstruction("photos/out/model").num_cameras() == 1
    assert np.asarray(Image.open("photos/out/model.png")).std() > 5
    for image in pycolmap.Reconstruction("photos/out/sparse/0").images.values():
        assert image.camera.model.name == "PINHOLE"
        assert Image.open(f"photos/out/images/{image.name}").width == image.camera.width

    Path("new").mkdir()
    render(2).save("new/2.png")
    ImageOps.mirror(render(2)).save("new/mirrored.png")
    Image.fromarray(skimage.data.chelsea()).save("new/0.png")  # a name that the model has too
    assert run(main, "localize", "photos/out", "new") == 0
    assert "0.png has no pose: only 0" in capsys.readouterr().out
    name, w, x, y, z, *translation = Path("poses.txt").read_text().split()
    pose = pycolmap.Rigid3d(pycolmap.Rotation3d(np.float64([x, y, z, w])), np.float64(translation))
    assert worst_error(poses | {name: pose}, ["3.png"]) < 1.5
    with pytest.raises(FileExistsError, match="something else"):
        localize("photos/out", "new", "new/0.png")

    shutil.copy("new/2.png", views)
    assert len(reconstruct(views, "photos/out").registered) == 5
    with open_features("photos/out/features.h5") as features:
        assert len(features.keypoints("2.png")) == 1024


@pytest.mark.parametrize("with_exif", [True, False])
def test_two_lenses_get_cameras_of_their_own(views, with_exif):
    for number, millimetres in enumerate([36, 54, 36, 54, 36]):
        exif = Image.Exif()
        if with_exif:
            exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = millimetres
        (views / f"{number}.png").unlink(missing_ok=True)
        render(number, FOCAL * millimetres / 36).save(
            views / f"{number}.jpg", quality=97, exif=exif
        )
    reconstruct(views, "out", extractor=Extractor("invariant", top_k=1024))
    assert pycolmap.Reconstruction("out/model").num_cameras() == (2 if with_exif else 5)
    assert worst_error(poses_in("out/model")) < (1 if with_exif else 3)


def test_it_tries_other_features_and_a_kill_at_the_end_loses_nothing(views, monkeypatch):
    ladder = {"descriptor": "invariant", "top_k": 12}, {"descriptor": "compact", "top_k": 700}
    monkeypatch.setattr(sys.modules[reconstruct.__module__], "FEATURE_LADDER", ladder)
    moves = []

    def killed_after_two(*paths):
        if len(moves) == 2:
            raise KeyboardInterrupt
        moves.append(Path(paths[0]).replace(paths[1]))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(shutil, "move", killed_after_two)
        reconstruct(views, "out")
    assert len(reconstruct(views, "out").registered) == 4
    with open_features("out/features.h5") as features:
        assert features.read("0.png")["descriptors"].shape == (700, 128)
    assert not list(Path("out").glob(".*"))


def test_two_processes_map_a_video(views):
    video = cv2.VideoWriter("walk.avi", cv2.VideoWriter.fourcc(*"MJPG"), 6, SIZE)
    for number in np.arange(8) / 2:
        video.write(np.asarray(render(number))[..., ::-1].copy())
    video.release()
    printed = two_ranks("-m", "boness_st", "reconstruct", "walk.avi", "-o", "out", "--top-k", 700)
    assert printed.count("4 of 4 images registered") == 1
    assert sorted(poses_in("out/model")) == [f"{number:06}.jpg" for number in (0, 2, 4, 6)]


def test_what_stops_it_is_named_before_any_work(views, monkeypatch):
    shutil.copytree(views, "project/images")
    for source, cause in (("project/images", "would replace"), (views, "not ours")):
        with pytest.raises((ValueError, FileExistsError), match=cause):
            reconstruct(source, "project", overwrite=True)
    assert len(list(Path("project").rglob("*"))) == 5
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    with pytest.raises(ImportError, match="extra 'colmap'"):
        reconstruct(views, "out")
    assert not ModelFolder(Path("out")).path.exists()


def test_a_model_with_a_turned_camera_contradicts_that_cameras_pairs(views, capfd):
    summary = reconstruct(views, "out", extractor=Extractor("invariant", top_k=1024))
    assert ".cc:" not in capfd.readouterr().err  # COLMAP's log
    model = pycolmap.Reconstruction("out/model")
    with closing(sqlite3.connect("out/database.db")) as database:
        trusted = [pair.images for pair in verified_pairs(database).values() if pair.is_trusted]
        assert summary.reason is None and contradicted(model, database, 1) == 0
        image = model.image(trusted[0][0])
        turn = pycolmap.Rigid3d(pycolmap.Rotation3d(np.radians([2.0, 0, 0])), np.zeros(3))
        image.frame.set_cam_from_world(image.camera_id, turn * image.cam_from_world())
        its_share = np.mean([image.image_id in pair for pair in trusted])
        assert contradicted(model, database, 1) == its_share
        assert contradicted(model, database, 1, CameraLimits(max_focal_length_ratio=0.5)) == 1


def test_a_given_camera_may_have_large_coefficients(views):
    """The rational model's numerator and denominator cancel here, so it is a pinhole."""
    params = [FOCAL, FOCAL, 200, 150, 20, 0, 0, 0, 0, 20, 0, 0]
    extractor = Extractor("invariant", top_k=1024)
    summary = reconstruct(
        views, "out", extractor=extractor, camera_model="FULL_OPENCV", camera_params=params
    )
    assert len(summary.registered) == 4 and summary.reason is None
    assert worst_error(poses_in("out/model")) < 1


def test_a_long_lens_that_bends_a_little_is_not_bogus():
    camera = pycolmap.Camera(
        model="SIMPLE_RADIAL", width=640, height=480, params=[3300, 320, 240, -1.3]
    )
    corner = camera.img_from_cam(np.array([320.0, 240, 3300]))
    assert np.allclose(corner, [640, 480], rtol=0.01)
    assert not camera.has_bogus_params(*CameraLimits())


def test_a_dense_sequence_gets_pairs_with_wide_baselines(tmp_path):
    for number, place in enumerate(np.linspace(1, 2.5, 34)):
        render(place).save(tmp_path / f"{number:02}.png")
    output = tmp_path / "out"
    summary = reconstruct(tmp_path, output, extractor=Extractor("invariant", top_k=200))
    with closing(sqlite3.connect(output / "database.db")) as database:
        gaps = [np.ptp(pair.images) for pair in verified_pairs(database).values()]
    assert len(summary.registered) == 34
    assert max(gaps) >= 28 and len(gaps) <= 5 * 34


def test_a_survey_with_little_overlap_gets_more_pairs_for_its_lost_images(data, tmp_path):
    """Its first neighbours give a model of only 9 images."""
    extractor = Extractor("invariant", top_k=4096)
    assert len(reconstruct(data / "faults/drone", tmp_path, extractor=extractor).registered) >= 12


def test_images_that_their_neighbours_leave_apart_get_more_pairs(views, monkeypatch):
    """Each view has a twin, which is its nearest neighbour and gives no baseline."""
    for number in (0, 1, 3, 4):
        render(number).save(views / f"{number}.jpg", quality=95)
    monkeypatch.setattr(sys.modules[reconstruct.__module__], "NEIGHBOURS", (1,))
    summary = reconstruct(views, "out", extractor=Extractor("invariant", top_k=700))
    assert len(summary.registered) == 8


def test_a_camera_that_fits_no_model_is_named_as_a_doubt(views, capsys):
    wrong = "--camera-model", "SIMPLE_RADIAL", "--camera-params", "150,200,150,0.3"
    assert run(main, "reconstruct", views, "-o", "out", "--top-k", 1024, *wrong) == 1
    assert re.search("model is doubtful|no model could be made", "".join(capsys.readouterr()))
