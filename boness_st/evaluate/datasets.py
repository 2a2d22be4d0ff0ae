"""The public benchmarks, read as they are distributed."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from .._support.extras import require
from .._support.messages import argument
from .._support.textfile import parse_numbers, read_lines, split_fields
from ..geometry.projective import resizing
from ..image.folders import walk_images
from .npz import read_npz
from .pairs import ImageFile, ImagePair, PairSet, checked_homography, checked_pose, read_pair_list

HPATCHES_TOO_LARGE = frozenset(
    "i_contruction i_crownnight i_dc i_pencils i_whitebuilding "
    "v_artisans v_astronautis v_talent".split()
)
IMCPT_DEPRECATED = frozenset(
    "21416139_3508932720 61662402_4816310161 92273298_5039274514 50666539_5168136646".split()
)
"""Images of london_bridge that the benchmark leaves out, in its `deprecated_images.json`."""
SCANNET_THRESHOLD = 2.0
SCANNET_DEPTH_SIZE = 640, 480

Camera = tuple[Path, np.ndarray, np.ndarray]  # image, intrinsics, 3x4 or 4x4 world to camera


class NoDataSetError(ValueError):
    """A folder has none of the layouts that are known."""


def read_pairs(
    source: str | os.PathLike[str], images: str | os.PathLike[str] | None = None
) -> PairSet:
    """A pair list, or a data set's folder or index file, recognised by its layout.

    `images` is where the images are, if not with the rest.
    """
    path, root = Path(source), Path(images) if images else None
    if not path.exists():
        raise FileNotFoundError(f"there is no pair list or data set at {path}")
    for pattern, reader in _LAYOUTS:
        is_index = pattern in _INDEXES and path.match(pattern)
        if any(path.glob(pattern)) if path.is_dir() else is_index:
            try:
                return reader(path, root or (path if path.is_dir() else path.parent))
            except (LookupError, TypeError, AttributeError, ValueError) as error:
                if isinstance(error, ValueError) and str(path) in str(error):
                    raise
                raise ValueError(f"{path} has {pattern}, but not as expected: {error}") from error
    if not path.is_dir():
        return read_pair_list(path, root)
    raise NoDataSetError(
        f"{path} has no pairs.txt, nor the layout of HPatches, IMC-PT, "
        "MegaDepth-1500, ScanNet-1500 or HEB"
    )


def _indexes(source: Path, pattern: str) -> list[Path]:
    """A data set's index files: those of a folder, or the one that was named."""
    return sorted(source.glob(pattern)) if source.is_dir() else [source]


def _posed(first: Camera, second: Camera) -> ImagePair:
    to_first, to_second = (np.vstack([np.asarray(c[2])[:3], [0, 0, 0, 1]]) for c in (first, second))
    place = f"{first[0]} and {second[0]}"
    truth = checked_pose(place, to_second @ np.linalg.inv(to_first), first[1], second[1])
    return ImagePair(ImageFile(first[0]), ImageFile(second[0]), truth)


def _matrix(path: Path) -> np.ndarray:
    return np.concatenate([parse_numbers(place, line.split()) for place, line in read_lines(path)])


def _from_colmap(intrinsics: ArrayLike) -> np.ndarray:
    """COLMAP has the centre of the top-left pixel at (0.5, 0.5)."""
    return np.asarray(intrinsics, float) - [[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]]


def _hpatches(folder: Path, _: Path) -> PairSet:
    pairs = [
        ImagePair(
            ImageFile(path.with_name("1.ppm")),
            ImageFile(path.with_name(f"{path.name[-1]}.ppm")),
            checked_homography(str(path), _matrix(path)),
        )
        for path in sorted(folder.glob("[iv]_*/H_1_[2-6]"))
        if path.parent.name not in HPATCHES_TOO_LARGE
    ]
    return PairSet("hpatches", pairs, "homography")


def _imcpt(folder: Path, _: Path) -> PairSet:
    h5py = require("h5py", "hdf5")

    @cache
    def camera(scene: Path, stem: str) -> Camera:
        with h5py.File(scene / "calibration" / f"calibration_{stem}.h5") as file:
            motion = np.column_stack([file["R"][()], file["T"][()].reshape(3)])
            return scene / "images" / f"{stem}.jpg", _from_colmap(file["K"][()]), motion

    pairs = []
    for scene in sorted([*folder.glob("set_100"), *folder.glob("*/set_100")]):
        for key in np.load(scene / "new-vis-pairs" / "keys-th-0.1.npy").astype(str):
            if IMCPT_DEPRECATED.isdisjoint(stems := key.split("-")):
                pairs.append(_posed(*(camera(scene, stem) for stem in stems)))  # noqa: PERF401
    return PairSet("imc-pt", pairs, "fundamental")


def _megadepth_glue_factory(folder: Path, images: Path) -> PairSet:
    images = images / "images" if (images / "images").is_dir() else images
    cameras: dict[str, Camera] = {}
    for place, line in read_lines(folder / "views.txt"):
        name, *fields = split_fields(place, line)
        model, parameters = fields[12], parse_numbers(place, fields[15:])
        if (model, len(parameters)) not in (("PINHOLE", 4), ("SIMPLE_PINHOLE", 3)):
            raise ValueError(f"{place}: only PINHOLE and SIMPLE_PINHOLE cameras are read")
        fx, fy, cx, cy = parameters[[0, -3, -2, -1]]
        intrinsics = [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]
        motion = parse_numbers(place, fields[:12])
        motion = np.column_stack([motion[:9].reshape(3, 3), motion[9:]])
        cameras[name] = images / name, _from_colmap(intrinsics), motion
    pairs = []
    for place, line in read_lines(folder / "pairs.txt"):
        names = split_fields(place, line)
        if len(names) != 2 or not cameras.keys() >= set(names):
            raise ValueError(f"{place}: expected two of the names in views.txt")
        pairs.append(_posed(cameras[names[0]], cameras[names[1]]))
    return PairSet("megadepth-1500", pairs, "fundamental")


def _megadepth_loftr(folder: Path, images: Path) -> PairSet:
    def camera(scene: dict[str, Any], i: int) -> Camera:
        intrinsics = _from_colmap(scene["intrinsics"][i])
        return images / scene["image_paths"][i], intrinsics, scene["poses"][i]

    scenes = map(read_npz, _indexes(folder, "*.npz"))
    pairs = [_posed(camera(x, i), camera(x, j)) for x in scenes for (i, j), *_ in x["pair_infos"]]
    return PairSet("megadepth-1500", pairs, "fundamental")


def _scannet_glue_factory(folder: Path, images: Path) -> PairSet:
    images = images / "images" if (images / "images").is_dir() else images
    listed = read_pair_list(_indexes(folder, "pairs_calibrated.txt")[0], images, t_last=True)
    if "megadepth" in listed.name.lower():  # glue-factory has shipped that set in this form too
        return listed
    return replace(listed, model="essential", threshold=SCANNET_THRESHOLD)


def _scannet_loftr(folder: Path, images: Path) -> PairSet:
    (path,), pairs = _indexes(folder, "test.npz"), []
    index = read_npz(path)
    for row, (number, scan, *frames) in enumerate(index["name"]):
        scene = images / f"scene{number:04d}_{scan:02d}"
        first, second = (ImageFile(scene / "color" / f"{frame}.jpg") for frame in frames)
        if "rel_pose" in index:
            motion = index["rel_pose"][row]
        else:
            to_world = [_matrix(scene / "pose" / f"{frame}.txt").reshape(4, 4) for frame in frames]
            motion = np.linalg.inv(to_world[1]) @ to_world[0]
        intrinsics = _scannet_intrinsics(scene, first.path, path.with_name("intrinsics.npz"))
        truth = checked_pose(str(scene), motion, intrinsics, intrinsics)
        pairs.append(ImagePair(first, second, truth))
    return PairSet("scannet-1500", pairs, "essential", SCANNET_THRESHOLD)


def _scannet_intrinsics(scene: Path, image: Path, of_loftr: Path) -> np.ndarray:
    """The scene's own file; else LoFTR's, which is for images shrunk to the depth maps' size."""
    of_scene = scene / "intrinsic" / "intrinsic_color.txt"
    if of_scene.exists() or not of_loftr.exists():
        return _matrix(of_scene).reshape(4, 4)[:3, :3]
    with Image.open(image) as opened:
        enlarging = resizing(SCANNET_DEPTH_SIZE, opened.size)
    return np.asarray(enlarging @ read_npz(of_loftr)[scene.name].reshape(3, 3))


def _heb(folder: Path, images: Path) -> PairSet:
    h5py = require("h5py", "hdf5")
    files = {path.stem: path for path in walk_images(images)}
    pairs = []
    for path in _indexes(folder, "*_homographies.h5"):
        with h5py.File(path) as scene:
            for key in (key.removeprefix("corr_") for key in scene if key.startswith("corr_")):
                tokens = key.split("_")
                names = "_".join(tokens[:3]), "_".join(tokens[3:6])
                first, second = (ImageFile(_heb_image(files, name, images)) for name in names)
                intrinsics = (_from_colmap(scene[f"K_{name}"][()]) for name in names)
                truth = checked_pose(key, scene[f"pose_{key}"][()], *intrinsics)
                pairs.append(ImagePair(first, second, truth))
    return PairSet("heb", pairs, "homography")


def _heb_image(files: dict[str, Path], name: str, images: Path) -> Path:
    found = files.get(name) or files.get(Path(name).stem)
    if found is None:
        raise FileNotFoundError(
            f"HEB's image {name} is not in {images}: give 1DSfM's as {argument('images')}"
        )
    return found


_INDEXES = "pairs_calibrated.txt", "test.npz", "*.npz", "*_homographies.h5"
"""These files may also be named by themselves."""
_LAYOUTS: tuple[tuple[str, Callable[[Path, Path], PairSet]], ...] = (
    ("views.txt", _megadepth_glue_factory),
    ("pairs_calibrated.txt", _scannet_glue_factory),
    ("pairs.txt", lambda folder, images: read_pair_list(folder / "pairs.txt", images)),
    ("[iv]_*/H_1_2", _hpatches),
    ("set_100", _imcpt),
    ("*/set_100", _imcpt),
    ("test.npz", _scannet_loftr),
    ("*.npz", _megadepth_loftr),
    ("*_homographies.h5", _heb),
)
