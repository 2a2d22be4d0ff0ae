"""The trainer, in whole runs."""

import io
import json
import re
import shutil
import sys
from dataclasses import replace

import kornia.feature as kf
import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import BoNeSSST, Extractor, match
from boness_st._support import progress
from boness_st.checkpoints.tensors import fingerprint, read_tensors, write_tensors
from boness_st.checkpoints.weights import BUNDLED
from boness_st.cli.train import main
from boness_st.features.descriptors.aliked import AlikedDescriptor
from boness_st.networks.redetection import RedetectionNetwork
from boness_st.train import PRESETS, RunOptions, train
from boness_st.train.tasks.default import DefaultTask
from helpers import distances, kill_when, needs_new_kornia, random_weights, run, two_ranks

SMALL = {"crop": 64, "batch_size": 2}
FLAGS = ["--crop", 64, "--batch-size", 2, "--device", "cpu"]


def preset(name):
    """The flags of a preset. The paper's margin would leave nothing of a small crop."""
    return ["--preset", name, *(["--margin", 4] if name in ("paper", "ness") else [])]


def quick(**changes):
    return replace(PRESETS["default"], **SMALL | {"steps": 4} | changes)


def tensors(folder):
    return read_tensors(folder / "model.safetensors")[0]


@pytest.mark.parametrize("name", ["default", "default-0.3"])
def test_training_learns_and_names_what_it_skips(photos, tmp_path, capsys, photo, name):
    (photos / "broken.jpg").write_bytes(b"")
    Image.new("L", (20, 20)).save(photos / "tiny.png")
    flags = *preset(name), "--crop", 128, "--batch-size", 2, "--steps", 150, "--report-every", 50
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
        ("--no-subpixel --beta 4 --precision bfloat16", {"subpixel": False, "beta": 4}),
        ("--bound trace --workers 1", {"bound": "trace"}),
    ],
)
def test_recipes_run_and_are_recorded(photos, tmp_path, flags, expected):
    assert run(main, photos, "-o", tmp_path / "run", "--steps", 2, *FLAGS, *flags.split()) == 0
    assert BoNeSSST("cpu", tmp_path / "run").provenance["recipe"].items() >= expected.items()


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("flags", "network"),
    [
        ("--fade 0.001", "lean"),
        ("--views 8 --weights default", "lean"),
        ("--network light", "light"),
        ("--weights default-0.2", "lean"),
        ("--weights paper", "paper"),
    ],
)
def test_a_run_that_only_the_earlier_recipe_serves_uses_it(
    photos, tmp_path, capsys, flags, network
):
    assert (
        run(main, photos, "-o", tmp_path / "run", "--steps", 1, "--crop", 64, *flags.split()) == 0
    )
    assert "this run uses the recipe default-0.3" in capsys.readouterr().err
    recorded = BoNeSSST("cpu", tmp_path / "run").provenance["recipe"]
    assert recorded.items() >= {"network": network, "batch_size": 4, "best": 450}.items()


def test_own_weights_of_the_new_recipe_do_not_pass_for_the_earlier(photos, tmp_path):
    train(photos, tmp_path / "mine", quick(steps=1))
    with pytest.raises(ValueError, match=r"does not read --fade.*cannot train .*mine"):
        train(photos, tmp_path / "tuned", quick(fade=0.1), weights=tmp_path / "mine")


def test_float16_learns_what_float32_does(photos, tmp_path):
    steps = {}
    for precision in ("float32", "float16"):
        options = RunOptions(precision=precision)
        train(
            photos, tmp_path / precision, quick(steps=3), options, weights="default", device="cpu"
        )
        before = BoNeSSST("cpu").network.state_dict()
        steps[precision] = torch.cat(
            [
                (value - before[name]).flatten()
                for name, value in tensors(tmp_path / precision).items()
            ]
        )
    assert torch.cosine_similarity(steps["float32"], steps["float16"], 0) > 0.9
    assert 0.9 < steps["float16"].norm() / steps["float32"].norm() < 1.1


@pytest.mark.parametrize("name", BUNDLED)
@needs_new_kornia
def test_fine_tuning_starts_from_the_given_weights(name, photos, tmp_path):
    teacher = tmp_path / "aliked.pth" if name == "refined" else None
    if teacher:
        torch.save(kf.ALIKED("aliked-n16").state_dict(), teacher)
    train(
        photos,
        tmp_path / "run",
        quick(learning_rate=1e-6),
        weights=name,
        teacher=teacher,
        device="cpu",
    )
    tuned = BoNeSSST("cpu", tmp_path / "run").network
    pairs = zip(tuned.parameters(), BoNeSSST("cpu", name).network.parameters(), strict=True)
    assert 0 < max((a - b).abs().max() for a, b in pairs) < 1e-4


@pytest.mark.parametrize("name", ["default", "paper"])
def test_a_killed_and_resumed_run_equals_an_unbroken_one(photos, tmp_path, capsys, name):
    command = [photos, *FLAGS, *preset(name), "--steps", 18, "--report-every", 6, "-o"]
    assert run(main, *command, tmp_path / "unbroken") == 0
    kill_when(
        (tmp_path / "killed/checkpoint.safetensors").exists,
        "-m",
        "boness_st.cli.train",
        *command,
        tmp_path / "killed",
    )
    assert run(main, *command, tmp_path / "killed", "--resume") == 0
    assert "resuming at step 6" in capsys.readouterr().err
    torch.testing.assert_close(
        tensors(tmp_path / "killed"), tensors(tmp_path / "unbroken"), atol=0, rtol=0
    )
    assert len((tmp_path / "killed/log.jsonl").read_text().splitlines()) == 4


def test_an_earlier_run_is_not_overwritten_unasked(photos, tmp_path, capsys):
    command = [photos, *FLAGS, "--steps", 2, "-o", tmp_path / "run"]
    assert run(main, *command) == 0
    before = fingerprint(BoNeSSST("cpu", tmp_path / "run"))
    for flags, cause in (
        ([], "--resume or --overwrite"),
        (["--resume", "--seed", 1], "seed was 0, not 1"),
    ):
        assert run(main, *command, *flags) == 1
        assert cause in capsys.readouterr().err
    assert run(main, *command, "--resume") == 0
    assert fingerprint(BoNeSSST("cpu", tmp_path / "run")) == before
    assert run(main, *command, "--resume", "--steps", 3) == 0
    assert BoNeSSST("cpu", tmp_path / "run").provenance["figures"]["step"] == 3
    assert run(main, *command, "--overwrite", "--seed", 1) == 0
    assert fingerprint(BoNeSSST("cpu", tmp_path / "run")) != before

    saved, metadata = read_tensors(tmp_path / "run/checkpoint.safetensors")
    write_tensors(
        tmp_path / "run/checkpoint.safetensors", saved, metadata | {"format_version": "2"}
    )
    assert run(main, *command, "--resume") == 1
    assert "newer" in capsys.readouterr().err


def test_a_run_that_cannot_resume_says_so_before_reading_photographs(photos, tmp_path):
    train(photos, tmp_path / "run", quick())
    with pytest.raises(ValueError, match="seed was 0, not 1"):
        train(tmp_path / "missing", tmp_path / "run", quick(seed=1), RunOptions(resume=True))


def test_a_run_resumes_in_its_own_widths_when_the_defaults_change(photos, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(
            RedetectionNetwork.__init__, "__defaults__", ((8, 8, 8), (24,), 9, 0.0)
        )
        train(photos, tmp_path / "run", quick())
    train(photos, tmp_path / "run", quick(steps=6), RunOptions(resume=True))
    resumed = BoNeSSST("cpu", tmp_path / "run")
    assert resumed.provenance["figures"]["step"] == 6
    assert (
        resumed.network.config().items()
        >= {"channels": [8, 8, 8], "hidden": [24], "patch": 9}.items()
    )


def test_two_ranks_train_one_model_also_when_one_has_no_keypoints(photos, tmp_path, monkeypatch):
    """The second rank sees blank crops, so both must learn just what the first does alone."""
    script = f"""
import os, torch
from boness_st.cli.train import main
from boness_st.train import loop
from boness_st.train.data import crops
real, step, rank = crops.Crops.__getitem__, loop.Trainer._step, int(os.environ["RANK"])
def blanked(self, index):
    batch = real(self, index)
    return batch._replace(images=batch.images * (rank == 0))
crops.Crops.__getitem__ = blanked
def noting(self, *arguments):
    loss = step(self, *arguments)
    torch.save(self.state.network.state_dict(), {str(tmp_path)!r} + f"/rank{{rank}}.pt")
    return loss
loop.Trainer._step = noting
raise SystemExit(main())
"""
    (tmp_path / "script.py").write_text(script)
    command = [photos, *FLAGS, "--steps", 4, "--minutes", 999, "-o"]
    two_ranks(tmp_path / "script.py", *command, tmp_path / "two")
    assert run(main, *command, tmp_path / "one") == 0
    for rank in (0, 1):
        torch.testing.assert_close(
            torch.load(tmp_path / f"rank{rank}.pt"), tensors(tmp_path / "two"), atol=0, rtol=0
        )
    torch.testing.assert_close(
        tensors(tmp_path / "two"), tensors(tmp_path / "one"), atol=2e-4, rtol=0
    )


def test_a_loss_that_is_not_finite_stops_the_run(photos, tmp_path, monkeypatch):
    calls, real = [], DefaultTask.loss

    def failing(*arguments):
        calls.append(outcome := real(*arguments))
        return outcome._replace(total=outcome.total * (torch.nan if len(calls) > 5 else 1))

    monkeypatch.setattr(DefaultTask, "loss", failing)
    with pytest.raises(FloatingPointError, match="nan at step 3"):
        train(photos, tmp_path / "run", quick(), RunOptions(report_every=2))
    assert BoNeSSST("cpu", tmp_path / "run").provenance["figures"]["step"] == 2


def test_a_time_budget_ends_the_run(photos, tmp_path):
    history = train(photos, tmp_path / "run", quick(steps=10**9), RunOptions(minutes=0.002))
    assert history[-1]["minutes"] >= 0.002
    assert (tmp_path / "run/model.safetensors").exists()


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_bar_promises_the_time_that_a_budget_allows(photos, tmp_path, monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(sys, "stderr", Terminal())
    history = train(photos, tmp_path / "run", quick(steps=10**9), RunOptions(minutes=0.02))
    shown = re.findall(r"(\d+)/(\d+) \[", sys.stderr.getvalue())
    assert shown[-1] == (str(history[-1]["step"]),) * 2
    assert max(int(total) for _, total in shown) < 10**5


@pytest.mark.parametrize("disable", ["", "1"])
def test_a_log_gets_plain_lines(photos, tmp_path, capsys, monkeypatch, disable):
    monkeypatch.setenv("TQDM_DISABLE", disable)
    monkeypatch.setattr(progress, "LOG_INTERVAL", 1e-6)
    train(photos, tmp_path / "run", quick())
    printed = capsys.readouterr().err
    assert "\r" not in printed
    assert re.findall(r"^step (\d+), .*validation loss", printed, re.MULTILINE) == ["0", "4"]
    assert ("training: 100% 4/4" in printed) != bool(disable)


def test_validation_keeps_the_best_weights(photos, tmp_path):
    scores, seen = iter([40.0, 10.0, 30.0, 20.0]), []

    def judge(network):
        seen.append(fingerprint(network))
        return next(scores)

    train(photos, tmp_path / "run", quick(steps=3), RunOptions(report_every=1), judge=judge)
    assert fingerprint(BoNeSSST("cpu", tmp_path / "run").network) == seen[2] != seen[3]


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


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("start", ["--preset", "--weights"])
@needs_new_kornia
def test_flags_that_a_task_ignores_get_a_warning_and_are_not_recorded(
    photos, tmp_path, capsys, start
):
    unused = {"loss": "log", "bound": "trace", "invert": 0.5, "consistency": 0.9, "best": 9}
    flags = [word for name, value in unused.items() for word in (f"--{name}", value)]
    flags += ["--no-subpixel", "--teacher", random_weights("aliked", tmp_path), "--copies", 1]
    command = photos, "-o", tmp_path / "run", start, "refined", "--crop", 64, "--steps", 1
    assert run(main, *command, *flags) == 0
    warned, recorded = (
        capsys.readouterr().err,
        BoNeSSST("cpu", tmp_path / "run").provenance["recipe"],
    )
    assert warned.count("has no use for") == 6
    for name in (*unused, "subpixel"):
        assert f"no use for {name}" in warned
        assert name not in recorded
    assert recorded["copies"] == 1


def test_a_recipes_field_that_a_task_ignores_gets_a_warning(photos, tmp_path):
    with pytest.warns(UserWarning, match="no use for copies") as warned:
        train(photos, tmp_path / "run", quick(copies=9, steps=1))
    assert len(warned) == 1


def test_resuming_from_other_weights_names_both(photos, tmp_path):
    train(photos, tmp_path / "runs/mine", quick(steps=1))
    train(photos, tmp_path / "tuned", quick(steps=1), weights=tmp_path / "runs/mine")
    with pytest.raises(ValueError, match="was runs/mine, not default"):
        train(photos, tmp_path / "tuned", quick(), RunOptions(resume=True), weights="default")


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
