"""Write docs/speed.md: detectors, features and two images to a pose, beside the baselines.

Run it on an otherwise idle machine. Only the ratios carry over to another one.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import cv2
import numpy as np
import torch
from scaling import large_images, memory_growth
from timing import Job, milliseconds, photograph, table

import boness_st
from boness_st import BoNeSSST, Extractor, data, match
from boness_st.checkpoints.weights import load_network
from boness_st.evaluate.methods import LoadedImage
from boness_st.features.descriptors.pretrained import load_into
from boness_st.image import load_image
from boness_st.interop import export_onnx
from boness_st.matching.options import PLAIN
from boness_st.train import beta_eme
from common import (
    BASELINE_FILES,
    CPU,
    data_parser,
    load_baseline,
    load_release,
    read_rgb,
    write_page,
)

UNET = "plain pass of the paper's U-Net"
OURS = "default", "refined", "paper"
TOP_K = 2048


def as_tensor(image: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(image).permute(2, 0, 1)[None].contiguous() / 255


def is_small(image: np.ndarray) -> bool:
    """On a larger one, the slow baselines need many seconds and gigabytes."""
    return image.shape[0] * image.shape[1] < 10**6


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
    if is_small(image):
        jobs[UNET] = partial(load_network("paper")[0].dense, tensor)
        for name in ("keynet", "aliked", "disk"):
            detect = load_baseline(weights, name).detect
            jobs[name] = lambda detect=detect: detect(LoadedImage(load_image(image), CPU), TOP_K)
    return jobs


def compiled(model: Callable[..., object], image: np.ndarray) -> Job:
    """With torch's default back end, and the weights as constants."""
    graph = torch.compile(model, fullgraph=True, options={"freezing": True})
    return partial(graph, as_tensor(image), TOP_K)


def ways_to_run(image: np.ndarray) -> dict[str, Job]:
    import onnxruntime

    detector, options = BoNeSSST(CPU), onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    with TemporaryDirectory() as folder:
        export_onnx(detector, f"{folder}/default.onnx", TOP_K)
        session = onnxruntime.InferenceSession(f"{folder}/default.onnx", options)
    extractor = Extractor("compact", device=CPU, weights="refined")
    padded = partial(
        extractor.detector.run_padded, mask=None, descriptor=extractor.descriptor.network
    )
    return {
        "detect": partial(detector.detect, image, TOP_K),
        "detect, in torch": partial(detector.detect, image, TOP_K, backend="torch"),
        "detect, ONNX Runtime": partial(session.run, None, {"image": as_tensor(image).numpy()}),
        "detect, torch.compile": compiled(detector, image),
        "extract": partial(extractor.extract, image),
        "extract, torch.compile": compiled(padded, image),
    }


def features(image: np.ndarray, weights: Path) -> dict[str, Job]:
    """Keypoints and descriptors. The learned baselines are kornia's, as their users call them."""
    tensor, gray = as_tensor(image), cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    ours = Extractor("compact", device=CPU, weights="refined")
    jobs: dict[str, Job] = {
        "compact": partial(ours.extract, image),
        "compact, bfloat16": partial(ours.extract, image, precision="bfloat16"),
        "invariant": partial(Extractor("invariant", device=CPU).extract, image),
        "sift": partial(cv2.SIFT.create(TOP_K).detectAndCompute, gray, None),
        "xfeat": partial(kornias("xfeat", weights).detectAndCompute, tensor),
    }
    if is_small(image):
        jobs["aliked"] = partial(kornias("aliked", weights), tensor)
        jobs["disk"] = partial(kornias("disk", weights), tensor, TOP_K)
    return jobs


def poses(weights: Path, unrelated: np.ndarray) -> dict[str, Job]:
    """Two images to a fundamental matrix. The baselines get plain matching."""
    images = [photograph(640, 480, path) for path in (data.LEFT, data.RIGHT)]

    def plainly(extract: Callable[[np.ndarray], Any], **options: float) -> object:
        found = (dict(zip(("keypoints", "descriptors"), extract(x), strict=True)) for x in images)
        return match(*found, **PLAIN | options)

    def sift(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, descriptors = cv2.SIFT.create(TOP_K).detectAndCompute(image[..., ::-1], None)
        return cv2.KeyPoint.convert(points), descriptors

    jobs: dict[str, Job] = {"match": partial(match, *images, device=CPU)}
    jobs["match, plain"] = partial(match, *images, device=CPU, **PLAIN)
    jobs["match, unrelated"] = partial(match, images[0], unrelated, device=CPU)
    jobs["sift"] = partial(plainly, sift, ratio=0.85)
    aliked, pick = kornias("aliked", weights), attrgetter("keypoints", "descriptors")
    jobs["aliked"] = partial(plainly, lambda image: pick(aliked(as_tensor(image))[0]))
    return jobs


def large_pairs() -> dict[str, Job]:
    """The demo's pair, enlarged."""
    jobs: dict[str, Job] = {}
    for size in ((1600, 1200), (4000, 3000)):
        images = (
            cv2.resize(read_rgb(path), size, interpolation=cv2.INTER_CUBIC)
            for path in (data.LEFT, data.RIGHT)
        )
        jobs["{}x{}".format(*size)] = partial(match, *images, device=CPU)
    return jobs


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


def on_threads(count: int, job: Callable[[], Any]) -> Any:
    threads = torch.get_num_threads(), cv2.getNumThreads()
    torch.set_num_threads(count)
    cv2.setNumThreads(count)
    result = job()
    torch.set_num_threads(threads[0])
    cv2.setNumThreads(threads[1])
    return result


def worthwhile(times: dict[str, float]) -> dict[str, float]:
    """Without the rows in bfloat16 that are no faster than float32."""
    plain = {name: times[name.removesuffix(", bfloat16")] for name in times}
    return {name: ms for name, ms in times.items() if "bfloat16" not in name or ms < plain[name]}


def compare_with(release: ModuleType) -> None:
    """Print our times as ratios to another checkout's."""
    a, b = (photograph(640, 480, path) for path in (data.LEFT, data.RIGHT))

    def calls(package: ModuleType) -> dict[str, Job]:
        extractor = package.Extractor("compact", device=CPU, weights="refined")
        detector = package.BoNeSSST(CPU)
        return {
            "detect": partial(detector.detect, a),
            "detect, 1600x1200": partial(detector.detect, photograph(1600, 1200)),
            "detect, for a tracker": tracker_jobs(detector)["default"],
            "extract": partial(extractor.extract, a),
            "match": partial(package.match, a, b, device=CPU),
        }

    ours, theirs = calls(boness_st), calls(release)
    for threads in (1, 2):
        jobs = {(name, side is ours): side[name] for name in ours for side in (ours, theirs)}
        times = on_threads(threads, partial(milliseconds, jobs, 8))
        for name in ours:
            gain = times[name, False] / times[name, True]
            print(f"{name}, {threads} threads: {gain:.2f} times as fast as {release.__version__}")


def labels_a_second() -> float:
    image = photograph(640, 480)
    gray = torch.from_numpy(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)) / 255
    keypoints = BoNeSSST("cpu").detect(image, None).keypoints
    return 1000 * len(keypoints) / milliseconds({"": partial(beta_eme, gray, keypoints)})[""]


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--against", type=Path, help="a checkout to compare with, off the page")
    parser.add_argument("--processor", required=True, help="its name, for the page")
    arguments = parser.parse_args()
    weights = arguments.data / "weights"
    parts = {}
    for jobs, unit in ((detectors, "default"), (features, "compact")):
        times = {
            f"ms at {width}x{height}": worthwhile(
                milliseconds(jobs(photograph(width, height), weights), rounds)
            )
            for width, height, rounds in ((640, 480, 15), (1600, 1200, 4))
        }
        parts[jobs.__name__] = table(jobs.__name__, times, unit)
    other = read_rgb(min(arguments.data.glob("pairs/strecha/fountain-P11/*.jpg")))
    unrelated = cv2.resize(other, (640, 480), interpolation=cv2.INTER_AREA)
    others = {
        "poses": (milliseconds(poses(weights, unrelated), 10), "match"),
        "large_pairs": (milliseconds(large_pairs()), "1600x1200"),
        "ways": (milliseconds(ways_to_run(photograph(640, 480)), 5), "detect"),
    }
    parts |= {name: table("", {"ms": times}, unit) for name, (times, unit) in others.items()}
    tracking = {
        f"ms on {title}": on_threads(count, partial(milliseconds, tracker_jobs(BoNeSSST(CPU)), 8))
        for count, title in ((1, "one thread"), (2, "two"))
    }
    parts["tracking"] = table("", tracking, "default")
    parts["memory"] = memory_growth()
    machine = f"{torch.get_num_threads()} cores of an {arguments.processor}"
    parts |= {"labels": f"{labels_a_second():,.0f}", "machine": machine, **large_images()}
    write_page("speed", torch=torch.__version__.split("+")[0], **parts)
    if arguments.against:
        compare_with(load_release(arguments.against))


if __name__ == "__main__":
    main()
