"""What users of 0.1.0 wrote and stored keeps working. That release made all files in `0.1.0/`."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from boness_st import BoNeSSST, Extractor
from boness_st.checkpoints.tensors import read_tensors, write_tensors
from boness_st.collection import detect_collection, name_images, open_features
from boness_st.evaluate import evaluate, load_descriptor, read_pairs, to_json
from boness_st.train import PRESETS, RunOptions, train
from helpers import Thumbnail
from released import surface

RELEASED = Path(__file__).with_name("0.1.0")
THEN = json.loads((RELEASED / "surface.json").read_text())


def test_names_arguments_and_defaults_stay():
    now = surface.names()
    for name, then in THEN.items():
        if name.startswith("boness_st"):
            old, new = then.split(), now[name].split()
            in_order = [parameter for parameter in old if not parameter.startswith("*")]
            assert new[: len(in_order)] == in_order, name
            assert set(old) <= set(new), name
            assert all("=" in added or added == "**" for added in set(new) - set(old)), name


def test_flags_stay():
    now = surface.flags()
    for flag, then in THEN.items():
        if not flag.startswith("boness_st"):
            assert now[flag][0] == then[0], flag
            assert set(then[1]) <= set(now[flag][1]), flag


@pytest.mark.parametrize("weights", ["run", "refined.safetensors"])
def test_weights_give_the_keypoints_that_they_gave(weights):
    found = BoNeSSST("cpu", RELEASED / weights).detect(RELEASED / "photos/a.png", 12)
    with np.load(RELEASED / "keypoints.npz") as then:
        for key, value in found.numpy().items():
            np.testing.assert_allclose(value, then[f"{weights}/{key}"], atol=1e-3)


def test_a_training_checkpoint_resumes(tmp_path):
    shutil.copytree(RELEASED / "run", tmp_path / "run")
    recipe = replace(PRESETS["default"], crop=64, batch_size=2, steps=5)
    for steps in (5, 6):
        given = RELEASED / "photos", tmp_path / "run", replace(recipe, steps=steps)
        history = train(*given, RunOptions(resume=True), device="cpu")
    assert [row["step"] for row in history] == [3, 5, 6]
    then = {"network": "light", "unlit": 0.5, "invert": 0, "consistency": 0}
    assert BoNeSSST("cpu", tmp_path / "run").provenance["recipe"].items() >= then.items()


def test_a_run_that_adapted_that_releases_default_weights_resumes(tmp_path):
    path = shutil.copytree(RELEASED / "run", tmp_path / "run") / "checkpoint.safetensors"
    tensors, metadata = read_tensors(path)
    state = json.loads(metadata["run"])
    state["identity"]["first_weights"] = "the fingerprint of weights that are no longer bundled"
    write_tensors(path, tensors, metadata | {"run": json.dumps(state)})
    recipe = replace(PRESETS["default"], crop=64, batch_size=2, steps=4)
    given = RELEASED / "photos", path.parent, recipe, RunOptions(resume=True)
    assert train(*given, weights="default", device="cpu")[-1]["step"] == 4
    with pytest.raises(ValueError, match="first_weights"):
        train(*given, device="cpu")


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".csv"])
def test_a_feature_file_opens_whole_and_grows(tmp_path, suffix):
    for path in RELEASED.glob("features.*"):
        shutil.copy(path, tmp_path)
    extractor = Extractor(Thumbnail(), device="cpu", weights=RELEASED / "run")
    images, path = name_images([RELEASED / "photos"]), tmp_path / f"features{suffix}"
    assert detect_collection(extractor, images, path, top_k=4)[:3] == (1, 2, 0)
    with open_features(path) as file, np.load(RELEASED / "keypoints.npz") as then:
        assert sorted(file.sources) == ["a.png", "b.png", "c.png"]
        arrays = file.read("a.png")
        assert arrays["descriptors"].shape == (4, 144)
        for key in ("keypoints", "scores", "errors", "responses", "covariances"):
            np.testing.assert_allclose(arrays[key], then[f"run/{key}"][:4], atol=1e-4)


def test_results_keep_every_entry(tmp_path):
    """The package only writes this format, so what counts is that users' readers still work."""
    (tmp_path / "shift.txt").write_text("a.png b.png 1 0 -12 0 1 0 0 0 1")
    results = evaluate(
        [read_pairs(tmp_path / "shift.txt", RELEASED / "photos")],
        {"ours": BoNeSSST("cpu", RELEASED / "run")},
        load_descriptor(Thumbnail(), None),
        top_k=[50],
        seeds=1,
    )

    def assert_within(then, now):
        if isinstance(then, dict | list):
            for key in then if isinstance(then, dict) else range(len(then)):
                assert_within(then[key], now[key])
        else:
            assert now == pytest.approx(then, abs=1e-3)

    then = json.loads((RELEASED / "results.json").read_text())
    assert_within(then, json.loads(to_json(results)))
