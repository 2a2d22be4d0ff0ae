"""For docs/speed.md: detectors, features and two images to a pose, beside the baselines.

Run it on an otherwise idle machine. Only the ratios carry over to another one.
"""

from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from matching import pair_times
from scaling import memory
from timing import Job, milliseconds, photograph, table

from boness_st import BoNeSSST, Extractor, data, match
from boness_st.checkpoints.tensors import load_into
from boness_st.evaluate.methods import LoadedImage
from boness_st.image import load_image
from boness_st.networks import ResponseRanking
from common import (
    BASELINE_FILES,
    CPU,
    data_parser,
    load_baseline,
    read_rgb,
    write_tables,
)

OURS = "default", "refined", "paper"
TOP_K = 2048


def as_tensor(image: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(image).permute(2, 0, 1)[None].contiguous() / 255


def kornias(name: str, weights: Path) -> Any:
    import kornia.feature as kf

    make = {"xfeat": partial(kf.XFeat, TOP_K), "aliked": partial(kf.ALIKED, "aliked-n16", TOP_K, 0)}
    model = make.get(name, kf.DISK)().eval()
    path = weights / f"{BASELINE_FILES[name]}.safetensors"
    load_into(model.net if name == "xfeat" else model, path, optional="fine_matcher.")
    return model


def detectors(image: np.ndarray, weights: Path) -> dict[str, Job]:
    """No descriptor is computed. Ours start from the uint8 array, and so do the slow baselines."""
    tensor, gray = as_tensor(image), cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    jobs: dict[str, Job] = {name: partial(BoNeSSST(CPU, name).detect, image) for name in OURS}
    jobs["default, in torch"] = partial(BoNeSSST(CPU, backend="torch").detect, image)
    jobs["shi-tomasi"] = partial(cv2.goodFeaturesToTrack, gray, TOP_K, 1e-4, 3)
    jobs["sift"] = partial(cv2.SIFT.create(TOP_K).detect, gray)
    xfeat = kornias("xfeat", weights)
    xfeat.interpolator.forward = lambda _, points, **__: points.float()  # reads no descriptors
    jobs["xfeat"] = partial(xfeat.detectAndCompute, tensor)
    for name in ("aliked", "disk"):
        detect = load_baseline(weights, name).detect
        jobs[name] = lambda detect=detect: detect(LoadedImage(load_image(image), CPU), TOP_K)
    return jobs


def with_disk(image: np.ndarray, weights: Path) -> dict[str, Job]:
    """Each detector with DISK's descriptors, as its accuracy was measured."""
    chosen = {"shi-tomasi": ResponseRanking(), "ness-st": weights / "ness-st-beta2.pt"}
    make = partial(Extractor, "disk", weights / "disk.safetensors", device=CPU)
    chosen |= {name: name for name in OURS}
    return {name: partial(make(weights=each).extract, image) for name, each in chosen.items()}


def features(image: np.ndarray, weights: Path) -> dict[str, Job]:
    """Keypoints and descriptors. The learned baselines are kornia's, as their users call them."""
    tensor, gray = as_tensor(image), cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    invariant = partial(Extractor("invariant", device=CPU).extract, gray)
    return {
        "invariant": invariant,
        "invariant, in torch": partial(invariant, backend="torch"),
        "compact": partial(Extractor("compact", device=CPU, weights="refined").extract, image),
        "orb": partial(cv2.ORB.create(TOP_K).detectAndCompute, gray, None),
        "sift": partial(cv2.SIFT.create(TOP_K).detectAndCompute, gray, None),
        "xfeat": partial(kornias("xfeat", weights).detectAndCompute, tensor),
    }


def poses(unrelated: np.ndarray) -> dict[str, Job]:
    """`match` on the demo's pair, on two unrelated images, and on the pair enlarged."""
    first, second = (photograph(640, 480, path) for path in (data.LEFT, data.RIGHT))
    large = (cv2.resize(x, (4000, 3000), interpolation=cv2.INTER_CUBIC) for x in (first, second))
    pairs = {"easy": (first, second), "unrelated": (first, unrelated), "4000x3000": large}
    return {name: partial(match, *images, device=CPU) for name, images in pairs.items()}


def tracker_jobs(detector: BoNeSSST) -> dict[str, Job]:
    """As a tracker calls them: on a grey frame, for a few keypoints that lie apart."""
    gray = cv2.cvtColor(photograph(640, 480), cv2.COLOR_RGB2GRAY)
    detect = partial(detector.detect, gray, 500, min_distance=10)
    window, gaps = np.zeros_like(gray), np.ones_like(gray)
    window[164:316, 219:421] = 1
    for point in detector.detect(gray, None, min_distance=20).keypoints.int().tolist():
        if gaps.mean() > 0.1:
            cv2.circle(gaps, point, 20, 0, cv2.FILLED)
    return {
        "default": detect,
        "default, a tenth in one window": partial(detect, mask=window),
        "default, a tenth between tracks": partial(detect, mask=gaps),
        "goodFeaturesToTrack": partial(cv2.goodFeaturesToTrack, gray, 500, 0.01, 10),
    }


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", help="the names of the tables to write")
    arguments = parser.parse_args()
    weights, image = arguments.data / "weights", photograph(640, 480)
    other = read_rgb(min(arguments.data.glob("pairs/strecha/fountain-P11/*.jpg")))
    unrelated = cv2.resize(other, (640, 480), interpolation=cv2.INTER_AREA)
    tables = {
        "detectors": lambda: table(
            "detector", milliseconds(detectors(image, weights), 12), "default"
        ),
        "disk": lambda: table("with DISK", milliseconds(with_disk(image, weights), 6), "default"),
        "tracking": lambda: table("", milliseconds(tracker_jobs(BoNeSSST(CPU)), 12), "default"),
        "features": lambda: table("features", milliseconds(features(image, weights), 12), "orb"),
        "matching": lambda: table("two images", pair_times(arguments.data), "match"),
        "poses": lambda: table("pair", milliseconds(poses(unrelated), 8), "easy"),
        "memory": memory,
    }
    for name in arguments.only or tables:
        write_tables("speed", **{name: tables[name]()})


if __name__ == "__main__":
    main()
