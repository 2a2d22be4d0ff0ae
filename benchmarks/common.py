"""What the benchmarks share: the pairs, the baselines, and tables over scenes."""

import argparse
import re
import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from PIL import Image
from threadpoolctl import threadpool_limits

from boness_st import data
from boness_st.evaluate import PairSet, Result, peer, read_pairs
from boness_st.evaluate.methods import Method
from boness_st.evaluate.metrics import accuracy, paired_difference
from boness_st.evaluate.pairs import ImagePair
from boness_st.evaluate.report import markdown_table
from boness_st.geometry.projective import resizing
from boness_st.image import Raster
from boness_st.matching.images import bundled_extractor

DOCS = Path(__file__).parents[1] / "docs"
BUDGETS = 2048, 512
PAIRS_PER_SCENE = 50
POSE_SETS = "imcpt", "strecha", "multiview", "indoor", "kitti"
TWO_VIEW_SETS = "imcpt", "strecha", "multiview", "kitti", "varied"
TWO_VIEW_PAIRS = 30
INTERNET = "reichstag", "sacre_coeur", "colosseum_exterior", "church"
TUNING = "reichstag", "sacre_coeur", "castle-P19", "castle-P30", "buddha", "fern", "hololens"
"""The ratios of plain matching are chosen on these scenes. The others are held out."""
BASELINE_FILES = {"disk": "disk", "aliked": "aliked-n16", "keynet": "keynet", "xfeat": "xfeat"}
CPU = torch.device("cpu")
REMEMBERED_IMAGES = 400


def data_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that docs/development.md describes")
    parser.add_argument("--work", type=Path, default=Path("runs/results"), help="for caches")
    return parser


def read_set(folder: Path, name: str, per_scene: int | None = None) -> PairSet:
    """The poses of `indoor` are coarse, so it takes an essential matrix at 2 px."""
    pairs = read_pairs(folder / "pairs" / name)
    scenes: dict[str, list[ImagePair]] = {}
    for scene, pair in zip(pairs.scenes, pairs.pairs, strict=True):
        scenes.setdefault(scene, []).append(pair)
    pairs = replace(pairs, pairs=[p for scene in scenes.values() for p in _some(scene, per_scene)])
    return replace(pairs, model="essential", threshold=2.0) if name == "indoor" else pairs


def read_sets(folder: Path, per_scene: int = PAIRS_PER_SCENE) -> list[PairSet]:
    """All sets with true poses."""
    return [read_set(folder, name, per_scene) for name in POSE_SETS]


def read_scenes(folder: Path, per_scene: int | None = TWO_VIEW_PAIRS) -> dict[str, list[ImagePair]]:
    """For two images and for collections: an even sample of each scene's pairs."""
    scenes: dict[str, list[ImagePair]] = {}
    for pairs in (read_set(folder, name) for name in TWO_VIEW_SETS):
        for scene, pair in zip(pairs.scenes, pairs.pairs, strict=True):
            scenes.setdefault(scene, []).append(pair)
    return {scene: _evenly(pairs, per_scene or len(pairs)) for scene, pairs in scenes.items()}


def _evenly(pairs: list[ImagePair], count: int) -> list[ImagePair]:
    places = np.linspace(0, len(pairs) - 1, min(count, len(pairs)))
    return [pairs[place] for place in places.round().astype(int)]


def scene_means(scenes: dict[str, list[ImagePair]], errors: Sequence[float]) -> np.ndarray:
    """Each scene's mAA in per cent, from the errors of all pairs in order."""
    ends = np.cumsum([len(pairs) for pairs in scenes.values()])
    return np.array([100 * part.mean() for part in np.split(accuracy(np.array(errors)), ends[:-1])])


def _some(pairs: list[ImagePair], count: int | None) -> list[ImagePair]:
    """An even sample of the pairs among the first 30 images, as features cost the most time."""
    if count is None or len(pairs) <= count:
        return pairs
    first = sorted({image.path for pair in pairs for image in pair[:2]})[:30]
    pairs = [pair for pair in pairs if pair.first.path in first and pair.second.path in first]
    return [pairs[i] for i in np.unique(np.linspace(0, len(pairs) - 1, count).astype(int))]


def load_baseline(weights: Path, name: str) -> Method:
    file = BASELINE_FILES.get(name)
    return peer(name, file and weights / f"{file}.safetensors")


def use_one_thread() -> None:
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    threadpool_limits(1)


def remember_features() -> None:
    """For a worker process: one thread, and `match` extracts each image's features only once."""
    use_one_thread()
    kept = {}

    def remembered(extract: Any, raster: Raster, **options: Any) -> Any:
        arrays = (x for x in (raster.pixels, options.get("mask")) if x is not None)
        digests = [zlib.crc32(np.ascontiguousarray(x)) for x in arrays]
        key = extract, str(options), raster.size, *digests
        kept[key] = kept.pop(key, None) or extract(raster, **options)
        if len(kept) > REMEMBERED_IMAGES:
            del kept[next(iter(kept))]
        return kept[key]

    for extractor in (bundled_extractor(CPU), bundled_extractor(CPU, "invariant")):
        extractor.detect_and_describe = partial(remembered, extractor.detect_and_describe)


class Results(list[Result]):
    tuning: Collection[str] = TUNING

    def names(self) -> list[str]:
        return list(dict.fromkeys(result.detector for result in self))

    def by_scene(self, name: str, top_k: int) -> dict[str, np.ndarray]:
        """Each pair's accuracy, in per cent."""
        chosen = (r for r in self if (r.detector, r.top_k) == (name, top_k))
        return {scene: values for result in chosen for scene, values in result.by_scene().items()}

    def means(self, name: str, top_k: int, scenes: Collection[str]) -> np.ndarray:
        by_scene = self.by_scene(name, top_k)
        return np.array([by_scene[scene].mean() for scene in scenes])

    def table(self, title: str, reference: str) -> str:
        """The mean over scenes at both budgets, and each row's lead with its standard error."""
        scenes = list(self.by_scene(reference, BUDGETS[0]))
        parts = scenes, [scene for scene in scenes if scene not in self.tuning]
        rows = [[title, "all", "held out", f"lead over {reference}", "held out"]]
        for name in self.names():
            means = (_both([self.means(name, k, part).mean() for k in BUDGETS]) for part in parts)
            leads = ("" if name == reference else self.lead(name, reference, x) for x in parts)
            rows.append([name, *means, *leads])
        return markdown_table(rows)

    def lead(self, name: str, reference: str, scenes: Collection[str]) -> str:
        both = ([self.means(n, k, scenes) for n in (name, reference)] for k in BUDGETS)
        return shown([paired_difference(*means) for means in both])

    def each_scene(self) -> str:
        rows = [["scene", "pairs", *self.names()]]
        for scene, values in self.by_scene(self[0].detector, BUDGETS[0]).items():
            means = ([self.means(n, k, [scene])[0] for k in BUDGETS] for n in self.names())
            rows.append([scene, str(len(values)), *map(_both, means)])
        return markdown_table(rows)


def _both(values: Sequence[float]) -> str:
    return " / ".join(f"{value:.1f}" for value in values)


def shown(leads: Sequence[tuple[float, float]]) -> str:
    return " / ".join(f"{mean:+.1f} ± {error:.1f}" for mean, error in leads)


def overlaid(image: np.ndarray, kind: str) -> np.ndarray:
    """An RGB image with a stamp, a logo or a border, anchored to the bottom right."""
    image, pattern = image.copy(), cv2.imread(str(data.LEFT))
    height, width = image.shape[:2]
    if kind == "stamp":
        for row, text in enumerate(["2019/07/23 14:35", "CAM 08 +21C #4671"]):
            place = width - 270, height - 12 - 26 * row
            for colour, thickness in (((0, 0, 0), 6), ((255, 160, 0), 2)):
                cv2.putText(image, text, place, cv2.FONT_HERSHEY_SIMPLEX, 0.8, colour, thickness)
    elif kind == "logo":
        image[-130:-20, -130:-20] = pattern[150:370:2, 300:520:2]
    else:
        inner = image[30:-30, 30:-30].copy()
        image[:] = np.tile(pattern[::2, ::2], (5, 5, 1))[-height:, -width:]
        image[30:-30, 30:-30] = inner
    return image


def read_rgb(path: Path) -> np.ndarray:
    return np.asarray(Image.open(path).convert("RGB"))


def rotated(image: np.ndarray, angle: float, scale: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """Shrunk and rotated, on a black canvas that holds all of it; and the homography back."""
    small = cv2.resize(image, None, None, scale, scale, cv2.INTER_AREA)
    size = np.array(small.shape[1::-1])
    warp = np.vstack([cv2.getRotationMatrix2D(((size - 1) / 2).tolist(), angle, 1), [0, 0, 1]])
    canvas = np.ceil(np.abs(warp[:2, :2]) @ size - 1e-6)
    warp[:2, 2] += (canvas - size) / 2
    pixels = cv2.warpAffine(small, warp[:2], canvas.astype(int).tolist(), flags=cv2.INTER_CUBIC)
    return pixels, np.linalg.inv(warp @ resizing((1, 1), (scale, scale)))


def write_tables(page: str, **tables: str) -> None:
    """In a page of the manual, replace each table that follows the comment `<!-- name -->`."""
    path = DOCS / f"{page}.md"
    text = path.read_text("utf-8")
    for name, table in tables.items():
        print(table, end="\n\n", flush=True)
        before, comment, after = text.partition(f"<!-- {name} -->\n")
        assert comment, f"{path} has no table {name}"
        text = before + comment + table + re.sub(r"\A(\|.*\n)*", "\n", after)
    path.write_text(text, "utf-8")
