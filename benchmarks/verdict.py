"""For docs/results.md: how often `match` is right to trust a pose, and to deny a baseline."""

import zlib
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import lru_cache
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple, get_args
from unittest import mock

import cv2
import numpy as np
from boness_st.matching.core.verification import Uncertainty, uncertainty
from boness_st.matching.types import Finding, Kind

from boness_st import match
from boness_st.evaluate.metrics import Pose, accuracy
from boness_st.evaluate.pairs import ImagePair
from boness_st.evaluate.report import markdown_table
from boness_st.evaluate.runner import angular_errors
from boness_st.geometry.degeneracy import centred_camera
from boness_st.geometry.projective import resizing, rotation_2d
from boness_st.matching import api
from common import (
    data_parser,
    overlaid,
    read_rgb,
    read_sets,
    remember_features,
    write_tables,
)

FOCAL_LENGTH = 600
SCENES = "reichstag sacre_coeur colosseum_exterior castle-P19 lund_door buddha sceaux temple fern"
CONDITIONS = {"full size": (1024, False), "512 px": (512, False), "blurred": (640, True)}
"""The longer side, and whether there are motion blur and noise."""
LIMITS = list(product((0.2, 0.3, 0.4, 0.6, 1), (30, 40, 50, 60, 70, 85, 100), (0.7, 0.9, 1.2, 1.6)))
"""The weights of the deviation and of the gap, and the most noise."""
WRONG_COST = 8
"""A wrong pose that is trusted costs as much as this many right ones that are doubted."""


class Judged(NamedTuple):
    error: float  # of the pose, in degrees
    trusted: bool
    uncertainty: Uncertainty | None  # None if the pose is doubted for another cause


@lru_cache(64)
def seen(path: Path, condition: str) -> tuple[np.ndarray, np.ndarray]:
    """An image under one of `CONDITIONS`, and the map from its file's pixels."""
    image, (side, degraded) = read_rgb(path), CONDITIONS[condition]
    old = image.shape[1::-1]
    new = [round(length * min(1, side / max(old))) for length in old]
    image = cv2.resize(image, new, interpolation=cv2.INTER_AREA)
    if degraded:
        random, stroke = np.random.default_rng(zlib.crc32(path.name.encode())), np.zeros((9, 9))
        end = rotation_2d(random.uniform(0, np.pi))[0] * random.uniform(1, 4)
        stroke[tuple(np.rint(4 + np.linspace(-end, end, 21)).astype(int).T)] = 1
        noise = random.normal(0, random.uniform(0, 6), (*image.shape[:2], 1))
        image = np.uint8((cv2.filter2D(image, -1, stroke / stroke.sum()) + noise).clip(0, 255))
    return image, resizing(old, new)


def judged(model: str, condition: str, pair: ImagePair) -> Judged:
    (first, to0), (second, to1) = (seen(image.path, condition) for image in pair[:2])
    truth = Pose(*pair.truth[:2], to0 @ pair.truth[2], to1 @ pair.truth[3])
    with mock.patch.object(api, "to_geometry", wraps=api.to_geometry) as report:
        found = match(first, second, model, intrinsics=truth[2:] if model == "essential" else None)
    fit, verdict = report.call_args.args
    by_limits = Finding.ILL_CONDITIONED | Finding.POOR_FIT
    open_ = found.kind == "general" and not verdict.findings & ~by_limits
    trusted = found.kind == "general" and not found.reason
    return Judged(max(angular_errors(found, truth)), trusted, uncertainty(fit) if open_ else None)


def left_out(rows: Sequence[Judged], scenes: np.ndarray) -> np.ndarray:
    """Whether each pose is trusted, under the limits that cost the least on the other scenes."""
    errors = np.array([row.error for row in rows])
    measured = [row.uncertainty for row in rows]
    trusted = np.array(
        [
            [bool(u and u.noise <= noise and not u.exceeds(*weights)) for u in measured]
            for *weights, noise in LIMITS
        ]
    )
    costs = WRONG_COST * (trusted & (errors > 10)) + (~trusted & (errors < 5))
    print("the best limits on all scenes:", LIMITS[costs.sum(1).argmin()])
    best = {scene: costs[:, scenes != scene].sum(1).argmin() for scene in set(scenes)}
    return trusted[[best[scene] for scene in scenes], range(len(rows))]


def trust(pool: Executor, data: Path) -> str:
    sets = read_sets(data)
    pairs, scenes = [p for s in sets for p in s.pairs], np.concatenate([s.scenes for s in sets])
    runs = [("fundamental", condition) for condition in CONDITIONS] + [("essential", "full size")]
    # A worker takes a scene's pairs through all runs while it remembers their features.
    jobs = [(*run, pair) for pair in pairs for run in runs]
    found = list(pool.map(judged, *zip(*jobs, strict=True), chunksize=25 * len(runs)))
    places = np.array([scene.split("-P")[0] for scene in scenes])  # two scenes show one castle
    unseen = left_out(found, places.repeat(len(runs)))
    rows = [["", "mAA", "wrong", "doubted", "wrong, left out", "doubted, left out"]]
    for index, run in enumerate(runs):
        errors, trusted = (np.array([row[i] for row in found[index :: len(runs)]]) for i in (0, 1))
        maa = np.mean([accuracy(errors[scenes == s]).mean() for s in np.unique(scenes)])
        rows.append([", ".join(run), f"{100 * maa:.1f}"])
        for each in (trusted, unseen[index :: len(runs)]):
            rows[-1] += [share(errors[each] > 10), share(~each[errors < 5])]
    return markdown_table(rows)


def share(flags: np.ndarray) -> str:
    return f"{flags.mean():.1%}"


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
        "unrelated pairs": list(combinations(images, 2))[:1000],
        "with an overlay": [pair for each in marked for pair in list(combinations(each, 2))[:100]],
    }


def kinds(pool: Executor, data: Path) -> str:
    photos = sorted(data.glob("photos/commons/*"))[3::6][:100]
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
        tables = {f.__name__: f(processes, folder) for f in (trust, kinds)}
    write_tables("results", **tables)
