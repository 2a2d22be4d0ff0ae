"""The manual, against the code and the files that it speaks of."""

import ast
import importlib
import inspect
import re
import shlex
from functools import partial
from operator import attrgetter
from pathlib import Path

import kornia.feature as kf
import numpy as np
import pytest
import torch
from PIL import Image

import boness_st
from boness_st.cli import main, train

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


@pytest.mark.usefixtures("snippet_files")
@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p, "python")], ids=lambda p: p.name)
def test_python_snippets_run(page, detector, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    a, b = (np.asarray(Image.open(name)) for name in ("a.jpg", "b.jpg"))
    images = torch.tensor(np.stack([a, b])).permute(0, 3, 1, 2) / 255
    camera = np.array([[995, 0, 111], [0, 995, 155], [0, 0, 1]])
    names = {
        "a": a,
        "b": b,
        "image": a,
        "bgr": a[..., ::-1],
        "images": images,
        "K0": camera,
        "K1": camera,
    }
    names |= {"gray": images[0, 1, :80, :80], "frame": np.uint16(a[..., 0]) * 16, "device": "cpu"}
    names |= {"detector": detector, "my_network": torch.nn.Conv2d(1, 1, 1)}
    names["my_detector"] = lambda image, top_k: detector.detect(image, top_k).keypoints
    given = set(names)
    for code in snippets(page, "python"):
        exec(code, names)
    assert set(names) > given
    assert "geometry" not in names or names["geometry"].inliers.sum() > 100


def commands(page):
    lines = "".join(snippets(page, "sh")).replace("\\\n", " ").splitlines()
    lines = (re.sub(r"^scripts/run |^torchrun .* -m ", "", line) for line in lines)
    words = (shlex.split(line, comments=True) for line in lines)
    return [each for each in words if each and each[0].startswith("boness")]


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_commands_have_the_flags_that_snippets_show(page, monkeypatch):
    for program, *words in commands(page):
        module = train if "train" in program else main
        monkeypatch.setattr(module, "run_command", lambda *_: "parsed")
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


def test_the_table_of_equations_names_code_that_exists():
    places = re.findall(r"`([\w.]+)` in `(\S+)\.py`", (ROOT / "docs/method.md").read_text("utf-8"))
    assert len(places) >= 8
    for name, path in places:
        assert callable(
            attrgetter(name)(importlib.import_module("boness_st." + path.replace("/", ".")))
        )
