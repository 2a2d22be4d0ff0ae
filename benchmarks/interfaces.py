"""For docs/speed.md: each feature through each interface, on one thread, beside its reference.

Run it on an otherwise idle machine.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
import onnxruntime
import torch
from matching import root_sift
from PIL import Image
from timing import Job, time_ratio

from boness_st import BoNeSSST, Extractor, match
from boness_st.evaluate.report import markdown_table
from boness_st.interop import KorniaDetector, OpenCVDetector, export_onnx
from boness_st.matching.options import PLAIN
from boness_st.train import beta_eme
from common import CPU, data_parser, read_rgb, use_one_thread, write_tables

Row = tuple[str, str, Job, Job]
"""A call, what it is compared with, and both."""

WIDTHS = 160, 640, 4000
SECONDS = 0.8
TOP_K = 2048
BATCH = 4
OPENCV_COMMAND = (
    "import sys, cv2, numpy; gray = cv2.imread(sys.argv[1], cv2.IMREAD_GRAYSCALE);"
    "numpy.save(sys.argv[2], cv2.goodFeaturesToTrack(gray, 2048, 1e-4, 3))"
)


def at_width(photo: np.ndarray, width: int) -> np.ndarray:
    """Shrunk; or mirrored to that width, so that its corners stay as dense."""
    height = width * 3 // 4
    if width <= photo.shape[1]:
        return cv2.resize(photo, (width, height), interpolation=cv2.INTER_AREA)
    more = (0, height - photo.shape[0]), (0, width - photo.shape[1]), (0, 0)
    return np.pad(photo, more, mode="symmetric")


def detection(image: np.ndarray, folder: Path) -> Iterator[Row]:
    detector, file = BoNeSSST(CPU), folder / "image.jpg"
    gray, pillow = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), Image.fromarray(image)
    tensor = torch.from_numpy(image).permute(2, 0, 1)[None].contiguous() / 255
    pillow.save(file, quality=92)
    detect, array = detector.detect, partial(detector.detect, image)
    corners = partial(cv2.goodFeaturesToTrack, gray, TOP_K, 1e-4, 3)
    yield "`detect`", "`goodFeaturesToTrack`", partial(detect, gray), corners
    yield (
        "half the side as `max_size`",
        "`detect`",
        partial(array, max_size=len(gray[0]) // 2),
        array,
    )
    yield "`forward`", "`detect`", partial(detector, tensor), array
    yield "a file", "decoding and `detect`", partial(detect, file), lambda: detect(read_rgb(file))
    yield "a Pillow image", "`detect`", partial(detect, pillow), array
    yield "a float tensor", "`detect`", partial(detect, tensor), array
    batch = partial(detector.detect_batch, [image] * BATCH)
    yield "a batch", "`detect` on each", batch, lambda: [array() for _ in range(BATCH)]
    yield (
        "`OpenCVDetector.detect`",
        "`detect`",
        partial(OpenCVDetector(detector).detect, image),
        array,
    )
    yield "`KorniaDetector`", "`detect`", partial(KorniaDetector(detector), tensor), array

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    engine = onnxruntime.InferenceSession(folder / "detector.onnx", options)
    yield "ONNX Runtime", "`detect`", partial(engine.run, None, {"image": tensor.numpy()}), array


def features(image: np.ndarray) -> Iterator[Row]:
    gray, extractor = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), Extractor("invariant", device=CPU)
    invariant = partial(extractor.extract, gray)
    yield (
        "`invariant`",
        "ORB",
        invariant,
        partial(cv2.ORB.create(TOP_K).detectAndCompute, gray, None),
    )
    yield "`invariant` in torch", "`invariant`", partial(invariant, backend="torch"), invariant
    binary = partial(OpenCVDetector.create(TOP_K, binary=True, device=CPU).detectAndCompute, gray)
    yield "`OpenCVDetector`, binary", "`invariant`", binary, invariant
    corners = extractor.detector.detect(gray, 128, levels=1).keypoints
    labels = partial(beta_eme, torch.from_numpy(gray) / 255, corners)
    yield "`beta_eme` of 128 corners", "`invariant`", labels, invariant


def two_images(photos: list[np.ndarray], width: int) -> Iterator[Row]:
    """The largest pair is enlarged. SIFT gets it at 2 megapixels, as `match` works at that size."""
    how = cv2.INTER_AREA if width < photos[0].shape[1] else cv2.INTER_CUBIC
    scale = width / photos[0].shape[1]
    images = [cv2.resize(x, None, None, scale, scale, how) for x in photos]

    def with_sift() -> None:
        grays, zoom = (cv2.cvtColor(x, cv2.COLOR_RGB2GRAY) for x in images), min(1, 1632 / width)
        small = (cv2.resize(x, None, None, zoom, zoom, cv2.INTER_AREA) for x in grays)
        match(*map(root_sift, small), ratio=0.85, **PLAIN)

    yield "`match`", "SIFT with PoseLib", partial(match, *images, device=CPU), with_sift


def commands(folder: Path) -> Iterator[Row]:
    """From start to exit."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENCV_FOR_THREADS_NUM": "1"}
    run = partial(subprocess.run, check=True, capture_output=True, env=environment)
    image, output = folder / "image.jpg", folder / "keypoints.npz"
    ours = [sys.executable, "-m", "boness_st", "detect", image, "-o", output, "--overwrite"]
    theirs = [sys.executable, "-c", OPENCV_COMMAND, image, folder / "corners"]
    yield "`boness-st detect`", "a script with OpenCV", partial(run, ours), partial(run, theirs)


def main(data: Path) -> None:
    use_one_thread()
    onnxruntime.disable_telemetry_events()
    photos = [read_rgb(path) for path in sorted(data.glob("pairs/strecha/entry-P10/*.jpg"))[3:5]]
    cells: dict[tuple[str, str], list[str]] = {}
    with TemporaryDirectory() as name:
        folder = Path(name)
        export_onnx(BoNeSSST(CPU), folder / "detector.onnx")
        for width in WIDTHS:
            image = at_width(photos[0], width)
            rows = *detection(image, folder), *features(image), *two_images(photos, width)
            for call, other, *jobs in (*rows, *commands(folder)):
                cells.setdefault((call, other), []).append(f"{time_ratio(*jobs, SECONDS):.1f}")
    header = ["call", "as a multiple of", *(f"{width:,} px" for width in WIDTHS)]
    table = markdown_table([header, *([*names, *ratios] for names, ratios in cells.items())])
    write_tables("speed", interfaces=table)


if __name__ == "__main__":
    main(data_parser(__doc__).parse_args().data)
