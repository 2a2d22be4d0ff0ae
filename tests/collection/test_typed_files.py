"""Feature files and pair lists, as spreadsheets and people save them."""

import random
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from boness_st import Extractor
from boness_st.cli.main import main
from boness_st.collection import detect_collection, match_collection, open_features
from boness_st.matching import copies
from helpers import run


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(path):
    with open_features(path) as file:
        return {name: file.read(name) for name in file.sources}


@pytest.mark.parametrize(
    ("separator", "encoding"), [(",", "utf-8"), (";", "utf-8-sig"), ("\t", "utf-16")]
)
def test_a_sorted_csv_reads_alike_and_grows_whole(extractor, photos, separator, encoding):
    detect_collection(extractor, [photos / "a.png", photos / "b.png"], "f.csv", top_k=30)
    before = contents("f.csv")
    header, *rows = (line.split(",") for line in Path("f.csv").read_text().splitlines())
    random.Random(0).shuffle(rows)
    if separator == ";":
        rows = [[name, *(x.replace(".", ",") for x in numbers)] for name, *numbers in rows]
    lines = ["My keypoints", *map(separator.join, [header, *rows[:9], [""] * 9, *rows[9:]]), ""]
    Path("f.csv").write_text("\r\n".join(lines), encoding, newline="")
    np.testing.assert_equal(contents("f.csv"), before)
    detect_collection(extractor, photos / "c.png", "f.csv", top_k=30)
    np.testing.assert_equal({name: contents("f.csv")[name] for name in before}, before)


def test_a_csv_is_not_rewritten_without_what_a_user_added(detector, photos):
    detect_collection(detector, photos / "a.png", "f.csv", top_k=3)
    edited = Path("f.csv").read_text().replace("\n", ",note\n")
    Path("f.csv").write_text(edited)
    with pytest.raises(ValueError, match="column note"):
        detect_collection(detector, photos / "b.png", "f.csv", top_k=3)
    assert Path("f.csv").read_text() == edited


def test_pair_lists_take_any_separator_and_suggest_a_near_name(extractor, photos):
    (photos / "c.png").rename(photos / "c, too.png")
    detect_collection(extractor, photos, "f.h5", top_k=50)
    lines = "a.png,b.png", "a.png; d.png", "a.png\tc, too.png", '"b.png","c, too.png"', ";;"
    Path("pairs.csv").write_text("\n".join(lines))
    with pytest.warns(UserWarning, match="groups"):
        assert match_collection("f.h5", "m.h5", pairs="pairs.csv") == 4
    for typed, meant in (("photos/b.png", "b.png"), ("B.PNG", "b.png"), ("f.png", "more/f.png")):
        Path("pairs.csv").write_text(f"a.png,{typed}")
        with pytest.raises(ValueError, match=f"did you mean '{meant}'"):
            match_collection("f.h5", "m.h5", pairs="pairs.csv")


def test_the_advice_for_a_file_without_descriptors_works(photos, capsys):
    assert run(main, "detect", photos, "-o", "f.h5") == 0
    assert run(main, "match", "f.h5", "-o", "m.h5") == 1
    advice = capsys.readouterr().err.partition(" with ")[2].split()
    assert run(main, "detect", photos, "-o", "f.h5", *advice) == 0
    assert run(main, "match", "f.h5", "-o", "m.h5", "--next", 1) == 0


def test_removing_the_journal_during_a_run_is_an_error(detector, photos):
    seen = []

    def remove_once(*_):
        seen.append(None)
        if len(seen) == 4:
            shutil.rmtree("f.h5.partial")

    with pytest.raises(FileNotFoundError, match="removed during the run"):
        detect_collection(detector, photos, "f.h5", show=remove_once)
    assert detect_collection(detector, photos, "f.h5")[:2] == (3, 3)


def test_large_photographs_are_described_at_the_working_size(detector, photos, monkeypatch):
    monkeypatch.setattr(copies, "MAX_UNSHRUNK_SIDE", 150)
    monkeypatch.setattr(copies, "WORKING_SIDE", 100)
    detect_collection(Extractor("compact", device="cpu"), photos / "a.png", "f.h5")
    with h5py.File("f.h5") as file:
        assert file["a.png/keypoints"].attrs["uncertainty"] == 2
        expected = detector.detect(photos / "a.png", max_size=100).keypoints
        np.testing.assert_allclose(file["a.png/keypoints"], expected, atol=0.05)


@pytest.mark.filterwarnings("ignore::boness_st.LowContrastWarning")
def test_a_file_of_release_0_5_goes_on_without_stretching(detector, gray):
    for path in (Path(__file__).parents[1] / "released/0.5.0").glob("features.csv*"):
        shutil.copy(path, ".")
    Image.fromarray(gray // 12).save("dim.png")
    assert run(main, "detect", "dim.png", "-o", "features.csv") == 0
    expected = detector.detect("dim.png", 4, value_range="full").responses
    np.testing.assert_allclose(contents("features.csv")["dim.png"]["responses"], expected)
