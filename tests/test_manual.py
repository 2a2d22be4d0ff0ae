"""The manual, against the code and the files that it speaks of."""

import ast
import importlib
import inspect
import re
import shlex
import sqlite3
from contextlib import closing
from functools import partial
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace

import cv2
import h5py
import kornia.feature as kf
import numpy as np
import pytest
import torch
from PIL import Image

import boness_st
from boness_st.cli import errors, main, train
from boness_st.data import INTRINSICS
from helpers import distances

ROOT = Path(__file__).parents[1]
SECTIONS = re.findall(
    r"## `(\S+)`\n([^#]+(?:#\w[^#]+)*)", (ROOT / "docs/api.md").read_text("utf-8")
)
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "weights/README.md"]
PAGES += ROOT.glob("boness_st/*/README.md")


@pytest.mark.parametrize(("name", "text"), SECTIONS, ids=[name for name, _ in SECTIONS])
def test_the_reference_has_every_export_with_its_arguments_and_defaults(name, text):
    module = importlib.import_module(name)
    exports = set(module.__all__) - set(boness_st.__all__ if module is not boness_st else ())
    assert exports <= set(re.findall(r"`(\w+)", text))
    first_cells = " ".join(re.findall(r"^\| (`.*?`) \|", text, re.MULTILINE))
    for called, arguments in re.findall(r"`([\w.]+)\((.*?)\)`", first_cells):
        parameters = inspect.signature(attrgetter(called)(module)).parameters
        for argument, default in re.findall(r"(\w+)(?:=(\(.*?\)|[^,]+))?", arguments):
            assert argument in parameters, called
            assert not default or parameters[argument].default == ast.literal_eval(default), called


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)# ]*)#?([^) ]*)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {boness_st.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {boness_st.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def table_rows(page):
    """The cells of each row of a page's tables."""
    lines = re.findall(r"^\|(.*)\|$", (ROOT / page).read_text("utf-8"), re.MULTILINE)
    return [[cell.strip() for cell in line.split("|")] for line in lines]


def test_the_readmes_figures_are_those_of_the_results():
    """Each figure links to its page, and the link's title names the row."""
    readme = (ROOT / "README.md").read_text("utf-8")
    quoted = re.findall(r'\[([^]]+)\]\((docs/[\w-]+\.md) "([^"]+)"\)', readme)
    assert len(quoted) >= 6
    for figure, page, name in quoted:
        assert any(row[0] == name and figure in row for row in table_rows(page)), (figure, name)
    unlinked = re.sub(r"\[[^]]+\]\([^)]+\)", "", readme.split("## Results")[1].split("##")[0])
    assert not re.findall(r"\d\.\d", unlinked)


def snippets(page, language):
    """The code blocks of a page, but for those that a comment marks as needing more."""
    blocks = re.findall(
        rf"(<!-- needs .* -->\n)?```{language}\n((?s:.*?))```", page.read_text("utf-8")
    )
    return [code for needs, code in blocks if not needs]


@pytest.fixture
def snippet_files(photos, tmp_path, monkeypatch, stereo):
    """The files that snippets name. Untrained networks stand in for kornia's downloads."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name, image in zip("ab", stereo, strict=False):
        Image.fromarray(image[100:340, 200:520]).save(f"{name}.jpg")
    Path("pairs.txt").write_text("photos/a.png photos/b.png 1 0 -12 0 1 0 0 0 1")
    hardnet = kf.HardNet
    monkeypatch.setattr(kf.DISK, "from_pretrained", kf.DISK)
    monkeypatch.setattr(kf, "HardNet", lambda pretrained: hardnet(pretrained=False))


def is_best_first(found, count):
    return len(found) == count and (found.scores.diff() <= 0).all()


def has_unit_rows(descriptors, width):
    lengths = np.linalg.norm(descriptors, axis=-1)
    return descriptors.shape[-1] == width and np.allclose(lengths, 1, atol=1e-3)


def keeps_rows(geometry):
    """The pair is rectified, so a right match stays in its row."""
    rises = (geometry.points1 - geometry.points0)[geometry.inliers, 1]
    return geometry.kind == "general" and len(rises) > 100 and np.median(np.abs(rises)) < 0.3


def readme(n):
    assert is_best_first(n.found, len(n.detector.detect(n.image, None)[:2048]))
    torch.testing.assert_close(n.found.scores, torch.exp(-n.found.errors))
    assert torch.equal(n.features["keypoints"][0], n.found.keypoints)
    assert has_unit_rows(n.features["descriptors"], 128)
    assert has_unit_rows(n.descriptors, 128) and len(n.descriptors) == len(n.found)
    pose(n)


def detecting(n):
    assert is_best_first(n.found[:512], 512) and n.found[:512].numpy()["keypoints"].shape == (
        512,
        2,
    )
    assert 300 < n.found.keypoints[:, 0].max() <= 319 and n.found.keypoints[:, 1].max() <= 239


def levels(n):
    assert set(n.found.scales.tolist()) == {1, 1.5, 2.25, 3.375}
    assert 0 <= n.found.angles.min() < 0.1 and 6.2 < n.found.angles.max() < 2 * np.pi
    assert torch.equal(n.features["keypoints"][0], n.found.keypoints)


def compiled(n):
    assert n.padded.keypoints.shape == (2, 2048, 2) and not n.padded.valid.all()
    assert not n.padded.keypoints[~n.padded.valid].any()
    assert (
        distances(n.detector.detect(n.a, 300).keypoints, n.padded.keypoints[0]).values.max() < 0.01
    )


def value_ranges(n):
    expected = n.detector.detect(np.uint8(n.frame // 16), 100).keypoints
    for found in (n.twelve_bits, n.stretched):
        assert distances(expected, found.keypoints).values.quantile(0.9) < 0.1


def tracking(n):
    assert np.median(np.abs(n.moved - n.seeds)[n.found[:, 0] == 1, 1]) < 0.5
    assert torch.pdist(torch.tensor(n.seeds)).min() >= 20
    assert 0 < len(n.more) <= 150 - len(n.tracks)
    assert distances(n.more.keypoints, n.tracks).values.min() > 18


def pose(n):
    assert keeps_rows(n.geometry)
    np.testing.assert_allclose(n.geometry.rotation, np.eye(3), atol=0.02)
    np.testing.assert_allclose(n.geometry.translation, [-1, 0, 0], atol=0.1)
    depths = n.geometry.points3d[n.geometry.inliers, 2]
    assert (n.geometry.reason is None) == (n.geometry.confidence >= 0.85)
    assert 10 < np.nanmedian(depths) < 25  # 2 to 5 m, over 0.193


def registration(n):
    np.testing.assert_allclose(n.geometry.matrix, [[1, 0, -12], [0, 1, -7], [0, 0, 1]], atol=0.05)
    assert np.abs(n.laid_over[:190, :280] - n.other_scan[:190, :280].astype(int)).mean() < 1


def features_with_images(n):
    def error(geometry):
        return np.median(np.abs(geometry.points1 - geometry.points0)[geometry.inliers, 1])

    assert keeps_rows(n.geometry) and error(n.geometry) < error(boness_st.match(n.f0, n.f1))


def lightglue(n):
    assert has_unit_rows(n.features["descriptors"], 128)
    assert n.features["image_size"].tolist() == [[320, 240]]
    assert distances(n.features["keypoints"][0, :99], n.batch["keypoints"][0]).values.max() < 0.01


def opencv(n):
    keypoints, descriptors = n.ours.detectAndCompute(np.rot90(n.bgr), None)
    matches = cv2.BFMatcher(crossCheck=True).match(n.descriptors, descriptors)
    (x, y), after = np.transpose(
        [(n.keypoints[m.queryIdx].pt, keypoints[m.trainIdx].pt) for m in matches], (1, 2, 0)
    )
    assert has_unit_rows(n.descriptors, 64)
    assert (np.linalg.norm(after - [y, 319 - x], axis=0) < 3).sum() > 1000


def evaluation(n):
    assert [result.detector for result in n.results] == ["sift", "mine"]
    assert n.results[1].maa > 90  # the pair is an exact shift


def own_loss(n):
    assert n.my_network.weight.grad.abs().sum() > 0
    found = n.detector.detect(n.gray, 5)
    labels = n.beta_eme(n.gray, found.keypoints, seed=0)
    torch.testing.assert_close(found.errors, labels, atol=1e-3, rtol=0)


CLAIMS = {
    "README.md": [readme],
    "detecting.md": [detecting, levels, compiled],
    "images.md": [value_ranges],
    "tracking.md": [tracking],
    "matching.md": [pose, registration, features_with_images],
    "integrations.md": [lightglue, opencv],
    "evaluation.md": [evaluation],
    "training.md": [own_loss],
}
"""For each snippet of a page, what it and its comments say of the names that it leaves."""


@pytest.mark.usefixtures("snippet_files")
@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p, "python")], ids=lambda p: p.name)
def test_python_snippets_do_what_they_say(page, detector, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    a, b = (np.asarray(Image.open(name)) for name in ("a.jpg", "b.jpg"))
    images = torch.tensor(np.stack([a, b])).permute(0, 3, 1, 2) / 255
    K0, K1 = np.subtract(INTRINSICS, [[0, 0, 200], [0, 0, 100], [0, 0, 0]])  # of the crops
    names = {"a": a, "b": b, "image": a, "bgr": a[..., ::-1], "images": images, "K0": K0, "K1": K1}
    names |= {"gray": images[0, 1, :80, :80], "frame": np.uint16(a[..., 0]) * 16, "device": "cpu"}
    names |= {"scan": a[:200, :300], "other_scan": a[7:207, 12:312]}
    names |= {"detector": detector, "my_network": torch.nn.Conv2d(1, 1, 1)}
    names["my_detector"] = lambda image, top_k: detector.detect(image, top_k).keypoints
    for code, check in zip(snippets(page, "python"), CLAIMS[page.name], strict=True):
        exec(code, names)
        check(SimpleNamespace(**names))


def commands(page):
    lines = "".join(snippets(page, "sh")).replace("\\\n", " ").splitlines()
    lines = (re.sub(r"^scripts/run |^torchrun .* -m ", "", line) for line in lines)
    words = (shlex.split(line, comments=True) for line in lines)
    return [each for each in words if each and each[0].startswith("boness")]


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_commands_have_the_flags_that_snippets_show(page, monkeypatch):
    for program, *words in commands(page):
        module = train if "train" in program else main
        monkeypatch.setattr(errors, "run_command", lambda *_: "parsed")
        assert module.main(words) == "parsed"


@pytest.mark.usefixtures("snippet_files")
@pytest.mark.parametrize("page", ["README.md", "docs/collections.md"])
def test_commands_run(page):
    Path("pairs.txt").write_text("a.png b.png")
    for program, *words in commands(ROOT / page):
        if "train" in program:
            assert train.main([*words, "--steps", "1", "--crop", "64"]) == 0
        else:
            assert main.main(words) == 0
    if page == "README.md":
        assert len(boness_st.BoNeSSST("cpu", "runs/mine").detect("a.jpg", 50)) == 50
        assert Image.open("demo-matches.png").width == 2 * 741
    else:  # its six photographs overlap
        with closing(sqlite3.connect("database.db")) as database, h5py.File("matches.h5") as hloc:
            verified = "SELECT COUNT(*) FROM two_view_geometries WHERE rows > 15"
            assert database.execute(verified).fetchone() == (15,)
            assert (hloc["a.png/b.png/matches0"][()] >= 0).sum() > 100


def test_the_table_of_equations_names_code_that_exists():
    places = re.findall(r"`([\w.]+)` in `(\S+)\.py`", (ROOT / "docs/method.md").read_text("utf-8"))
    assert len(places) >= 8
    for name, path in places:
        assert callable(
            attrgetter(name)(importlib.import_module("boness_st." + path.replace("/", ".")))
        )
