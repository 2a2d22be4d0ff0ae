"""A second run, a kill or a changed input loses nothing, and leaves nothing wrong."""

import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
from PIL import Image

from boness_st._support.files import file_signature
from boness_st.cli.main import main
from boness_st.collection import detect_collection, match_collection, open_features
from boness_st.collection.match_files import HlocMatches
from helpers import run

HOLD = """
import sys, pathlib
from boness_st._support.lock import exclusive
from boness_st._support.processes import Processes
with exclusive(pathlib.Path(sys.argv[1]), Processes(0, 1, "cpu")):
    print("locked", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def features(extractor, photos):
    detect_collection(extractor, photos, "f.h5", top_k=100)
    return "f.h5"


def test_a_second_run_is_refused_while_the_first_works(detector, photos):
    refusals = []

    def second_run(*_):
        with pytest.raises(BlockingIOError, match=r"another run is writing f\.h5") as refusal:
            detect_collection(detector, photos / "more", "f.h5")
        refusals.append(refusal)

    assert detect_collection(detector, photos, "f.h5", show=second_run).detected == 6
    assert len(refusals) == 6
    assert sorted(os.listdir()) == ["f.h5", "photos"]


def test_another_process_blocks_matching_until_it_is_killed(features, capsys):
    command = [sys.executable, "-c", HOLD, "m.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert run(main, "match", features, "-o", "m.h5") == 1
        assert "another run is writing" in capsys.readouterr().err
        other.kill()
    assert run(main, "match", features, "-o", "m.h5") == 0
    assert not list(Path().glob(".*"))


def test_a_run_of_other_pairs_keeps_a_stopped_runs_work(features, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(HlocMatches, "write", Mock(side_effect=KeyboardInterrupt))
        assert run(main, "match", features, "-o", "m.h5") == 130
    assert run(main, "match", features, "--next", 1, "-o", "m.h5") == 0
    assert run(main, "match", features, "-o", "m.h5") == 0
    assert "15 of 15 pairs were done before" in capsys.readouterr().err
    assert not Path("m.h5.partial").exists()


def test_frames_that_differ_only_in_their_middle_are_told_apart(detector, gray, capsys):
    frames = [np.pad(x, ((400, 400), (0, 0))) for x in (gray, gray[::-1])]  # letterboxed
    for name, frame in zip("ab", frames, strict=True):
        Image.fromarray(frame).save(f"{name}.pgm")
    assert file_signature(Path("a.pgm")) != file_signature(Path("b.pgm"))
    assert detect_collection(detector, "a.pgm", "f.h5").detected == 1
    os.replace("b.pgm", "a.pgm")
    assert detect_collection(detector, "a.pgm", "f.h5")[:3] == (0, 0, 1)
    assert "another image of this name" in capsys.readouterr().err


def test_a_corrected_mask_is_not_done_before(detector, photos, capsys):
    Path("masks").mkdir()
    Image.new("L", (200, 150), 255).save("masks/a.png")
    assert detect_collection(detector, photos / "a.png", "f.h5", mask="masks").detected == 1
    assert detect_collection(detector, photos / "a.png", "f.h5", mask="masks").done_before == 1
    Image.fromarray(np.tile(np.arange(200) < 60, (150, 1))).save("masks/a.png")
    assert detect_collection(detector, photos / "a.png", "f.h5", mask="masks").failed == 1
    assert "its mask has changed" in capsys.readouterr().err
    detect_collection(detector, photos / "a.png", "f.h5", mask="masks", overwrite=True)
    with open_features("f.h5") as file:
        assert file.keypoints("a.png")[:, 0].max() < 60


def test_a_name_may_begin_as_a_comment_does(extractor, photos):
    images = {"#1.png": photos / "a.png", "#2.png": photos / "b.png", "c.png": photos / "c.png"}
    detect_collection(extractor, images, "f.h5", top_k=100)
    Path("pairs.txt").write_text("# a comment\n#1.png #2.png #3.png\nc.png #1.png\n#c.png #2.png")
    assert match_collection("f.h5", "m.h5", pairs="pairs.txt") == 2
    with h5py.File("m.h5") as file:
        assert {(a, b) for a in file for b in file[a]} == {
            ("#1.png", "#2.png"),
            ("c.png", "#1.png"),
        }


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
@pytest.mark.parametrize("output", ["m.h5", "m.db"])
def test_an_output_keeps_its_mode(features, photos, output):
    match_collection(features, output, images=photos, following=1)
    for mode, following in ((0o600, 2), (0o664, 3)):
        os.chmod(output, mode)
        match_collection(features, output, images=photos, following=following)
        assert os.stat(output).st_mode & 0o777 == mode
