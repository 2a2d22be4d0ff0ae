"""A run never passes off other weights as its own, and says whether fine-tuning helped."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import BoNeSSST
from boness_st._support.lock import exclusive
from boness_st._support.processes import Processes
from boness_st.image import ImageOptions
from boness_st.train import PRESETS, RunOptions, train
from boness_st.train.comparison import compare
from boness_st.train.loop import Trainer
from boness_st.train.tasks.base import Data

RECIPE = replace(PRESETS["default"], crop=64, batch_size=1, steps=1)
RESUME, OVERWRITE = RunOptions(resume=True), RunOptions(overwrite=True)


@pytest.fixture
def output(photos, tmp_path):
    with torch.inference_mode():  # as a caller may have it
        train(photos, tmp_path / "run", RECIPE, device="cpu")
    return tmp_path / "run"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_moved_folder_resumes_and_other_photographs_of_the_same_names_do_not(photos, output):
    moved = shutil.copytree(photos, output.parent / "elsewhere/photos")
    with torch.no_grad():
        assert train(moved, output, replace(RECIPE, steps=2), RESUME, device="cpu")[-1]["step"] == 2
    for path in moved.rglob("*.png"):
        Image.open(path).rotate(180).save(path)
    with pytest.raises(ValueError, match="file_contents"):
        train(moved, output, replace(RECIPE, steps=3), RESUME, device="cpu")


def test_an_interrupted_overwrite_does_not_resume_the_earlier_run(photos, output, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "run", interrupt)
        train(photos, output, RECIPE, OVERWRITE, device="cpu")
    longer = replace(RECIPE, steps=2)
    for _ in range(2):
        assert [row["step"] for row in train(photos, output, longer, RESUME, device="cpu")] == [
            0,
            2,
        ]


def test_a_second_run_on_one_output_is_refused(photos, tmp_path):
    with (
        exclusive(tmp_path / "run/checkpoint.safetensors", Processes(0, 1, "cpu")),
        pytest.raises(OSError, match="another run"),
    ):
        train(photos, tmp_path / "run", RECIPE, device="cpu")


@pytest.mark.parametrize(("count", "cause"), [(0, "no images"), (3, "none of the 3 images")])
def test_without_usable_photographs_the_earlier_run_stays(output, tmp_path, count, cause):
    (tmp_path / "blank").mkdir()
    for number in range(count):
        ramp = np.linspace(0, 100 * number, 90, dtype=np.uint8)
        Image.fromarray(np.tile(ramp, (90, 1))).save(tmp_path / f"blank/{number}.png")
    before = contents(output)
    with pytest.raises(ValueError, match=cause):
        train(tmp_path / "blank", output, RECIPE, OVERWRITE, device="cpu")
    assert contents(output) == before


def test_fine_tuning_ends_with_a_comparison(photos, tmp_path, capsys):
    train(photos, tmp_path / "run", RECIPE, weights="default", device="cpu")
    text = (tmp_path / "run/comparison.md").read_text("utf-8")
    assert "cannot be told" in text and "fewer than two" in text
    assert text in capsys.readouterr().err


def test_the_comparison_tells_help_from_harm_and_from_nothing(detector, photos, monkeypatch):
    monkeypatch.setattr("boness_st.evaluate.warps.MAX_WARPS", 2)
    damaged = BoNeSSST("cpu")
    damaged.network.head.output.weight.data[4:] *= -5
    data = Data(
        [], sorted(photos.rglob("*.png")), ImageOptions(), photos, Processes(0, 1, detector.device)
    )
    for first, final, sentence in (
        (damaged, detector, "Fine-tuning helped"),
        (detector, damaged, "Fine-tuning did harm"),
        (detector, detector, "no difference is beyond chance"),
    ):
        assert sentence in compare({"first": first, "final": final}, data, own_descriptors=False)
    few = Data([], data.validation[:2], ImageOptions(), photos, data.processes)
    said = compare({"first": damaged, "final": detector}, few, own_descriptors=False)
    assert "from only 2 photographs" in said
