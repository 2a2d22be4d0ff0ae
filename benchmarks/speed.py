"""Time detectors alone, with descriptors, and two images to a pose, each beside the peers.

Run it on an otherwise idle machine. Only the ratios carry over to another one.
"""

import argparse
import importlib.util
import json
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cv2
import numpy as np
import torch
from PIL import Image

from boness_st import BoNeSSST, Extractor, data, match
from boness_st.checkpoints.weights import BUNDLED, load_network
from boness_st.evaluate.methods import LoadedImage
from boness_st.evaluate.report import markdown_table
from boness_st.features.descriptors.pretrained import load_into
from boness_st.image import load_image
from boness_st.interop import export_onnx
from boness_st.matching.options import PLAIN
from boness_st.method.measurement import has_kernel
from boness_st.train import beta_eme
from common import BASELINE_FILES, STAGES, load_baseline

UNET = "plain pass of the paper's U-Net"
TOP_K = 2048
CPU = torch.device("cpu")
Job = Callable[[], object]


def photograph(width: int, height: int, path: Path = data.LEFT) -> np.ndarray:
    """A photograph of the demo, cropped or mirrored to a size, so its corners stay as dense."""
    pixels = np.asarray(Image.open(path))[:height, :width]
    more = (0, height - pixels.shape[0]), (0, width - pixels.shape[1]), (0, 0)
    return np.pad(pixels, more, mode="symmetric")


def milliseconds(jobs: dict[str, Job], rounds: int = 3) -> dict[str, float]:
    """Median times. The jobs take turns, so that a slow moment of the machine hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for turn in range(rounds + 1):
        for name, job in jobs.items():
            began = time.perf_counter()
            while True:
                start = time.perf_counter()
                job()
                if turn:  # the first round only warms up
                    times[name].append(1000 * (time.perf_counter() - start))
                if time.perf_counter() - began > 0.3:
                    break
    return {name: statistics.median(item) for name, item in times.items()}


def as_tensor(image: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(image).permute(2, 0, 1)[None].contiguous() / 255


def is_small(image: np.ndarray) -> bool:
    """On a larger one, the slow peers need many seconds and gigabytes."""
    return image.shape[0] * image.shape[1] < 10**6


def kornias(name: str, weights: Path) -> Any:
    import kornia.feature as kf

    make = {"xfeat": partial(kf.XFeat, TOP_K), "aliked": partial(kf.ALIKED, "aliked-n16", TOP_K, 0)}
    model = make.get(name, kf.DISK)().eval()
    path = weights / f"{BASELINE_FILES[name]}.safetensors"
    load_into(model.net if name == "xfeat" else model, path, optional="fine_matcher.")
    return model


def detectors(image: np.ndarray, weights: Path | None) -> dict[str, Job]:
    """No descriptor is computed. Ours start from the uint8 array, and so do the slow peers."""
    tensor, gray = as_tensor(image), cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    jobs: dict[str, Job] = {UNET: partial(load_network("paper")[0].dense, tensor)}
    jobs |= {name: partial(BoNeSSST("cpu", name).detect, image, TOP_K) for name in BUNDLED}
    jobs["shi-tomasi"] = partial(cv2.goodFeaturesToTrack, gray, TOP_K, 1e-4, 3)
    jobs["sift"] = partial(cv2.SIFT.create(TOP_K).detect, gray)
    if weights:
        xfeat = kornias("xfeat", weights)
        xfeat.interpolator.forward = lambda _, points, **__: points.float()  # reads no descriptors
        jobs["xfeat"] = partial(xfeat.detectAndCompute, tensor)
    for name in ("keynet", "aliked", "disk") if weights and is_small(image) else ():
        detect = load_baseline(weights, name).detect
        jobs[name] = lambda detect=detect: detect(LoadedImage(load_image(image), CPU), TOP_K)
    return jobs


def ways_to_run(image: np.ndarray, checkout: Path | None) -> dict[str, Job]:
    """`default` by `detect`, as an ONNX file, and by the `detect` of another checkout."""
    import onnxruntime

    detector, options = BoNeSSST("cpu"), onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    with TemporaryDirectory() as folder:
        export_onnx(detector, f"{folder}/default.onnx", TOP_K)
        session = onnxruntime.InferenceSession(f"{folder}/default.onnx", options)
    jobs: dict[str, Job] = {
        "detect": partial(detector.detect, image, TOP_K),
        "onnxruntime": partial(session.run, None, {"image": as_tensor(image).numpy()}),
    }
    if checkout:
        spec = importlib.util.spec_from_file_location("other", checkout / "boness_st/__init__.py")
        other = sys.modules["other"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(other)
        jobs[f"detect in {other.__version__}"] = partial(other.BoNeSSST("cpu").detect, image, TOP_K)
    return jobs


def features(image: np.ndarray, weights: Path | None) -> dict[str, Job]:
    """Keypoints and descriptors. The learned peers are kornia's, as their users call them."""
    tensor, gray = as_tensor(image), cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    jobs: dict[str, Job] = {
        "ours": partial(Extractor("compact", device=CPU, weights="refined").extract, image),
        "sift": partial(cv2.SIFT.create(TOP_K).detectAndCompute, gray, None),
    }
    if weights:
        jobs["xfeat"] = partial(kornias("xfeat", weights).detectAndCompute, tensor)
    if weights and is_small(image):
        jobs["aliked"] = partial(kornias("aliked", weights), tensor)
        jobs["disk"] = partial(kornias("disk", weights), tensor, TOP_K)
    return jobs


def poses(weights: Path | None) -> dict[str, Job]:
    """Two images to a fundamental matrix. The peers get our mutual matching, and PoseLib."""
    images = [photograph(640, 480, path) for path in (data.LEFT, data.RIGHT)]

    def plainly(extract: Callable[[np.ndarray], Any], **options: float) -> object:
        found = (dict(zip(("keypoints", "descriptors"), extract(x), strict=True)) for x in images)
        return match(*found, **PLAIN | options)

    def sift(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, descriptors = cv2.SIFT.create(TOP_K).detectAndCompute(image[..., ::-1], None)
        return cv2.KeyPoint.convert(points), descriptors

    jobs: dict[str, Job] = {k: partial(match, *images, device=CPU, **v) for k, v in STAGES.items()}
    jobs["sift"] = partial(plainly, sift, ratio=0.85)
    if weights:
        aliked = kornias("aliked", weights)
        pick = attrgetter("keypoints", "descriptors")
        jobs["aliked"] = partial(plainly, lambda image: pick(aliked(as_tensor(image))[0]))
    return jobs


def table(title: str, columns: dict[str, dict[str, float]], unit: str) -> str:
    """Times, and each as a multiple of the row `unit`."""
    rows = [[title, *(cell for size in columns for cell in (f"ms at {size}", "ratio"))]]
    for name in next(iter(columns.values())):
        rows.append([name])
        for times in columns.values():
            rows[-1] += (
                [f"{times[name]:.1f}", f"{times[name] / times[unit]:.2f}"]
                if name in times
                else ["", ""]
            )
    return markdown_table(rows) + "\n"


def labels_a_second() -> float:
    image = photograph(640, 480)
    gray = torch.from_numpy(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)) / 255
    keypoints = BoNeSSST("cpu").detect(image, None).keypoints
    return 1000 * len(keypoints) / milliseconds({"": partial(beta_eme, gray, keypoints)})[""]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, help="the folder of the peers' weights")
    parser.add_argument("--json", type=Path, help="also write the times at 640x480 here")
    parser.add_argument("--against", type=Path, help="a checkout of another release")
    arguments = parser.parse_args()
    weights, small = arguments.peers, {}
    for jobs, unit in ((detectors, "default"), (features, "xfeat" if weights else "sift")):
        times = {
            f"{width}x{height}": milliseconds(jobs(photograph(width, height), weights), rounds)
            for width, height, rounds in ((640, 480, 5), (1600, 1200, 2))
        }
        small[jobs.__name__] = {name: round(time, 1) for name, time in times["640x480"].items()}
        print(table(jobs.__name__, times, unit), flush=True)
    ways = milliseconds(ways_to_run(photograph(640, 480), arguments.against), 30)
    print(table("default", {"640x480": ways}, "detect"))
    print(table("two images to a pose", {"640x480": milliseconds(poses(weights), 5)}, "sift"))
    kernel, threads = "compiled" if has_kernel() else "in torch", torch.get_num_threads()
    print(f"{labels_a_second():,.0f} labels a second at 100 views, {kernel}, on {threads} threads.")
    if arguments.json:
        arguments.json.write_text(json.dumps(small, indent=1) + "\n")


if __name__ == "__main__":
    main()
