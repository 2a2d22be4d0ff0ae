"""Finding the photographs of a run, and splitting off a validation set."""

import shutil
from pathlib import Path

from boness_st.train.data.photos import find_photos, split_photos


def test_lists_and_megadepths_layout(photos, tmp_path):
    (tmp_path / "list.txt").write_bytes(
        "# mine\r\nphotos\\a.png\r\n\r\nphotos/more/f.png".encode("utf-16")
    )
    assert find_photos([tmp_path / "list.txt"]) == [photos / "a.png", photos / "more/f.png"]
    for name in ("imgs", "depths"):
        shutil.copytree(photos / "more", tmp_path / "megadepth/0001/dense0" / name)
    assert find_photos([tmp_path / "megadepth"]) == [tmp_path / "megadepth/0001/dense0/imgs/f.png"]


def test_one_place_stays_on_one_side_of_the_split():
    places = [Path(f"place{n}x_{i:02d}.jpg") for n in range(50) for i in range(4)]
    training, held = split_photos(places)
    assert (len(training), len(held)) == (192, 8)
    assert not {path.stem[:-3] for path in training} & {path.stem[:-3] for path in held}
    frames = [Path(f"frame_{n:03d}.png") for n in range(100)]
    assert split_photos(frames) == (frames[:95], frames[95:])
