"""Write docs/speed.md: detectors, features and two images to a pose, beside the baselines.

Run it on an otherwise idle machine. Only the ratios carry over to another one.
"""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import cv2
import numpy as np
import torch
from scaling import large_images
from timing import Job, milliseconds, photograph, table

from boness_st import BoNeSSST, Extractor, data, match
from boness_st.checkpoints.weights import load_network
from boness_st.collection import detect_collection, match_collection
from boness_st.evaluate.methods import LoadedImage
from boness_st.features.descriptors.pretrained import load_into
from boness_st.image import load_image
from boness_st.interop import export_onnx
from boness_st.matching.options import PLAIN
from boness_st.train import beta_eme
from common import (
    BASELINE_FILES,
    STAGES,
    data_parser,
    load_baseline,
    load_release,
    read_rgb,
    write_page,
)

UNET = "plain pass of the paper's U-Net"
OURS = "default", "refined", "paper"
TOP_K = 2048
CPU = torch.device("cpu")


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


def detectors(image: np.ndarray, weights: Path, release: ModuleType) -> dict[str, Job]:
    """No descriptor is computed. Ours start from the uint8 array, and so do the slow baselines."""
    tensor, gray = as_tensor(image), cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    jobs: dict[str, Job] = {name: partial(BoNeSSST(CPU, name).detect, image) for name in OURS}
    jobs[f"default in {release.__version__}"] = partial(release.BoNeSSST(CPU).detect, image)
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
        "detect, ONNX Runtime": partial(session.run, None, {"image": as_tensor(image).numpy()}),
        "detect, torch.compile": compiled(detector, image),
        "extract": partial(extractor.extract, image),
        "extract, torch.compile": compiled(padded, image),
    }


def features(image: np.ndarray, weights: Path, release: ModuleType) -> dict[str, Job]:
    """Keypoints and descriptors. The learned baselines are kornia's, as their users call them."""
    tensor, gray = as_tensor(image), cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    ours, earlier = (
        kind("compact", device=CPU, weights="refined") for kind in (Extractor, release.Extractor)
    )
    jobs: dict[str, Job] = {
        "ours": partial(ours.extract, image),
        f"ours in {release.__version__}": partial(earlier.extract, image),
        "sift": partial(cv2.SIFT.create(TOP_K).detectAndCompute, gray, None),
        "xfeat": partial(kornias("xfeat", weights).detectAndCompute, tensor),
    }
    if is_small(image):
        jobs["aliked"] = partial(kornias("aliked", weights), tensor)
        jobs["disk"] = partial(kornias("disk", weights), tensor, TOP_K)
    return jobs


def poses(weights: Path, release: ModuleType) -> dict[str, Job]:
    """Two images to a fundamental matrix. The baselines get plain matching."""
    images = [photograph(640, 480, path) for path in (data.LEFT, data.RIGHT)]

    def plainly(extract: Callable[[np.ndarray], Any], **options: float) -> object:
        found = (dict(zip(("keypoints", "descriptors"), extract(x), strict=True)) for x in images)
        return match(*found, **PLAIN | options)

    def sift(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, descriptors = cv2.SIFT.create(TOP_K).detectAndCompute(image[..., ::-1], None)
        return cv2.KeyPoint.convert(points), descriptors

    jobs: dict[str, Job] = {k: partial(match, *images, device=CPU, **v) for k, v in STAGES.items()}
    jobs[f"match in {release.__version__}"] = partial(release.match, *images, device=CPU)
    jobs["match, unrelated"] = partial(match, images[0], images[1][::-1], device=CPU)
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


def collections(images: list[Path], folder: Path, release: ModuleType) -> dict[str, Job]:
    """All pairs of the images, from a feature file to hloc's matches."""
    detect_collection(Extractor("compact", device=CPU, weights="refined"), images, folder / "f.h5")
    earlier = import_module(f"{release.__name__}.collection").match_collection
    runs = {"match_collection": match_collection, f"in {release.__version__}": earlier}
    files = folder / "f.h5", folder / "m.h5"
    return {name: partial(run, *files, overwrite=True, device=CPU) for name, run in runs.items()}


def labels_a_second() -> float:
    image = photograph(640, 480)
    gray = torch.from_numpy(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)) / 255
    keypoints = BoNeSSST("cpu").detect(image, None).keypoints
    return 1000 * len(keypoints) / milliseconds({"": partial(beta_eme, gray, keypoints)})[""]


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--against", type=Path, required=True, help="a checkout of a release")
    parser.add_argument("--processor", required=True, help="its name, for the page")
    arguments = parser.parse_args()
    weights, release = arguments.data / "weights", load_release(arguments.against)
    parts = {}
    for jobs, unit in ((detectors, "default"), (features, "ours")):
        times = {
            f"ms at {width}x{height}": milliseconds(
                jobs(photograph(width, height), weights, release), rounds
            )
            for width, height, rounds in ((640, 480, 25), (1600, 1200, 8))
        }
        parts[jobs.__name__] = table(jobs.__name__, times, unit)
    scene = sorted(arguments.data.glob("pairs/strecha/fountain-P11/*.jpg"))
    with TemporaryDirectory() as folder:
        others = {
            "poses": (poses(weights, release), 20, "with the search"),
            "large_pairs": (large_pairs(), 3, "1600x1200"),
            "collections": (collections(scene, Path(folder), release), 3, "match_collection"),
            "ways": (ways_to_run(photograph(640, 480)), 5, "detect"),
        }
        for name, (jobs, rounds, unit) in others.items():
            parts[name] = table("", {"ms": milliseconds(jobs, rounds)}, unit)
    machine = f"{torch.get_num_threads()} cores of an {arguments.processor}"
    parts |= {"labels": f"{labels_a_second():,.0f}", "machine": machine, **large_images()}
    write_page("speed", torch=torch.__version__.split("+")[0], **parts)


if __name__ == "__main__":
    main()
