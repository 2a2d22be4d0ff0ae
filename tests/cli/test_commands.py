"""The commands and the examples, as a user runs them."""

import re
from argparse import ArgumentParser
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import BoNeSSST
from boness_st._support import messages
from boness_st.cli.errors import run_command
from boness_st.cli.main import main
from boness_st.pictures import draw_keypoints
from helpers import needs_export, python, random_weights, run

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_demo(capsys):
    assert run(main, "demo") == 0
    printed = capsys.readouterr().out
    assert "2048 keypoints in 741x500" in printed
    assert float(re.search(r"true: -1.000 0.000 0.000; (\S+) degrees", printed)[1]) < 1
    assert Image.open("demo-matches.png").width == 2 * 741
    assert Image.open("demo.png").width == 741


def test_the_picture_colours_keypoints_by_their_error(detector):
    image = np.zeros((60, 400), np.uint8)
    image[30, [100, 200]] = 255
    found = detector.detect(image)
    found.errors[:] = torch.tensor([1.0, 5.0])
    picture = draw_keypoints(image, found).astype(int)
    small, large = (picture[30, round(x)] for x in found.keypoints[:, 0].tolist())
    assert min(small[:2]) > 200 > 100 > small[2]  # yellow
    assert large[2] > 100 > large[1]  # violet


def test_detect_one_image(detector, photos, capsys, monkeypatch):
    expected = detector.detect(photos / "a.png", 7).keypoints
    monkeypatch.setattr(BoNeSSST, "detect", None)  # the picture needs no second detection
    assert (
        run(main, "detect", photos / "a.png", "--top-k", 7, "-o", "a.npz", "--picture", "a.jpg")
        == 0
    )
    assert "7 keypoints in 200x150" in capsys.readouterr().out
    with np.load("a.npz") as file:
        assert np.array_equal(file["keypoints"], expected)
    assert Image.open("a.jpg").format == "JPEG"


@pytest.mark.parametrize("size", [(1, 1), (300, 40)])
def test_a_blank_image_is_a_result(capsys, size):
    Image.new("L", size).save("blank.png")
    assert run(main, "detect", "blank.png", "--picture", "out.png", "-o", "blank.csv") == 0
    assert "0 keypoints" in capsys.readouterr().out


@pytest.mark.filterwarnings("default")
def test_a_narrow_range_is_stretched_unless_a_flag_says_otherwise(gray, capsys):
    Image.fromarray(gray.astype(np.uint16) * 16).save("deep.png")
    assert run(main, "detect", "deep.png", "--top-k", 300) == 0
    printed = capsys.readouterr()
    assert "300 keypoints" in printed.out and not printed.err
    assert run(main, "detect", "deep.png", "--value-range", "full", "-o", "deep.npz") == 0
    assert "deep.png: the image uses under a tenth of its --value-range" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["c.png", "c.jpg"])
def test_a_picture_replaces_only_a_picture(photos, name):
    Image.open(photos / "c.png").save(name)
    content, command = Path(name).read_bytes(), ("detect", photos / "a.png", "--picture", name)
    assert run(main, *command) == 1
    assert Path(name).read_bytes() == content
    assert run(main, *command, "--overwrite") == 0
    assert run(main, *command) == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("detect absent.jpg", "absent.jpg"),
        ("detect photos/a.png --weights none", "no weights"),
        ("detect photos/a.png --picture photos/a.png", "is an input"),
        ("detect photos/a.png --picture out.doc", ".png or .jpg"),
        ("detect photos --picture out.png", "one image"),
        ("detect photos -o out.txt", ".h5, .npz or .csv"),
        ("detect photos --nms-radius 0", "--nms-radius must be from 1"),
        ("match photos/a.png", "two images"),
        ("match photos/a.png photos/b.png --model essential", "--intrinsics"),
        ("match photos/a.png photos/b.png --next 2", "--next"),
        ("match photos/a.png photos/b.png --descriptor-weights photos/c.png", "as weights"),
        ("export -o x.onnx --descriptor disk", "only compact"),
        ("export -o x.onnx --device cuda:7", "cuda:7"),
        ("match photos/a.png photos/b.png --intrinsics 1 2 3", "not 3 numbers"),
        ("evaluate absent", "absent"),
    ],
)
def test_mistakes_get_one_line(photos, capsys, arguments, cause):
    assert main(arguments.split()) == 1
    error = capsys.readouterr().err
    assert cause in error
    assert error.count("\n") == 1


@pytest.mark.parametrize("descriptor", [None, "tfeat"])
def test_match_two_images(photos, tmp_path, capsys, descriptor):
    flags = ["--model", "homography"]
    if descriptor:
        flags += [
            "--descriptor",
            descriptor,
            "--descriptor-weights",
            random_weights(descriptor, tmp_path),
        ]
    assert run(main, "match", photos / "a.png", photos / "b.png", *flags) == 0
    printed = capsys.readouterr().out.split("homography matrix:")[1].split("picture")[0]
    matrix = np.array(printed.replace("[", " ").replace("]", " ").split(), float)
    np.testing.assert_allclose(matrix, [1, 0, -12, 0, 1, 0, 0, 0, 1], atol=0.05)
    assert Image.open("matches.png").size == (400, 150)
    Image.new("L", (9, 9)).save("blank.png")
    assert run(main, "match", photos / "a.png", "blank.png", *flags) == 0
    assert "too few matches" in capsys.readouterr().out


@needs_export
def test_the_onnx_example_needs_neither_torch_nor_this_package(photos):
    flags = "--top-k", 200, "--gray", "--mask", "--size", "200x150"
    assert run(main, "export", "-o", "d.onnx", *flags) == 0
    script = (
        "import runpy, sys; sys.modules |= dict.fromkeys(['torch', 'boness_st']); sys.argv.pop(0)"
    )
    script += "; runpy.run_path(sys.argv[0])"
    words = python("-c", script, EXAMPLES / "onnx_runtime.py", "d.onnx", photos / "a.png").split()
    gray = cv2.imread(str(photos / "a.png"), cv2.IMREAD_GRAYSCALE)
    detector = BoNeSSST("cpu")
    spaced = (
        detector.detect(gray, None, min_distance=10).scores >= detector.detect(gray).scores[199]
    )
    assert (int(words[0]), int(words[4])) == (200, spaced.sum())


def test_explain(capsys):
    assert run(main, "explain") == 0
    assert float(capsys.readouterr().out.split()[7]) > 0.5
    assert Image.open("explain.png").width > 1000


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("detect", "2048 keypoints"),
        ("opencv_sift", "on their row"),
        ("kornia_pipeline", "on their row"),
        ("two_views", "general"),
        ("own_network", "512 keypoints"),
        ("hub", "same keypoints: True"),
    ],
)
def test_examples(name, expected):
    assert expected in python(EXAMPLES / f"{name}.py")


def test_the_lightglue_example(disk_weights):
    assert "untrained" in python(
        EXAMPLES / "lightglue.py", "--disk-weights", disk_weights, "--untrained"
    )


@pytest.mark.parametrize(
    ("given", "in_python", "in_a_command"),
    [
        (("overwrite", True), "overwrite=True", "--overwrite"),
        (("following",), "following=", "--next"),
        (("descriptor", "compact"), "descriptor='compact'", "--descriptor compact"),
        (("value_range", (0, 255)), "value_range=(0, 255)", "--value-range 0,255"),
        (("bgr", True), "bgr=True", "bgr=True"),  # it has no flag
    ],
)
def test_a_message_names_an_option_as_its_user_writes_it(given, in_python, in_a_command, capsys):
    def fail():
        raise ValueError(messages.argument(*given))

    parser = ArgumentParser("program")
    for flag in ("--overwrite", "--next", "--descriptor", "--value-range"):
        parser.add_argument(flag)
    assert run_command([parser], fail) == 1
    assert capsys.readouterr().err == f"program: error: {in_a_command}\n"
    assert messages.argument(*given) == in_python
