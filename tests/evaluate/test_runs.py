"""Whole evaluations, on a real stereo pair and on shifted crops."""

import json
import shutil

import kornia.feature as kf
import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import BoNeSSST
from boness_st.cli import train
from boness_st.cli.main import main
from boness_st.evaluate import Result, evaluate, load_descriptor, peer, read_pairs, table, to_json
from boness_st.matching import MatchOptions
from helpers import Thumbnail, needs_new_kornia, run

THUMBNAIL = load_descriptor(Thumbnail(), None)


@pytest.fixture
def shifts(photos):
    (photos / "pairs.txt").write_text(
        "a.png b.png 1 0 -12 0 1 0 0 0 1\nb.png e.png 1 0 -36 0 1 0 0 0 1"
    )
    return photos


@pytest.fixture
def tfeat(tmp_path):
    torch.manual_seed(0)
    torch.save(kf.TFeat(pretrained=False).state_dict(), tmp_path / "tfeat.pth")
    return "--descriptor", "tfeat", "--descriptor-weights", tmp_path / "tfeat.pth"


def test_the_stereo_pairs_pose_also_from_a_turned_file(detector, stereo, tmp_path):
    Image.fromarray(stereo[0]).save(tmp_path / "left.png")
    Image.fromarray(stereo[1]).save(tmp_path / "right.png")
    Image.fromarray(np.rot90(stereo[1], -1)).save(tmp_path / "turned.png")
    left = "994.978 0 311.193 0 994.978 254.877 0 0 1"
    (tmp_path / "pairs.txt").write_text(
        f"left.png right.png 0 0 {left} 994.978 0 342.279 0 994.978 254.877 0 0 1 "
        "1 0 0 -1 0 1 0 0 0 0 1 0 0 0 0 1\n"
        f"left.png turned.png 0 1 {left} 994.978 0 244.123 0 994.978 342.279 0 0 1 "
        "0 -1 0 0 1 0 0 -1 0 0 1 0 0 0 0 1"
    )
    (result,) = evaluate([read_pairs(tmp_path)], {"ours": detector}, THUMBNAIL, model="essential")
    assert result.scores["error"].shape == (2, 3)
    assert result.scores["error"].max() < 1
    assert result.scores["inliers"].min() > 700


def test_any_callable_and_the_table(detector, shifts):
    def nothing(image, top_k):
        assert (image.shape, top_k) == ((3, 150, 200), 100)
        return np.zeros((0, 2))

    results = evaluate(
        [read_pairs(shifts)], {"no|thing": nothing, "ours": detector}, THUMBNAIL, top_k=[100]
    )
    assert [result.maa for result in results] == [0, 100]
    assert "+100.0 ± 0.0" in table(results)
    assert r"no\|thing" in table(results)
    with pytest.raises(ValueError, match="no poses"):
        evaluate([read_pairs(shifts)], {"ours": detector}, THUMBNAIL, model="essential")


def test_whole_features_under_both_protocols(shifts, tmp_path, capsys):
    Image.fromarray(np.rot90(Image.open(shifts / "a.png"), 2)).save(shifts / "turned.png")
    (shifts / "pairs.txt").write_text(
        "a.png b.png 1 0 -12 0 1 0 0 0 1\na.png turned.png -1 0 199 0 -1 149 0 0 1"
    )
    command = [
        "evaluate",
        shifts,
        "--descriptor",
        "own",
        "--detectors",
        "refined",
        "sift",
        "--seeds",
        1,
    ]
    for protocol, expected in (("plain", [50, 100]), ("full", [100, 100])):
        assert (
            run(main, *command, "--protocol", protocol, "--no-cache", "--json", tmp_path / "r.json")
            == 0
        )
        results = json.loads((tmp_path / "r.json").read_text())["results"]
        assert [entry["summary"]["mAA"] for entry in results] == expected
    with pytest.raises(ValueError, match="no descriptor of its own"):
        evaluate([read_pairs(shifts)], {"mine": lambda *_: None}, None)


def test_the_cache_is_used_and_never_stale(detector, shifts, tmp_path, monkeypatch):
    calls, detect = [], BoNeSSST.detect
    monkeypatch.setattr(
        BoNeSSST, "detect", lambda *arguments: calls.append(1) or detect(*arguments)
    )

    def maa(chosen):
        return evaluate([read_pairs(shifts)], {"x": chosen}, THUMBNAIL, cache=tmp_path / "cache")[
            0
        ].maa

    assert (maa(detector), maa(detector), len(calls)) == (100, 100, 3)
    assert (maa(BoNeSSST("cpu", border=99)), len(calls)) == (0, 6)
    Image.new("L", (200, 150)).save(shifts / "e.png")
    assert (maa(detector), len(calls)) == (50, 7)


def test_the_command_writes_json_and_curves(shifts, tfeat, tmp_path, capsys):
    outputs = "--json", tmp_path / "out.json", "--curves", tmp_path / "out.png", "--no-cache"
    detectors = "--detectors", "shi-tomasi", "sift", "synthetic", "_$mine=paper"
    assert (
        run(
            main,
            "evaluate",
            shifts,
            *detectors,
            "--top-k",
            99,
            50,
            "--tune-on",
            shifts,
            *tfeat,
            *outputs,
        )
        == 0
    )
    assert "photos: 2 pairs, 50 keypoints" in capsys.readouterr().out
    results = json.loads((tmp_path / "out.json").read_text())["results"]
    assert [entry["detector"] for entry in results] == [
        "shi-tomasi",
        "sift",
        "synthetic",
        "_$mine",
    ] * 2
    assert min(entry["summary"]["mAA"] for entry in results) >= 90
    assert Image.open(tmp_path / "out.png").width > 500


def test_training_validates_on_a_pair_list(shifts, tfeat, tmp_path):
    flags = "--steps", 1, "--crop", 64, "--weights", "default", "--validate", shifts / "pairs.txt"
    assert run(train.main, shifts, "-o", tmp_path / "run", *flags, *tfeat) == 0
    assert json.loads((tmp_path / "run/log.jsonl").read_text().splitlines()[-1])["pose_maa"] == 100


@needs_new_kornia
def test_the_learned_peers_find_a_shift(data, shifts):
    files = {"disk": "disk", "aliked": "aliked-n16", "keynet": "keynet", "xfeat": "xfeat"}
    peers = {
        name: peer(name, data / f"weights/{file}.safetensors", "cpu")
        for name, file in files.items()
    }
    for result in evaluate([read_pairs(shifts)], peers, THUMBNAIL, top_k=[200], seeds=1):
        assert result.maa >= 80, result.detector
        assert result.scores["repeatability"].mean() > 0.5, result.detector


def test_each_scene_counts_once():
    """The scenes have three pairs and one. An error of 0 scores 100, and 99 scores 0."""

    def result(name, errors):
        scores = dict.fromkeys(
            ("error", "rotation", "translation", "inliers"), np.array(errors)[:, None]
        )
        return Result("set", name, 512, MatchOptions(), scores, ["large"] * 3 + ["small"])

    results = [result("old", [99, 99, 0, 99]), result("new", [99, 0, 0, 0])]
    new = json.loads(to_json(results))["mean over scenes"][1]
    assert (new["mAA"], new["difference"], new["standard error"]) == pytest.approx(
        (250 / 3, 200 / 3, 100 / 3)
    )
    assert "+66.7 ± 33.3" in table(results).split("mean over 2 scenes")[1]


def test_a_scene_is_named_after_its_folder(photos, tmp_path):
    for folder in ("tower/set_100/images", "room"):
        shutil.copytree(photos, tmp_path / folder)
    lines = (f"{f}/a.png {f}/b.png 1 0 -12 0 1 0 0 0 1" for f in ("tower/set_100/images", "room"))
    (tmp_path / "list.txt").write_text("\n".join(lines))
    assert read_pairs(tmp_path / "list.txt").scenes == ["tower", "room"]
