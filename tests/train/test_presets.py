"""What each preset trains, and from which weights."""

import json
import shutil

import kornia.feature as kf
import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import BoNeSSST, Extractor, match
from boness_st.checkpoints.weights import BUNDLED
from boness_st.cli.train import main
from boness_st.features.descriptors.aliked import AlikedDescriptor
from boness_st.train import train
from helpers import distances, needs_new_kornia, random_weights, run
from runs import FLAGS, quick, tensors


def test_training_learns_and_names_what_it_skips(photos, tmp_path, capsys, photo):
    (photos / "broken.jpg").write_bytes(b"")
    Image.new("L", (20, 20)).save(photos / "tiny.png")
    flags = "--crop", 128, "--batch-size", 2, "--steps", 150, "--report-every", 50
    assert run(main, photos, "--output", tmp_path / "run", *flags) == 0
    printed = capsys.readouterr().err
    assert "broken.jpg" in printed
    assert "tiny.png: 20x20 is too small" in printed
    log = [json.loads(line) for line in (tmp_path / "run/log.jsonl").read_text().splitlines()]
    assert [row["step"] for row in log] == [0, 50, 100, 150]
    assert log[-1]["held_back_loss"] < log[0]["held_back_loss"]
    assert log[-1]["rank_correlation"] > 0.25
    assert Image.open(tmp_path / "run/curves.png").width > 100
    assert len(BoNeSSST("cpu", tmp_path / "run").detect(photo, 10)) == 10


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--precision bfloat16 --workers 1", {"network": "redetection", "invert": 0.5}),
        (
            "--preset paper --margin 4",
            {"network": "paper", "best": 1024, "views": 100, "learning_rate": 1e-4},
        ),
        (
            "--preset ness --margin 4",
            {"beta": 2, "bound": "spectral", "noise": 0, "failure": False, "draws": "ness"},
        ),
        (
            "--preset paper --margin 4 --no-subpixel --beta 4 --bound trace --precision bfloat16",
            {"subpixel": False, "beta": 4, "bound": "trace"},
        ),
        ("--weights paper --margin 4", {"network": "paper", "views": 100, "optimizer": "adam"}),
    ],
)
def test_recipes_run_and_are_recorded(photos, tmp_path, flags, expected):
    assert run(main, photos, "-o", tmp_path / "run", "--steps", 2, *FLAGS, *flags.split()) == 0
    assert BoNeSSST("cpu", tmp_path / "run").provenance["recipe"].items() >= expected.items()


@pytest.mark.parametrize("flag", ["--beta", "--views", "--copies"])
def test_a_flag_that_the_recipe_does_not_read_is_refused(photos, tmp_path, capsys, flag):
    assert run(main, photos, "-o", tmp_path / "run", flag, 2) == 1
    assert f"has no use for {flag}" in capsys.readouterr().err


@pytest.mark.parametrize("name", BUNDLED)
@needs_new_kornia
def test_fine_tuning_starts_from_the_given_weights(name, photos, tmp_path):
    teacher = tmp_path / "aliked.pth" if name == "refined" else None
    if teacher:
        torch.save(kf.ALIKED("aliked-n16").state_dict(), teacher)
    train(
        photos,
        tmp_path / "run",
        quick(learning_rate=1e-6, **{"margin": 8} if name == "paper" else {}),
        weights=name,
        teacher=teacher,
        device="cpu",
    )
    tuned = BoNeSSST("cpu", tmp_path / "run").network
    pairs = zip(tuned.parameters(), BoNeSSST("cpu", name).network.parameters(), strict=True)
    assert 0 < max((a - b).abs().max() for a, b in pairs) < 1e-4


@needs_new_kornia
def test_the_compact_preset_learns_its_teachers_and_leaves_the_trunk(
    photos, tmp_path, photo, capsys
):
    teachers = [random_weights(name, tmp_path) for name in ("aliked", "disk")]
    command = [
        photos,
        "--preset",
        "compact",
        "--teacher",
        teachers[0],
        "--disk-teacher",
        teachers[1],
    ]
    command += ["--crop", 64, "--batch-size", 2, "--copies", 1, "--device", "cpu", "-o"]
    assert run(main, *command, tmp_path / "run", "--steps", 40, "--report-every", 10) == 0
    log = [json.loads(line) for line in (tmp_path / "run/log.jsonl").read_text().splitlines()]
    assert log[-1]["held_back_loss"] < log[1]["held_back_loss"] < 0.8
    mine = Extractor("compact", tmp_path / "run", device="cpu", weights="refined")
    assert mine.descriptor.network.trunk is mine.detector.network
    geometry = match(photo, photo[16:, 32:], "homography", extractor=mine)
    np.testing.assert_allclose(geometry.matrix[:2, 2], [-32, -16], atol=0.1)

    (photos / "pairs.txt").write_text("a.png b.png 1 0 -12 0 1 0 0 0 1")
    shutil.copytree(tmp_path / "run/teacher", tmp_path / "tuned/teacher")
    tuning = (
        "--weights",
        "compact",
        "--steps",
        1,
        "--learning-rate",
        1e-6,
        "--validate",
        photos / "pairs.txt",
    )
    assert run(main, *command, tmp_path / "tuned", *tuning) == 0
    assert (
        json.loads((tmp_path / "tuned/log.jsonl").read_text().splitlines()[-1])["pose_maa"] == 100
    )
    bundled = Extractor("compact").descriptor.network.state_dict()
    torch.testing.assert_close(tensors(tmp_path / "tuned"), bundled, atol=1e-4, rtol=0)
    assert run(main, *command, tmp_path / "other", "--weights", "paper") == 1
    assert "builds on refined" in capsys.readouterr().err


def test_a_recipes_field_that_a_task_does_not_read_is_refused(photos, tmp_path):
    with pytest.raises(ValueError, match="no use for copies"):
        train(photos, tmp_path / "run", quick(copies=9, steps=1))


@needs_new_kornia
def test_the_refined_preset_follows_its_teacher(photos, tmp_path, monkeypatch):
    """This teacher marks every dark spot, 2 px to its right, where no corner is."""

    def heatmap(_, raster):
        return (1 - raster.window()[0]).roll(2, 1).clamp(0, 1) ** 4

    def spots(seed):
        image = np.ones((96, 96), np.float32)
        places = np.mgrid[12:90:14, 12:90:14].reshape(2, -1) + np.random.default_rng(seed).integers(
            -2, 3, (2, 36)
        )
        image[tuple(places)] = 0
        return image, places[::-1].T

    for seed in range(4):
        Image.fromarray(spots(seed)[0]).save(tmp_path / f"{seed}.tif")
    torch.save(kf.ALIKED("aliked-n16").state_dict(), tmp_path / "aliked.pth")
    monkeypatch.setattr(AlikedDescriptor, "prepare", lambda _, raster: raster)
    monkeypatch.setattr(AlikedDescriptor, "heatmap", heatmap)
    teacher = "--teacher", tmp_path / "aliked.pth"
    flags = "--preset", "refined", *teacher, "--copies", 1, "--steps", 200
    assert run(main, *tmp_path.glob("*.tif"), "-o", tmp_path / "run", *FLAGS, *flags) == 0
    image, places = spots(9)
    found = BoNeSSST("cpu", tmp_path / "run").detect(image, 36)
    assert distances(places + np.array([2, 0]), found.keypoints).values.median() < 0.3
    assert run(main, photos, "-o", tmp_path / "other", *teacher) == 1
