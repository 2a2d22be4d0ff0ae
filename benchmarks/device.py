"""Check a GPU against the CPU, and time both. The exit status is 1 if any check fails.

It runs from a clone without installing it, and needs only torch, NumPy, OpenCV, Pillow and
safetensors. With `cpu` as the device, it checks torch against the native back end.
"""

import argparse
import copy
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).parents[1]))

from timing import Job, milliseconds, photograph, table

from boness_st import BoNeSSST, Extractor, PaddedDetection, data, match
from boness_st.checkpoints.weights import BUNDLED
from boness_st.image import ImageOptions
from boness_st.train import PRESETS
from boness_st.train.data.crops import to_device
from boness_st.train.data.view_pairs import PairedCrops
from boness_st.train.optimizers import Optimizers
from boness_st.train.tasks.default import DefaultTask

CPU = torch.device("cpu")
BATCH = 8
TOP_K = 2048
LIMITS = {"float32": (0.05, 0.97), "float16": (0.1, 0.9), "bfloat16": (0.3, 0.8)}
"""Pixels, and the share of keypoints that must agree within them. float32 allows for TF32."""
MIN_COSINE = 0.99
MAX_DEGREES = 1
IMAGES = [photograph(640, 480, path) for path in (data.LEFT, data.RIGHT)]
OPTIONS: dict[str, dict[str, Any]] = {
    "a mask": {"mask": np.tri(480, 640, dtype=bool), "mask_margin": 3},
    "min_distance": {"min_distance": 10},
    "tiles": {"tile_size": 200},
    "max_size": {"max_size": 400},
    "float16": {"precision": "float16"},
    "bfloat16": {"precision": "bfloat16"},
}

Outcome = tuple[bool, str]
Check = Callable[[], Outcome]


def nearest(found: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    return torch.cdist(found.cpu().double(), expected.double()).min(1)


def same_keypoints(found: Tensor, expected: Tensor, precision: str = "float32") -> Outcome:
    pixels, least = LIMITS[precision]
    share = int((nearest(found, expected)[0] < pixels).sum()) / max(len(found), len(expected))
    return share >= least, f"{share:.1%} within {pixels} px (needs {least:.0%})"


def check_detect(device: torch.device, weights: str, **options: Any) -> Outcome:
    found = BoNeSSST(device, weights, backend="torch").detect_batch(IMAGES, **options)[1]
    precision = options.pop("precision", "float32")
    expected = BoNeSSST(CPU, weights).detect(IMAGES[1], **options)
    return same_keypoints(found.keypoints, expected.keypoints, precision)


def as_batch(image: np.ndarray, device: torch.device) -> Tensor:
    return torch.tensor(image, device=device).permute(2, 0, 1)[None].contiguous() / 255


def graphed(detector: BoNeSSST) -> Callable[[Tensor], PaddedDetection]:
    """`forward` as a CUDA graph, for images of one size."""
    static, stream = as_batch(IMAGES[0], detector.device), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):
            detector(static)
    torch.cuda.current_stream().wait_stream(stream)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = detector(static)

    def replay(image: Tensor) -> PaddedDetection:
        static.copy_(image)
        graph.replay()
        return result

    return replay


def check_forward(device: torch.device, wrap: Callable[[BoNeSSST], Any], timed: Any) -> Outcome:
    """Capturing or compiling sees the first image, and the result is of the second."""
    forward, (first, second) = wrap(BoNeSSST(device)), (as_batch(x, device) for x in IMAGES)
    forward(first)
    found = forward(second)
    keypoints = found.keypoints[found.valid]
    timed(lambda: forward(first).keypoints.cpu())
    return same_keypoints(keypoints, BoNeSSST(CPU).detect(IMAGES[1]).keypoints)


def check_descriptors(device: torch.device, descriptor: str, weights: str) -> Outcome:
    (found, ours), (expected, theirs) = (
        Extractor(descriptor, device=d, weights=weights, backend=b).detect_and_describe(IMAGES[0])
        for d, b in ((device, "torch"), (CPU, "auto"))
    )
    misses, rows = nearest(found.keypoints, expected.keypoints)
    cosine = float((ours.cpu() * theirs[rows]).sum(1)[misses < 0.05].quantile(0.02))
    return cosine >= MIN_COSINE, f"98% of the cosines over {cosine:.4f} (needs {MIN_COSINE})"


def check_pose(device: torch.device) -> Outcome:
    """The demo's pair is rectified, so the camera moves along x."""
    pose = match(data.LEFT, data.RIGHT, "essential", intrinsics=data.INTRINSICS, device=device)
    degrees = np.degrees(np.arccos(-pose.translation[0]))
    return degrees < MAX_DEGREES, f"the translation is {degrees:.2f} deg off (needs {MAX_DEGREES})"


def check_training(device: torch.device) -> Outcome:
    """One step's gradient, and that the optimisers then move the weights."""
    recipe, gradients = replace(PRESETS["default"], batch_size=2), []
    batch = PairedCrops([data.LEFT], recipe, ImageOptions())[0]
    start = DefaultTask(recipe).first_network(None)
    for where in (CPU, device):
        task, network = DefaultTask(recipe), copy.deepcopy(start).to(where)
        task.descriptor.to(where)
        outcome = task.loss(network, to_device(batch, where), torch.Generator().manual_seed(0))
        outcome.total.backward()
        gradients.append(torch.cat([p.grad.flatten().cpu() for p in network.parameters()]))
    Optimizers(network, recipe).step()
    step = (network.stem.weight.cpu() - start.stem.weight).abs().max()
    cosine = float(torch.cosine_similarity(*gradients, dim=0))
    passed = cosine >= MIN_COSINE and 0 < step < 1
    return bool(passed), f"the gradients' cosine is {cosine:.4f} (needs {MIN_COSINE})"


def checks(device: torch.device, timed: dict[str, Job]) -> Iterator[tuple[str, Check]]:
    """Those of `forward` add their jobs to `timed`. The riskiest come last."""
    for weights in BUNDLED:
        yield weights, partial(check_detect, device, weights)
    for name, options in OPTIONS.items():
        yield name, partial(check_detect, device, "default", **options)
    yield "compact", partial(check_descriptors, device, "compact", "refined")
    yield "invariant", partial(check_descriptors, device, "invariant", "default")
    yield "match", partial(check_pose, device)
    yield "training", partial(check_training, device)
    ways = {"forward": lambda model: model, "torch.compile": partial(torch.compile, fullgraph=True)}
    for name, wrap in (ways | ({"CUDA graph": graphed} if device.type == "cuda" else {})).items():
        yield name, partial(check_forward, device, wrap, partial(timed.__setitem__, name))


def jobs(device: torch.device) -> dict[str, Job]:
    """Each ends by reading from its device, so its time is all of its work."""
    detector, extractor = BoNeSSST(device), Extractor("compact", device=device, weights="refined")
    return {
        "detect": partial(detector.detect, IMAGES[0]),
        f"detect_batch of {BATCH}": partial(detector.detect_batch, IMAGES[:1] * BATCH),
        "extract": partial(extractor.extract, IMAGES[0]),
        "extract, invariant": partial(Extractor("invariant", device=device).extract, IMAGES[0]),
        "match": partial(match, *IMAGES, device=device),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="?", help="cuda, cuda:1, mps or cpu (default: the best)")
    parser.add_argument("--skip", nargs="+", default=[], metavar="CHECK", help="by their names")
    parser.add_argument("--rounds", type=int, default=5, help="of timing; 0 for none")
    arguments = parser.parse_args()
    device, failed, timed = BoNeSSST(arguments.device).device, [], {}
    if device == CPU and not arguments.device:
        parser.error("torch finds no GPU here; to try the checks without one, name cpu")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    print(f"torch {torch.__version__} on {device}, against {BoNeSSST(CPU).backend} on the CPU")
    for name, check in checks(device, timed):
        if name in arguments.skip:
            print(f"skipped {name}")
            continue
        start = time.perf_counter()
        try:
            passed, figure = check()
        except Exception:  # the other checks still tell something
            passed, figure = False, traceback.format_exc()
        failed += [] if passed else [name]
        seconds = time.perf_counter() - start
        print(f"{'passed' if passed else 'FAILED'} {name} in {seconds:.0f} s: {figure}", flush=True)
    if arguments.rounds:
        sides = {f"ms on {device}": jobs(device) | timed, "ms on the CPU": jobs(CPU)}
        times = {name: milliseconds(each, arguments.rounds) for name, each in sides.items()}
        print(table("640x480", times, "detect"))
    print(f"failed: {', '.join(failed) or 'none'}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
