"""What users install."""

import ast
import graphlib
import re
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from boness_st import BoNeSSST
from boness_st.checkpoints.weights import BUNDLED
from helpers import needs_native, python


@pytest.mark.parametrize("expected", [pytest.param("native", marks=needs_native), "torch"])
def test_a_wheel_built_from_the_sdist_detects_and_matches_outside_the_checkout(
    tmp_path, monkeypatch, expected
):
    if expected == "torch":
        monkeypatch.setenv("CC", "no-such-compiler")
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, Path(__file__).parents[1])
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        assert any(name.endswith("weights/README.md") for name in sdist.getnames())
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "boness_st/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    script = f"""
import socket, sys, boness_st, boness_st.data
print(boness_st.__file__)
print(boness_st.BoNeSSST("cpu").backend)
print(*(len(boness_st.BoNeSSST("cpu", n).detect(boness_st.data.LEFT, 99)) for n in {BUNDLED}))
sys.modules |= dict.fromkeys(["kornia", "scipy", "h5py", "matplotlib", "imagecodecs"])
socket.getaddrinfo = None
pair = boness_st.data.LEFT, boness_st.data.RIGHT, "essential"
print(round(boness_st.match(*pair, intrinsics=boness_st.data.INTRINSICS).translation[0], 3))
"""
    location, backend, counts, along_x = python("-c", script, cwd=tmp_path / "site").splitlines()
    assert Path(location).is_relative_to(tmp_path.resolve() / "site")
    assert backend == expected
    assert next(tmp_path.glob("*.whl")).name.endswith("-any.whl") == (expected == "torch")
    assert counts.split() == ["99"] * len(BUNDLED)
    assert float(along_x) == -1


def test_imports_point_one_way():
    """Each part may import only those before it."""
    parts = """_support data image corners networks checkpoints detect features geometry matching
        pictures interop collection evaluate train cli"""
    order = parts.split()

    def part(module):
        return "corners" if module[-1] == "corners" and module[0] == "detect" else module[0]

    package, graph = Path(__file__).parents[1] / "boness_st", {}
    for path in package.rglob("*.py"):
        own = path.relative_to(package).with_suffix("").parts
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom) and node.level):
            base = (*own[: -node.level], *(node.module.split(".") if node.module else ()))
            for imported in [base] if node.module else [(*base, name.name) for name in node.names]:
                is_package = package.joinpath(*imported).is_dir()
                graph.setdefault(own, set()).add(imported + ("__init__",) * is_package)
                if own[0] in order and imported[0] in order:
                    assert order.index(part(imported)) <= order.index(part(own)), (own, imported)
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle between modules


def test_the_lowest_versions_are_those_that_the_package_allows():
    root = Path(__file__).parents[1]
    allowed = re.findall(r'"([\w-]+)>=([\d.]+)', (root / "pyproject.toml").read_text("utf-8"))
    pinned = re.findall(
        r"(?m)^([\w-]+)==([\d.]+)", (root / "scripts/lowest-versions.txt").read_text()
    )
    assert dict(pinned).keys() == dict(allowed).keys() - {"hatchling"}
    for name, version in pinned:
        assert f"{version}.".startswith(f"{dict(allowed)[name]}."), name


def test_only_the_commands_name_flags():
    package = Path(__file__).parents[1] / "boness_st"
    library = (path for path in package.rglob("*.py") if path.parent.name != "cli")
    assert not [path for path in library if re.search(r"\s--[a-z]", path.read_text("utf-8"))]


def test_detect_runs_through_eight_files(photo):
    """Beside those that read images, and the helpers that check arguments and choose devices."""
    detector, files = BoNeSSST("cpu", backend="torch"), set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_globals["__name__"]))
    try:
        detector.detect(photo)
    finally:
        sys.setprofile(None)
    helpers = (f"boness_st._support.{name}" for name in ("options", "devices", "messages"))
    left_out = "boness_st.image", *helpers
    ours = {name for name in files if name.startswith("boness_st")}
    assert len({name for name in ours if not name.startswith(left_out)}) == 8, ours
