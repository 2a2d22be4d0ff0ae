"""Labels from real views, on a scene whose geometry is known."""

import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from boness_st import BoNeSSST
from boness_st._compat import scenes as scene_module
from boness_st._compat.scenes import MeasuredPhoto, SceneCache, find_scenes
from boness_st._compat.task import LegacyTask, SceneCrops, advantages
from boness_st._support.processes import Processes
from boness_st.cli.train import main
from boness_st.image import ImageOptions
from boness_st.networks import Prediction
from boness_st.train import Recipe
from boness_st.train.data.crops import CONTEXT
from boness_st.train.labels.beta_eme import seeded
from boness_st.train.tasks.base import Inputs
from helpers import run, two_ranks

FLAGS = ["--crop", 64, "--batch-size", 2, "--device", "cpu"]
ALONE = Processes(0, 1, torch.device("cpu"))


def save(image, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path)


@pytest.fixture
def scenes(stereo, tmp_path):
    for name, image in zip("ab", stereo, strict=False):
        save(
            cv2.resize(image, None, None, 0.4 + 0.06 * (name == "b"), 0.4, cv2.INTER_AREA),
            tmp_path / f"scenes/bike/{name}.png",
        )
    return tmp_path / "scenes"


def test_a_corner_that_moves_or_is_hidden_gets_a_large_error(stereo, tmp_path):
    """The second view is a rectified one: rows stay, and the disparity is known."""
    first, second, disparity = (x[100:400, 150:650].copy() for x in stereo)
    second[60:110, 100:150] = second[56:106, 100:150].copy()  # this part moves 4 px down
    second[180:230, 280:330] = skimage.data.coffee()[150:200, 250:300]  # and this one is hidden
    second = cv2.resize(second, None, None, 0.85, 0.85, cv2.INTER_AREA)
    save(first, tmp_path / "scene/a.png")
    save(second, tmp_path / "scene/b.png")
    photo, _ = SceneCache(tmp_path / "run", ImageOptions(), ALONE).measure(find_scenes(tmp_path))
    _, pixels, (errors,) = photo.read()
    there = pixels - np.outer(
        np.nan_to_num(disparity[pixels[:, 1], pixels[:, 0]], posinf=999), [1, 0]
    )
    moved, hidden = ((np.abs(there - centre) < 16).all(1) for centre in ([125, 85], [305, 205]))
    for part in (moved, hidden):
        measured = errors[part & np.isfinite(errors)]
        assert len(measured) > 8
        assert (measured > 3).mean() > 0.9
    assert np.isnan(errors[(there[:, 0] < -10) & (there[:, 0] > -99)]).mean() > 0.9  # out of view

    # Elsewhere, a small error is the distance from the true position to a corner there.
    detector = BoNeSSST("cpu", keep_corners=True)
    ours, theirs = (detector.detect(image, None).keypoints.numpy() for image in (first, second))
    found = (errors < 2) & (there[:, 0] > 0)
    exact = ours[np.linalg.norm(pixels[found, None] - ours, axis=2).argmin(1)]
    true = (there[found] + exact - pixels[found] + 0.5) * 0.85 - 0.5
    distances = np.linalg.norm(true[:, None] - theirs, axis=2).min(1)
    assert found.sum() > 500
    assert np.median(np.abs(distances - errors[found])) < 0.2


def test_an_advantage_compares_a_corner_with_its_region():
    pixels = np.array([[10, 10]] * 3 + [[5000, 10]] * 2)
    errors = np.array([[0, 10, np.nan, 0, 0], [0, 0.8, np.nan, np.nan, 0]])
    second = np.exp(-0.5) / 2
    expected = [(1 - second) / 2, (second - 1) / 2, 0, 0, 0]
    assert advantages(pixels, errors) == pytest.approx(expected, abs=1e-6)


def test_advantages_reach_their_corners_labels_through_any_flip(monkeypatch):
    """Two lone spots look alike. Real views re-detect the brighter one, and lose the other."""
    gray, pixels = np.zeros((64, 64), np.float32), np.array([[20, 12], [41, 50]])
    gray[pixels[:, 1], pixels[:, 0]] = 1, 0.9
    monkeypatch.setattr(MeasuredPhoto, "read", lambda _: (gray, pixels, np.array([[0, 10.0]])))
    monkeypatch.setattr("boness_st._compat.task.SCENE_SHARE", 1)
    recipe = Recipe(crop=64, margin=0, augment=True, invert=0.5, batch_size=4, real_weight=1)
    batch = SceneCrops([], [MeasuredPhoto(Path("a"), [])], recipe, ImageOptions(), 0)[0]
    assert batch.shape == (4, 4, 64 + 2 * CONTEXT, 64 + 2 * CONTEXT)

    def predict(corners):
        return Prediction.from_errors(corners.responses())

    real, synthetic = (
        LegacyTask(recipe, Inputs(scenes=folder)).loss(predict, batch, seeded(0))
        for folder in ("given", None)
    )
    brighter = real.predicted > real.predicted.mean()
    assert brighter.sum() == 4
    torch.testing.assert_close(
        real.labels / synthetic.labels, torch.where(brighter, -0.5, 0.5).exp(), atol=0, rtol=0.02
    )


def test_a_run_reports_what_it_leaves_out_and_measures_once(
    photos, scenes, tmp_path, capsys, monkeypatch
):
    save(skimage.data.coffee()[:200, :300], scenes / "bike/unrelated.png")
    shutil.copy(scenes / "bike/a.png", scenes / "bike/again.png")
    save(skimage.data.chelsea(), scenes / "cat/0.png")
    save(skimage.data.chelsea(), scenes / "cat/0.jpg")
    save(skimage.data.astronaut()[:99], scenes / "lone/0.png")
    command = photos, *FLAGS, "--scenes", scenes, "-o"
    assert run(main, *command, tmp_path / "run", "--steps", 2, "--schedule", "constant") == 0
    printed = capsys.readouterr().err
    for report in (
        "unrelated.png: it has no usable pair (too little overlap)",
        "again.png: it is a copy of",
        "cat: it has no usable pair (copies)",
        "lone: it has no usable pair (under two photographs)",
        "1 real pairs among 2 photographs",
    ):
        assert report in printed

    shutil.copytree(tmp_path / "run/scenes", tmp_path / "unbroken/scenes")
    monkeypatch.delattr(scene_module, "measure_pair")
    more = "--steps", 4, "--schedule", "constant", "--resume"
    assert run(main, *command, tmp_path / "run", *more) == 0
    assert run(main, *command, tmp_path / "unbroken", *more) == 0
    resumed, unbroken = (BoNeSSST("cpu", tmp_path / name) for name in ("run", "unbroken"))
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0, rtol=0)
    assert run(main, photos, *FLAGS, "-o", tmp_path / "run", *more) == 1
    assert "scene_photographs was 2, not 0" in capsys.readouterr().err


def test_scenes_without_a_pair_stop_the_run(photos, tmp_path, capsys):
    for name in ("coffee", "chelsea"):
        save(getattr(skimage.data, name)()[:200, :200], tmp_path / f"scenes/mixed/{name}.png")
    assert run(main, photos, *FLAGS, "--scenes", tmp_path / "scenes", "-o", tmp_path / "run") == 1
    assert (
        "no pair to learn from: pairs were left out, 1 for too little overlap"
        in capsys.readouterr().err
    )
    assert run(main, photos, "--preset", "refined", "--scenes", photos, "-o", tmp_path / "run") == 1
    assert "no use for --scenes" in capsys.readouterr().err


def test_two_processes_share_the_scenes(photos, scenes, tmp_path):
    two_ranks(
        "-m",
        "boness_st.cli.train",
        photos,
        *FLAGS,
        "--scenes",
        scenes,
        "--steps",
        2,
        "-o",
        tmp_path / "run",
    )
    assert json.loads((tmp_path / "run/log.jsonl").read_text().splitlines()[-1])["step"] == 2
    assert BoNeSSST("cpu", tmp_path / "run").provenance["recipe"]["scene_photographs"] == 2
