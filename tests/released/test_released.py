"""What users wrote and stored keeps working. Each release made the files in its folder."""

import json
import re
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from boness_st import BoNeSSST, Extractor
from boness_st.checkpoints.tensors import read_tensors, write_tensors
from boness_st.cli.main import main
from boness_st.cli.train import main as train_command
from boness_st.collection import detect_collection, match_collection, name_images, open_features
from boness_st.evaluate import evaluate, load_descriptor, read_pairs, to_json
from boness_st.train import PRESETS, RunOptions, train
from boness_st.train.state import CHECKPOINT, Checkpoint
from helpers import Thumbnail, run

RELEASED = Path(__file__).with_name("0.1.0")
SECOND = RELEASED.with_name("0.2.0")
THIRD = RELEASED.with_name("0.3.0")
FOURTH = RELEASED.with_name("0.4.0")
FIFTH = RELEASED.with_name("0.5.0")
each_release, since_0_2, since_0_3 = (
    pytest.mark.parametrize(
        "release", [RELEASED, SECOND, THIRD, FOURTH, FIFTH][n:], ids=lambda p: p.name
    )
    for n in range(3)
)
without_gone_options = pytest.mark.filterwarnings("ignore:.*options that no longer exist")
RELEASED_FIELDS = "keypoints", "scores", "errors", "responses", "covariances", "image_size"


@pytest.mark.parametrize("weights", ["run", "refined.safetensors"])
def test_weights_give_the_keypoints_that_they_gave(weights):
    found = BoNeSSST("cpu", RELEASED / weights).detect(RELEASED / "photos/a.png", 12)
    with np.load(RELEASED / "keypoints.npz") as then:
        for key in RELEASED_FIELDS:
            np.testing.assert_allclose(found.numpy()[key], then[f"{weights}/{key}"], atol=1e-3)


def test_a_training_checkpoint_resumes(tmp_path):
    shutil.copytree(RELEASED / "run", tmp_path / "run")
    recipe = replace(PRESETS["default"], crop=64, batch_size=2, steps=5)
    photos, resume = RELEASED / "photos", RunOptions(resume=True)
    with pytest.warns(UserWarning, match="no longer exist.*unlit"):
        train(photos, tmp_path / "run", recipe, resume, device="cpu")
    history = train(photos, tmp_path / "run", replace(recipe, steps=6), resume, device="cpu")
    assert [row["step"] for row in history] == [3, 5, 6]
    then = {"network": "light", "invert": 0}
    assert BoNeSSST("cpu", tmp_path / "run").provenance["recipe"].items() >= then.items()


@without_gone_options
def test_a_run_that_adapted_that_releases_default_weights_resumes(tmp_path):
    path = shutil.copytree(RELEASED / "run", tmp_path / "run") / "checkpoint.safetensors"
    tensors, metadata = read_tensors(path)
    state = json.loads(metadata["run"])
    state["identity"]["first_weights"] = "the fingerprint of weights that are no longer bundled"
    write_tensors(path, tensors, metadata | {"run": json.dumps(state)})
    recipe = replace(PRESETS["default"], crop=64, batch_size=2, steps=4)
    given = RELEASED / "photos", path.parent, recipe, RunOptions(resume=True)
    assert train(*given, weights="default", device="cpu")[-1]["step"] == 4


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


@pytest.mark.parametrize(
    ("release", "shift", "descriptor"),
    [
        (RELEASED, 12, Thumbnail()),
        *((each, 16, "compact") for each in (SECOND, THIRD, FOURTH, FIFTH)),
    ],
)
def test_results_keep_every_entry(tmp_path, release, shift, descriptor):
    """The package only writes this format, so what counts is that users' readers still work."""
    (tmp_path / "shift.txt").write_text(f"a.png b.png 1 0 -{shift} 0 1 0 0 0 1")
    results = evaluate(
        [read_pairs(tmp_path / "shift.txt", release / "photos")],
        {"ours": BoNeSSST("cpu", release / "run")},
        load_descriptor(descriptor, None),
        top_k=[50],
        seeds=1,
    )

    def assert_within(then, now):
        if isinstance(then, dict | list):
            for key in then if isinstance(then, dict) else range(len(then)):
                if key not in ("format_version", "track", "decluster"):
                    assert_within(then[key], now[key])
        else:
            assert now == pytest.approx(then, abs=1e-3)

    then = json.loads((release / "results.json").read_text())
    assert_within(then, json.loads(to_json(results)))


@pytest.mark.parametrize(
    ("release", "weights", "key"),
    [
        (SECOND, SECOND / "run", "run"),
        (SECOND, SECOND / "default.safetensors", "default"),
        (THIRD, THIRD / "run", "run"),
        (THIRD, THIRD / "default.safetensors", "default"),
        (THIRD, "paper", "paper"),
        (THIRD, "refined", "refined"),
        (FOURTH, FOURTH / "run", "run"),
        (FOURTH, "default", "default"),
        (FOURTH, "paper", "paper"),
        (FOURTH, "refined", "refined"),
        (FIFTH, FIFTH / "run", "run"),
    ],
)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_later_weights_give_the_keypoints_that_they_gave(release, weights, key, backend):
    with np.load(release / "keypoints.npz") as then:
        found = BoNeSSST("cpu", weights, backend=backend).detect(
            release / "photos/a.png", len(then[f"{key}/scores"])
        )
        for name in RELEASED_FIELDS:
            np.testing.assert_allclose(found.numpy()[name], then[f"{key}/{name}"], atol=1e-3)


@without_gone_options
@pytest.mark.parametrize(("folder", "weights"), [("run", None), ("adapted", "default")])
def test_a_run_of_0_3_resumes_with_the_same_command(tmp_path, folder, weights):
    copy = shutil.copytree(THIRD / folder, tmp_path / "run")
    for steps in (4, 5):
        recipe = replace(PRESETS["default"], crop=64, batch_size=2, steps=steps)
        options = RunOptions(resume=True)
        history = train(THIRD / "photos", copy, recipe, options, weights=weights, device="cpu")
    assert [row["step"] for row in history] == [1 if weights else 3, 4, 5]
    then = {"network": "lean", "invert": 0.5, "views": 16}
    resumed = BoNeSSST("cpu", copy)
    assert {name: resumed.provenance["recipe"][name] for name in then} == then
    assert (
        resumed.network.crowding == Checkpoint.read(THIRD / folder / CHECKPOINT).network().crowding
    )


@pytest.mark.filterwarnings("default")
def test_a_run_with_scenes_resumes_and_says_that_it_does_without_them(tmp_path, capsys):
    path = shutil.copytree(THIRD / "run", tmp_path / "run") / "checkpoint.safetensors"
    tensors, metadata = read_tensors(path)
    state = json.loads(metadata["run"])
    state["identity"] |= {"scene_photographs": 2, "scene_files": "0123", "real_weight": 2.0}
    write_tensors(path, tensors, metadata | {"run": json.dumps(state)})
    flags = "--crop", 64, "--batch-size", 2, "--steps", 4
    assert run(train_command, THIRD / "photos", "-o", path.parent, "--resume", *flags) == 0
    printed = capsys.readouterr().err
    assert re.search("goes on without them: .*scene_photographs", printed)
    assert "resuming at step 3" in printed


@without_gone_options
def test_an_early_run_keeps_its_weights_and_its_optimiser(tmp_path):
    path = shutil.copytree(THIRD / "run", tmp_path / "run") / "checkpoint.safetensors"
    recipe = replace(PRESETS["default"], crop=64, batch_size=2, steps=4)
    before = read_tensors(path)[0]
    train(THIRD / "photos", path.parent, recipe, RunOptions(resume=True), device="cpu")
    after = read_tensors(path)[0]
    assert after.keys() == before.keys()
    counts = [name for name in before if name.startswith("optimizer") and name.endswith(".step")]
    assert {(int(before[name]), int(after[name])) for name in counts} == {(3, 4)}
    for name in (name for name in before if name.startswith("network")):
        np.testing.assert_allclose(after[name], before[name], atol=0.02)


@pytest.mark.parametrize("release", [FOURTH, FIFTH], ids=lambda path: path.name)
def test_a_later_run_resumes_with_the_same_command(tmp_path, release):
    copy, start = shutil.copytree(release / "run", tmp_path / "run"), FOURTH / "start.safetensors"
    for steps in (4, 5):
        recipe = replace(PRESETS["default"], crop=64, batch_size=2, steps=steps)
        options = RunOptions(resume=True)
        history = train(FOURTH / "photos", copy, recipe, options, weights=start, device="cpu")
    assert [row["step"] for row in history] == [0, 3, 4, 5]


@without_gone_options
def test_a_training_checkpoint_of_0_2_resumes(tmp_path):
    run = shutil.copytree(SECOND / "run", tmp_path / "run")
    for steps in (4, 5):
        recipe = replace(PRESETS["default"], crop=64, batch_size=2, steps=steps)
        history = train(SECOND / "photos", run, recipe, RunOptions(resume=True), device="cpu")
    assert [row["step"] for row in history] == [3, 4, 5]
    then = {"network": "lean", "invert": 0.5, "best": 450}
    assert BoNeSSST("cpu", run).provenance["recipe"].items() >= then.items()


@since_0_2
@pytest.mark.parametrize("suffix", [".npz", ".csv"])
def test_keypoints_of_earlier_default_weights_open_and_grow(tmp_path, detector, release, suffix):
    path = shutil.copytree(release, tmp_path / "copy") / f"features{suffix}"
    if release < FOURTH:
        with pytest.raises(ValueError, match="weights"):
            detect_collection(detector, release / "photos", path, top_k=4)
        detector = BoNeSSST("cpu", release / "default.safetensors")
    assert detect_collection(detector, release / "photos", path, top_k=4)[:3] == (1, 2, 0)
    old = detector.detect(release / "photos/c.png", 4)
    with open_features(path) as file, np.load(release / "keypoints.npz") as then:
        assert sorted(file.sources) == ["a.png", "b.png", "c.png"]
        np.testing.assert_allclose(file.keypoints("c.png"), old.keypoints, atol=1e-4)
        for key in ("keypoints", "scores", "errors", "responses", "covariances"):
            np.testing.assert_allclose(
                file.read("a.png")[key], then[f"default/{key}"][:4], atol=1e-4
            )


@since_0_2
def test_features_and_matches_grow(tmp_path, extractor, release):
    """The photographs are crops, each 16 px to the right of the last."""
    copy = shutil.copytree(release, tmp_path / "copy")
    features, images = copy / "features.h5", copy / "photos"
    assert detect_collection(extractor, name_images([images]), features, top_k=60)[:3] == (1, 2, 0)
    assert match_collection(features, copy / "matches.h5") == 3
    with h5py.File(copy / "matches.h5") as now, h5py.File(release / "matches.h5") as then:
        assert np.array_equal(now["a.png/b.png/matches0"], then["a.png/b.png/matches0"])
        partners = now["b.png/c.png/matches0"][()]
    with open_features(features) as file:
        shifts = (file.keypoints("b.png") - file.keypoints("c.png")[partners])[partners >= 0]
    assert len(shifts) > 30
    assert np.median(shifts, 0) == pytest.approx([16, 0], abs=0.05)

    match_collection(features, copy / "matches.db", images=images, camera_mode="single")
    with closing(sqlite3.connect(copy / "matches.db")) as database:
        verified = "SELECT COUNT(*) FROM two_view_geometries WHERE rows > 15"
        assert database.execute(verified).fetchone() == (3,)
        assert database.execute("SELECT COUNT(*) FROM cameras").fetchone() == (1,)


@since_0_2
def test_a_map_takes_new_queries(tmp_path, extractor, release):
    queries, output = tmp_path / "queries.h5", tmp_path / "matches.h5"
    detect_collection(extractor, {"c.png": release / "photos/c.png"}, queries, top_k=60)
    assert match_collection(queries, output, map_features=release / "features.h5") == 2
    with h5py.File(output) as matches:
        partners = matches["c.png/b.png/matches0"][()]
    with open_features(queries) as new, open_features(release / "features.h5") as stored:
        shifts = (stored.keypoints("b.png")[partners] - new.keypoints("c.png"))[partners >= 0]
    assert len(shifts) > 30
    assert np.median(shifts, 0) == pytest.approx([16, 0], abs=0.05)


@since_0_3
def test_features_with_rotations_match_and_grow(tmp_path, release):
    path = shutil.copy(release / "rotations.h5", tmp_path)
    assert run(main, "detect", release / "photos", "-o", path) == 0
    with open_features(path) as now, open_features(release / "rotations.h5") as then:
        for name, value in then.read("a.png").items():
            assert np.array_equal(now.read("a.png")[name], value)
    assert match_collection(path, tmp_path / "m.h5").summary.startswith("3 verified")


@since_0_3
def test_a_pairs_geometry_keeps_every_entry(tmp_path, release):
    """The package only writes this format, and replaces it without `--overwrite`."""
    path = shutil.copy(release / "geometry.npz", tmp_path)
    flags = "--model", "homography", "--top-k", 60, "--picture", tmp_path / "a.png", "-o", path
    assert run(main, "match", THIRD / "photos/a.png", THIRD / "photos/b.png", *flags) == 0
    with np.load(path) as now, np.load(release / "geometry.npz") as then:
        for name, value in (item for item in then.items() if item[0] != "reason"):
            assert (now[name].ndim, now[name].dtype.kind) == (value.ndim, value.dtype.kind)
        np.testing.assert_allclose(now["matrix"], then["matrix"], atol=0.05)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_invariant_features_stay_and_grow(tmp_path, backend):
    path = shutil.copy(FIFTH / "invariant.h5", tmp_path)
    extractor = Extractor("invariant", device="cpu", top_k=60, backend=backend)
    assert detect_collection(extractor, FIFTH / "photos", path)[:3] == (1, 2, 0)
    found, descriptors = extractor.detect_and_describe(FIFTH / "photos/a.png")
    with open_features(path) as file:
        for name, now in (found.numpy() | {"descriptors": descriptors}).items():
            np.testing.assert_allclose(now, file.read("a.png")[name], atol=5e-3)
