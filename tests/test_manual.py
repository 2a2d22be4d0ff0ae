"""The manual, against the code and the files that it speaks of."""

import ast
import importlib
import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import boness_st

ROOT = Path(__file__).parents[1]
SECTIONS = re.findall(
    r"## `(\S+)`\n([^#]+(?:#\w[^#]+)*)", (ROOT / "docs/api.md").read_text("utf-8")
)
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "weights/README.md"]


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
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {boness_st.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {boness_st.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
