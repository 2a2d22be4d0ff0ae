"""Write docs/verdict.md: how often `match` is right to trust a pose, and to deny a baseline."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import get_args

import cv2
import numpy as np

from boness_st import match
from boness_st.evaluate.metrics import accuracy
from boness_st.evaluate.pairs import ImagePair
from boness_st.evaluate.report import markdown_table
from boness_st.evaluate.scoring import angular_errors
from boness_st.geometry.degeneracy import centred_camera
from boness_st.geometry.result import Kind
from common import POSE_SETS, TUNING, data_parser, read_rgb, read_set, remember_features, write_page

PAIRS_PER_SCENE = 50
MODELS = "fundamental", "essential"
FOCAL_LENGTH = 600


def judged(model: str, pair: ImagePair) -> tuple[float, bool]:
    """The pose error in degrees, and whether `match` trusts the pose."""
    cameras = pair.truth[2:] if model == "essential" else None
    found = match(pair.first.path, pair.second.path, model, intrinsics=cameras)
    return max(angular_errors(found, pair.truth)), found.kind == "general" and not found.reason


def share(flags: np.ndarray) -> str:
    return f"{flags.mean():.1%} of {len(flags)}"


def trust(pool: Executor, data: Path) -> str:
    sets = [read_set(data, name, PAIRS_PER_SCENE) for name in POSE_SETS]
    pairs, scenes = [p for s in sets for p in s.pairs], np.concatenate([s.scenes for s in sets])
    tuning = np.isin(scenes, TUNING)
    parts = {"all": tuning | ~tuning, "tuning": tuning, "held out": ~tuning}
    parts["kitti"] = np.char.startswith(scenes, "kitti")
    rows = [["model, scenes", "mAA", "trusted, but over 10° off", "within 5°, but not trusted"]]
    for model in MODELS:
        found = pool.map(partial(judged, model), pairs, chunksize=12)
        errors, trusted = map(np.array, zip(*found, strict=True))
        for name, part in parts.items():
            maa = np.mean([accuracy(errors[scenes == s]).mean() for s in np.unique(scenes[part])])
            wrong, doubted = errors[part & trusted] > 10, ~trusted[part & (errors < 5)]
            rows.append([f"{model}, {name}", f"{100 * maa:.1f}", share(wrong), share(doubted)])
    return markdown_table(rows)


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


def kind_of(model: str, images: Sequence[np.ndarray]) -> list[str]:
    cameras = [centred_camera(image.shape[1::-1], FOCAL_LENGTH) for image in images]
    found = match(*images, model, intrinsics=cameras if model == "essential" else None)
    return [found.kind, *(["two motions"] if "two motions" in (found.reason or "") else [])]


def without_baseline(pool: Executor, data: Path) -> str:
    photos = sorted(data.glob("photos/commons/*"))[3::6][:100]
    webcams = [sorted(folder.glob("*.jpg")) for folder in sorted(data.glob("scenes/amos-*"))]
    sets = {
        "pans": [panned(path, seed) for seed, path in enumerate(photos)],
        "webcam pairs": [(read_rgb(x[i]), read_rgb(x[i - 4])) for x in webcams for i in (2, 3)],
    }
    columns = [*get_args(Kind), "two motions"]
    rows = [["", *columns]]
    for name, pairs in sets.items():
        for model in MODELS:
            counts = Counter(x for said in pool.map(partial(kind_of, model), pairs) for x in said)
            rows.append([f"{len(pairs)} {name}, {model}", *(str(counts[c]) for c in columns)])
    return markdown_table(rows)


if __name__ == "__main__":
    folder = data_parser(__doc__).parse_args().data
    with ProcessPoolExecutor(initializer=remember_features) as processes:
        tables = {f.__name__: f(processes, folder) for f in (trust, without_baseline)}
    write_page("verdict", per_scene=PAIRS_PER_SCENE, **tables)
