"""Image pairs with ground truth, and the text lists that describe them."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.messages import argument
from .._support.textfile import exists_below, find_file, parse_numbers, read_lines, split_fields
from ..geometry.estimators import Model
from .metrics import Pose

GENERIC_FOLDER = re.compile(r"images?|imgs|color|rgb|set_100|dense\d*", re.IGNORECASE)


class ImageFile(NamedTuple):
    """An image file. Ground truth is in its stored frame; detection sees it rotated."""

    path: Path
    right_angles: int = 0  # anticlockwise


class ImagePair(NamedTuple):
    """Two images, and their relative pose or the 3x3 homography from the first to the second."""

    first: ImageFile
    second: ImageFile
    truth: Pose | np.ndarray


@dataclass(frozen=True)
class PairSet:
    """Pairs to evaluate on, with the model and the inlier threshold that suit them."""

    name: str
    pairs: Sequence[ImagePair]
    model: Model
    threshold: float | None = None
    warped: bool = False  # made from plain photographs, with a scene for each

    def __post_init__(self) -> None:
        if not self.pairs:
            raise ValueError(f"there are no pairs in {self.name}")
        for image in self.shots:
            if not image.path.is_file():
                raise FileNotFoundError(f"{self.name} needs {image.path}, which is not there")

    @property
    def shots(self) -> list[ImageFile]:
        return list(dict.fromkeys(image for pair in self.pairs for image in pair[:2]))

    @property
    def scenes(self) -> list[str]:
        """Each pair's scene: the nearest folder above its first image that has a telling name."""
        folders = (pair.first.path.absolute().parents for pair in self.pairs)
        return [
            next((f.name for f in above if not GENERIC_FOLDER.fullmatch(f.name)), "")
            for above in folders
        ]

    @property
    def has_poses(self) -> bool:
        return isinstance(self.pairs[0].truth, Pose)


def read_pair_list(path: Path, images: Path | None = None, *, t_last: bool = False) -> PairSet:
    """A list with a pair on each line: two paths below `images` (default: beside the list), then

    - a homography (9 numbers), or
    - `K0 K1 T_0to1` (9, 9, and 12 or 16 numbers), or
    - `rot0 rot1 K0 K1 T_0to1`, as SuperGlue writes it.

    With `t_last`, a pose of 12 numbers is R and then t, as glue-factory writes it.
    """
    pairs: list[ImagePair] = []
    root = images or path.parent
    for place, line in read_lines(path, exists_below(root)):
        pair = _parse_pair(place, split_fields(place, line, exists_below(root)), root, t_last)
        if pairs and isinstance(pair.truth, Pose) != isinstance(pairs[0].truth, Pose):
            raise ValueError(f"{place}: poses and homographies cannot share a list")
        pairs.append(pair)
    name = path.resolve().parent.name if path.stem.startswith("pairs") else path.stem
    poses = bool(pairs) and isinstance(pairs[0].truth, Pose)
    return PairSet(name, pairs, "fundamental" if poses else "homography")


def _parse_pair(place: str, fields: list[str], root: Path, t_last: bool) -> ImagePair:
    if len(fields) - 2 not in (9, 30, 34, 36):
        raise ValueError(
            f"{place}: expected two paths and then 9, 30, 34 or 36 numbers, separated by spaces or "
            f"tabs, but found {len(fields)} fields. Put a path with spaces in double quotes"
        )
    numbers = parse_numbers(place, fields[2:])
    paths = [find_file(root, name) for name in fields[:2]]
    for path in paths:
        if not os.path.isfile(path):
            raise FileNotFoundError(
                f"{place}: there is no image {path}; {argument('images')} names its folder"
            )
    rotations, numbers = (numbers[:2], numbers[2:]) if len(numbers) == 36 else ([0, 0], numbers)
    if not np.isin(rotations, range(4)).all():
        raise ValueError(f"{place}: rot0 and rot1 count rotations by 90°, from 0 to 3")
    first, second = (ImageFile(path, int(n)) for path, n in zip(paths, rotations, strict=True))
    if len(numbers) == 9:
        return ImagePair(first, second, checked_homography(place, numbers))
    intrinsics = numbers[:18].reshape(2, 3, 3)
    motion = numbers[18:]
    if t_last and len(motion) == 12 and _is_rotation(motion[:9].reshape(3, 3)):
        motion = np.column_stack([motion[:9].reshape(3, 3), motion[9:]])
    return ImagePair(first, second, checked_pose(place, motion, *intrinsics))


def _is_rotation(matrix: np.ndarray) -> bool:
    if np.abs(matrix).max() > 2:  # before any product can overflow
        return False
    return np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-2) and np.linalg.det(matrix) > 0


def checked_homography(place: str, numbers: np.ndarray) -> np.ndarray:
    """Nine numbers as a matrix that can be inverted."""
    if numbers.size != 9 or np.linalg.matrix_rank(numbers.reshape(3, 3)) < 3:
        raise ValueError(f"{place}: this is not an invertible 3x3 homography")
    return numbers.reshape(3, 3)


def checked_pose(place: str, motion: np.ndarray, first: np.ndarray, second: np.ndarray) -> Pose:
    """The rows of [R t], with or without a fourth, and two camera matrices."""
    rows = np.asarray(motion, float).reshape(-1, 4)
    rotation = rows[:3, :3]
    rigid = _is_rotation(rotation) and np.isfinite(rows).all()
    if not rigid or (len(rows) == 4 and not np.allclose(rows[3], [0, 0, 0, 1], atol=1e-3)):
        raise ValueError(
            f"{place}: the pose must be a rotation and a translation, [R t], row by row. "
            "glue-factory's order, R and then t, is read from a file named pairs_calibrated.txt"
        )
    cameras = [np.asarray(camera, float) for camera in (first, second)]
    if any(k.shape != (3, 3) or not np.isfinite(k).all() for k in cameras):
        raise ValueError(f"{place}: a camera matrix must be 3x3 finite numbers")
    if any(min(k[0, 0], k[1, 1]) <= 0 or not np.allclose(k[2], [0, 0, 1]) for k in cameras):
        raise ValueError(f"{place}: a camera matrix must be fx 0 cx 0 fy cy 0 0 1, row by row")
    return Pose(rotation, rows[:3, 3], *cameras)
