"""The C library by itself: its build, its example, and the sanitizers."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from boness_st import BoNeSSST, Extractor
from boness_st.checkpoints.weights import find_weights
from boness_st.detect.native import build
from helpers import distances, needs_native

ROOT = Path(__file__).parents[2]
DEFAULT = find_weights("default")
INVARIANT = find_weights("invariant")
SMALL = ROOT / "tests/released/0.4.0/run/model.safetensors"

pytestmark = [needs_native, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")]


def needs(*programs):
    missing = [name for name in programs if not shutil.which(name)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {missing}")


def output(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def assert_prints_pythons_keypoints(program, weights, image, folder):
    Image.fromarray(image).save(folder / "image.pnm")
    rows = np.loadtxt(output(*program, folder / "image.pnm", weights).splitlines())
    expected = BoNeSSST("cpu", weights, backend="torch").detect(image)
    misses, nearest = distances(rows[:, :2], expected.keypoints)
    assert len(rows) == len(expected) > 300
    assert misses.max() < 1e-3
    np.testing.assert_allclose(rows[:, 2], expected.errors[nearest], rtol=1e-3)


def assert_prints_pythons_features(program, image, folder):
    Image.fromarray(image).save(folder / "image.pnm")
    rows = np.loadtxt(output(*program, folder / "image.pnm", DEFAULT, INVARIANT).splitlines())
    extractor = Extractor("invariant", device="cpu", backend="torch")
    expected, descriptors = extractor.detect_and_describe(image)
    misses, nearest = distances(rows[:, :2], expected.keypoints)
    assert (misses < 1e-3).float().mean() > 0.995
    assert np.mean((rows[:, 5:] * descriptors[nearest].numpy()).sum(1) > 0.999) > 0.99


@needs("cmake", "c++")
def test_the_example_finds_the_installed_package_and_prints_pythons_keypoints(
    tmp_path, photo, gray
):
    library, prefix = tmp_path / "library", tmp_path / "prefix"
    output("cmake", "-S", build.FOLDER, "-B", library, "-DCMAKE_C_FLAGS=-Werror")
    output("cmake", "--build", library)
    output("cmake", "--install", library, "--prefix", prefix)
    shutil.rmtree(library)
    project = shutil.copytree(ROOT / "examples/native", tmp_path / "project")
    output("cmake", "-S", project, "-B", tmp_path, f"-DCMAKE_PREFIX_PATH={prefix}")
    output("cmake", "--build", tmp_path)
    for weights, image in ((prefix / "share/boness_st/default.safetensors", photo), (SMALL, gray)):
        assert_prints_pythons_keypoints([tmp_path / "detect"], weights, image, tmp_path)
    assert_prints_pythons_features([tmp_path / "detect"], photo, tmp_path)
    command = [tmp_path / "detect", tmp_path / "image.pnm", find_weights("refined")]
    refused = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "only the networks" in refused.stderr


@needs("aarch64-linux-gnu-gcc", "aarch64-linux-gnu-g++", "qemu-aarch64")
def test_it_cross_compiles_for_arm(tmp_path, photo):
    objects = build.compile_objects(tmp_path, ["aarch64-linux-gnu-gcc", "-Werror"])
    source, program = ROOT / "examples/native/detect.cpp", tmp_path / "detect"
    output("aarch64-linux-gnu-g++", "-static", f"-I{build.FOLDER}", source, *objects, "-o", program)
    assert_prints_pythons_features(["qemu-aarch64", program], photo, tmp_path)


@pytest.mark.parametrize("target", ["x86_64-windows-gnu", "x86_64-macos", "aarch64-macos"])
def test_it_cross_compiles_for_windows_and_macos(tmp_path, monkeypatch, target):
    """It does not link: for that, zig would first spend minutes on the platform's own runtime."""
    pytest.importorskip("ziglang")
    monkeypatch.setattr(build, "WINDOWS", "windows" in target)
    compiler = [sys.executable, "-m", "ziglang", "cc", "-target", target]
    flags = ["-O0", "-fno-sanitize=all", "-Werror", "-Wno-unused-command-line-argument"]
    objects = [Path(name).read_bytes() for name in build.compile_objects(tmp_path, compiler, flags)]
    coff, mach_o = b"\x64\x86", b"\xcf\xfa\xed\xfe"
    assert all(content.startswith(coff if build.WINDOWS else mach_o) for content in objects)
    assert len(objects) == (7 if "x86" in target else 5)


@needs("c++")
def test_vectors_of_avx512s_width_work_on_any_processor(tmp_path, photo):
    flags = ["-O1", "-DLANES=16", "-Wno-psabi"]
    objects = build.compile_objects(tmp_path, build.find_compiler(), flags)
    source, program = ROOT / "examples/native/detect.cpp", tmp_path / "detect"
    output("c++", f"-I{build.FOLDER}", source, *objects, "-pthread", "-o", program)
    assert_prints_pythons_features([program], photo, tmp_path)


def test_the_sanitizers_find_nothing(tmp_path):
    checks = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    compiler = [*build.find_compiler(), *checks, "-Werror", "-Dcalloc=failing_calloc"]
    objects = build.compile_objects(tmp_path, compiler, ["-O1"])
    source, program = Path(__file__).with_name("stress.c"), tmp_path / "stress"
    output(*compiler, f"-I{build.FOLDER}", source, *objects, "-lm", "-pthread", "-o", program)
    assert output(program, tmp_path / "damaged", DEFAULT, INVARIANT) == "passed\n"


def test_a_changed_source_changes_the_librarys_name(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "FOLDER", shutil.copytree(build.FOLDER, tmp_path / "native"))
    assert build.library_path().exists()
    with open(build.FOLDER / "steps/head.h", "a") as source:
        source.write("\n")
    assert not build.library_path().exists()
