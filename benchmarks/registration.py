"""For docs/results.md: `match` beside OpenCV's SIFT, on known warps and on Oxford's pairs."""

import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from matching import root_sift

from boness_st import match
from boness_st.evaluate.metrics import corner_error
from boness_st.evaluate.report import markdown_table
from boness_st.geometry.projective import rotation_2d, translation
from boness_st.matching import mutual_matches
from common import data_parser, read_rgb, read_set, use_one_thread, write_tables

MODELS = "similarity", "affine", "homography"
CONDITIONS = "clean", "thin overlap", "noise", "exposure"
PHOTOS = 10
SIZE = np.array([480, 360])
THIN_SHARE = 0.15
NOISE = 12
STOPS = 3
FAILED = 10
"""Pixels of corner error."""
ESTIMATORS = {
    "similarity": (cv2.estimateAffinePartial2D, [cv2.RANSAC, cv2.LMEDS]),
    "affine": (cv2.estimateAffine2D, [cv2.RANSAC, cv2.LMEDS, cv2.USAC_MAGSAC, cv2.USAC_ACCURATE]),
    "homography": (cv2.findHomography, [cv2.RANSAC, cv2.LMEDS, cv2.USAC_MAGSAC, cv2.USAC_ACCURATE]),
}
THRESHOLDS = 1, 3


class Case(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    truth: np.ndarray


def view(photo: np.ndarray, to_view: np.ndarray) -> np.ndarray:
    """A warp of a grey photograph, with 2x2 samples for each pixel."""
    doubling = np.array([[2, 0, 0.5], [0, 2, 0.5], [0, 0, 1]])
    fine = cv2.warpPerspective(
        photo, doubling @ to_view, (2 * SIZE).tolist(), flags=cv2.INTER_CUBIC
    )
    return cv2.resize(fine, SIZE.tolist(), interpolation=cv2.INTER_AREA)


def known_warp(photo: np.ndarray, model: str, condition: str, random: np.random.Generator) -> Case:
    """Two views of a photograph. All get a little noise."""
    is_thin, warp = condition == "thin overlap", np.eye(3)
    angle, zoom = random.uniform([-0.5, 0.9], [0.5, 1.25])
    warp[:2, :2] = rotation_2d(angle / 10) if is_thin else zoom * rotation_2d(angle)
    if model != "similarity":
        warp[:2, :2] += random.normal(0, 0.01 if is_thin else 0.06, (2, 2))
    if model == "homography":
        warp[2, :2] = random.normal(0, 0.02 if is_thin else 0.1, 2) / SIZE
    step = np.array([(1 - THIN_SHARE) * SIZE[0] / 2 if is_thin else 20, 0])
    centre, to_corner = np.divide(photo.shape[::-1], 2), translation((SIZE - 1) / 2)
    to_first = to_corner @ translation(step - centre)
    to_second = to_corner @ warp @ translation(-step - centre)
    first, second = view(photo, to_first), view(photo, to_second)
    if condition == "exposure":
        second = second * 2 ** (random.choice([-STOPS, STOPS]) / 2.2)
    noise = NOISE if condition == "noise" else 1
    first, second = (
        np.uint8(random.normal(x, noise).round().clip(0, 255)) for x in (first, second)
    )
    return Case(first, second, to_second @ np.linalg.inv(to_first))


def cases(data: Path) -> Iterator[tuple[str, str, Case]]:
    def gray(path: Path) -> np.ndarray:
        return cv2.cvtColor(read_rgb(path), cv2.COLOR_RGB2GRAY)

    random = np.random.default_rng(0)
    photos = [gray(min(scene.iterdir())) for scene in sorted(data.glob("pairs/*/*/"))]
    photos = [np.float32(x) for x in photos if x.shape[1] >= 2 * SIZE[0] and x.shape[0] >= 600]
    for photo in photos[:: max(1, len(photos) // PHOTOS)][:PHOTOS]:
        for model in MODELS:
            for condition in CONDITIONS:
                yield model, condition, known_warp(photo, model, condition, random)
    for first, second, truth in read_set(data, "oxford").pairs:
        yield "homography", "`oxford`", Case(gray(first.path), gray(second.path), truth)


def error(matrix: np.ndarray | None, case: Case) -> float:
    if matrix is None:
        return np.inf
    square = np.vstack([matrix, [0, 0, 1]])[:3]
    return corner_error(square, case.truth, case.first.shape[::-1])


def with_ours(model: str, case: Case) -> tuple[float, float]:
    """The corner error, and the CPU seconds."""
    start, matrix = time.process_time(), match(case.first, case.second, model).matrix
    return error(matrix, case), time.process_time() - start


def with_sift(model: str, case: Case) -> list[tuple[float, float]]:
    """The corner error and the CPU seconds, for each estimator and threshold."""
    start, (first, second) = time.process_time(), map(root_sift, case[:2])
    rows, columns = mutual_matches(first["descriptors"], second["descriptors"], 0.8).indices.T
    # OpenCV's SIFT puts its keypoints a quarter of a pixel too far on.
    points = first["keypoints"][rows.numpy()] - 0.25, second["keypoints"][columns.numpy()] - 0.25
    matching, (estimate, methods), results = time.process_time() - start, ESTIMATORS[model], []
    for method in methods:
        for threshold in THRESHOLDS:
            start, options = (
                time.process_time(),
                {"method": method, "ransacReprojThreshold": threshold},
            )
            matrix = estimate(*points, **options)[0] if len(rows) > 4 else None
            results.append((error(matrix, case), matching + time.process_time() - start))
    return results


def main(data: Path) -> None:
    use_one_thread()
    results = defaultdict(list)
    for number, (model, condition, case) in enumerate(cases(data)):
        if not number:
            with_ours(model, case)  # loads the weights
        results[model, condition].append([with_ours(model, case), *with_sift(model, case)])
    rows = [["", "pairs", "error", "SIFT's", "ratio", "failures", "SIFT's", "time over SIFT's"]]
    for (model, condition), each in results.items():
        errors, seconds = np.transpose(each)
        both = [0, 1 + np.median(errors[1:], 1).argmin()]  # SIFT gets its best estimator
        logs = np.log(errors[both].clip(max=FAILED))
        mean, spread = np.exp(np.mean(logs[0] - logs[1])), np.std(logs[0] - logs[1], ddof=1)
        rows.append(
            [
                f"{model}, {condition}",
                str(len(each)),
                *(f"{median:.3f}" for median in np.median(errors[both], 1)),
                f"{mean:.2f} ×÷ {np.exp(spread / np.sqrt(len(each))):.2f}",
                *map(str, (errors[both] > FAILED).sum(1)),
                f"{np.divide(*seconds[both].sum(1)):.2f}",
            ]
        )
    write_tables("results", registration=markdown_table(rows))


if __name__ == "__main__":
    main(data_parser(__doc__).parse_args().data)
