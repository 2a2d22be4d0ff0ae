"""For docs/results.md: how often `match` is right to trust a pose, and to deny a baseline."""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import lru_cache, partial
from itertools import combinations, pairwise
from pathlib import Path
from typing import get_args

import cv2
import numpy as np

from boness_st import match
from boness_st.evaluate.metrics import Pose
from boness_st.evaluate.pairs import ImagePair
from boness_st.evaluate.report import markdown_table
from boness_st.evaluate.runner import angular_errors
from boness_st.geometry.degeneracy import centred_camera
from boness_st.matching.kinds import Kind
from common import (
    data_parser,
    overlaid,
    read_rgb,
    read_scenes,
    remember_features,
    scene_means,
    write_tables,
)

Photo = tuple[np.ndarray, np.ndarray]
"""An image and its camera matrix."""

FOCAL_LENGTH = 600
SCENES = "reichstag sacre_coeur colosseum_exterior castle-P19 lund_door buddha sceaux temple fern"
WRONG, RIGHT = 10, 5
"""Degrees. A pose with a larger error than the first is wrong; under the second, it is right."""
BINS = 0, 0.25, 0.5, 0.7, 0.9, 0.97, 1


def through_lens(k1: float, image: np.ndarray, camera: np.ndarray) -> Photo:
    """With the barrel distortion r (1 + k₁ r²) of OpenCV's model."""
    centre, focal = camera[:2, 2], camera.diagonal()[:2]
    rays = (np.indices(image.shape[1::-1]).T - centre) / focal
    radii = np.linalg.norm(rays, axis=2, keepdims=True).clip(1e-9)
    undistorted = np.linspace(0, np.sqrt(-1 / (3 * k1)), 2000)  # as far as the model rises
    sources = np.interp(radii, undistorted * (1 + k1 * undistorted**2), undistorted, right=1e3)
    places = np.float32(rays * sources / radii * focal + centre)
    return cv2.remap(image, places, None, cv2.INTER_CUBIC), camera


CONDITIONS: dict[str, tuple[Callable[..., Photo] | None, bool]] = {
    "as they are": (None, False),
    "with intrinsics": (None, True),
    "and a lens of −0.15": (partial(through_lens, -0.15), True),
    "and a lens of −0.3": (partial(through_lens, -0.3), True),
}
"""What happens to the images, and whether `match` gets their intrinsics."""


@lru_cache(200)
def seen(path: Path, camera: tuple[float, ...], condition: str) -> Photo:
    photo, change = (read_rgb(path), np.reshape(camera, (3, 3))), CONDITIONS[condition][0]
    return change(*photo) if change else photo


def judged(pair: ImagePair, condition: str) -> tuple[float, float, bool]:
    """The error of the pose in degrees, its confidence, and whether it has no `reason`."""
    first, camera0 = seen(pair.first.path, tuple(pair.truth.intrinsics0.flat), condition)
    second, camera1 = seen(pair.second.path, tuple(pair.truth.intrinsics1.flat), condition)
    found = match(
        first, second, intrinsics=(camera0, camera1) if CONDITIONS[condition][1] else None
    )
    error = max(angular_errors(found, Pose(*pair.truth[:2], camera0, camera1)))
    return error, found.confidence, not found.reason


def judged_scene(pairs: list[ImagePair]) -> np.ndarray:
    return np.array([[judged(pair, condition) for condition in CONDITIONS] for pair in pairs])


def trust(pool: Executor, data: Path) -> dict[str, str]:
    scenes = read_scenes(data)
    errors, confidences, trusted = np.concatenate(list(pool.map(judged_scene, scenes.values()))).T
    rows = [[f"{errors.shape[1]} pairs", "mAA", "wrong", "doubted"]]
    for name, degrees, flags in zip(CONDITIONS, errors, trusted > 0, strict=True):
        wrong, doubted = degrees[flags] > WRONG, ~flags[degrees < RIGHT]
        maa = scene_means(scenes, degrees).mean()
        rows.append([name, f"{maa:.1f}", f"{wrong.mean():.1%}", f"{doubted.mean():.1%}"])
    bins = [["confidence", "poses", "its mean", f"within {RIGHT}°", f"within {WRONG}°"]]
    for low, high in pairwise(BINS):
        inside = (low < confidences) & (confidences <= high)
        shares = confidences[inside], errors[inside] < RIGHT, errors[inside] < WRONG
        bins.append([f"{low} to {high}", str(inside.sum()), *(f"{x.mean():.0%}" for x in shares)])
    return {"trust": markdown_table(rows), "calibration": markdown_table(bins)}


def panned(path: Path, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A photograph before and after a turn of about 3°, with noise or with motion blur."""
    first, random = read_rgb(path), np.random.default_rng([1, seed])
    camera = centred_camera(first.shape[1::-1], FOCAL_LENGTH)
    turn = camera @ cv2.Rodrigues(np.radians(random.normal(0, 2, 3)))[0] @ np.linalg.inv(camera)
    second = cv2.warpPerspective(first, turn, first.shape[1::-1], flags=cv2.INTER_CUBIC)
    if seed % 2:
        return first, cv2.blur(second, random.permutation([1, random.choice([5, 7, 9])]).tolist())
    noise = random.uniform(4, 8)
    first, second = (np.uint8(random.normal(x, noise).clip(0, 255)) for x in (first, second))
    return first, second


def kind_of(images: Sequence[np.ndarray]) -> str:
    return match(*images).kind


def unrelated(data: Path) -> dict[str, list[Sequence[np.ndarray]]]:
    """Pairs among nine scenes of the results and 37 other places; and some with one overlay."""
    of_scenes = [sorted(data.glob(f"pairs/*/{name}/*.jpg"))[1] for name in SCENES.split()]
    commons = sorted(data.glob("photos/commons/*"))
    others = list({path.stem.rpartition("_")[0]: path for path in commons}.values())
    images = list(map(read_rgb, others[1 :: len(others) // 38][:37] + of_scenes))
    one_size = [cv2.resize(x, (576, 432), interpolation=cv2.INTER_AREA) for x in images[:15]]
    marked = ([overlaid(x, kind) for x in one_size] for kind in ("stamp", "logo", "border"))
    return {
        "unrelated pairs": list(combinations(images, 2))[::16],
        "with an overlay": [pair for each in marked for pair in list(combinations(each, 2))[::10]],
    }


def kinds(pool: Executor, data: Path) -> str:
    photos = sorted(data.glob("photos/commons/*"))[3::12][:50]
    webcams = [sorted(folder.glob("*.jpg")) for folder in sorted(data.glob("scenes/amos-*"))]
    sets = {
        "pans": [panned(path, seed) for seed, path in enumerate(photos)],
        "webcam pairs": [(read_rgb(x[i]), read_rgb(x[i - 4])) for x in webcams for i in (2, 3)],
        **unrelated(data),
    }
    rows = [["", *get_args(Kind)]]
    for name, pairs in sets.items():
        counts = Counter(pool.map(kind_of, pairs, chunksize=10))
        rows.append([f"{len(pairs)} {name}", *(str(counts[kind]) for kind in get_args(Kind))])
    return markdown_table(rows)


if __name__ == "__main__":
    folder = data_parser(__doc__).parse_args().data
    with ProcessPoolExecutor(initializer=remember_features) as processes:
        write_tables("results", **trust(processes, folder))
        write_tables("results", kinds=kinds(processes, folder))
