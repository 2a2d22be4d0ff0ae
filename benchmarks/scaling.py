"""Time and peak memory of large images, and memory over many sizes. Each gets a new process."""

import json
import resource
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

SIZES = (2000, 1500), (10_000, 10_000)
IMAGES = 700


def peak_mebibytes() -> float:
    """Of this process. On Linux, `getrusage` would count its parent's peak too."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


def measure(weights: str, width: int, height: int) -> dict[str, float]:
    """Detect on a grey uint8 array, made by mirroring a photograph."""
    start = time.perf_counter()
    import torch  # noqa: F401  its share of the cold start is not ours

    with_torch = time.perf_counter()
    import numpy as np
    from PIL import Image

    from boness_st import BoNeSSST, Extractor, data

    if weights == "compact":  # with refined's keypoints
        detect = Extractor(weights, device="cpu", weights="refined").extract
    elif weights == "invariant":
        detect = Extractor(weights, device="cpu").extract
    else:
        detect = BoNeSSST("cpu", weights).detect
    photograph = np.asarray(Image.open(data.LEFT).convert("L"))[:480, :640]
    detect(photograph)
    ready = time.perf_counter()
    image = np.pad(photograph, ((0, height - 480), (0, width - 640)), mode="symmetric")
    times = []
    while not times or (sum(times) < 2 and len(times) < 100):
        began = time.perf_counter()
        detect(image)
        times.append(time.perf_counter() - began)
    return {
        "seconds": statistics.median(times),
        "peak": peak_mebibytes(),
        "torch": with_torch - start,
        "ours": ready - with_torch,
    }


def large_images() -> dict[str, str]:
    """The `scaling` table and the `cold_start`, for the page on speed."""
    rows, starts = ["| weights | megapixels | seconds | peak, MiB |", "|---|--:|--:|--:|"], []
    for weights in ("default", "invariant", "compact"):
        for width, height in SIZES:
            command = [sys.executable, __file__, weights, str(width), str(height)]
            found = json.loads(subprocess.check_output(command))
            cells = f"{width * height / 1e6:.0f} | {found['seconds']:.2f} | {found['peak']:.0f}"
            rows.append(f"| {weights} | {cells} |")
        starts.append(f"{found['ours']:.1f} s with `{weights}`")
    cold_start = f"{', '.join(starts)}, after {found['torch']:.1f} s to import torch"
    return {"scaling": "\n".join(rows), "cold_start": cold_start}


def growth(name: str) -> float:
    """How far the peak rises over images of random sizes, after one call at the largest."""
    import numpy as np
    from PIL import Image

    from boness_st import BoNeSSST, Extractor, data, match

    images = [np.asarray(Image.open(path)) for path in (data.LEFT, data.RIGHT)]
    call, count = {
        "detect": (BoNeSSST("cpu").detect, 1),
        "extract": (Extractor("compact", device="cpu", weights="refined").extract, 1),
        "match": (partial(match, device="cpu"), 2),
    }[name]
    call(*(image[:500, :700] for image in images[:count]))
    before, random = peak_mebibytes(), np.random.default_rng(0)
    for sizes in random.integers([200, 250], [500, 700], (IMAGES // count, count, 2)):
        call(*(image[:h, :w] for image, (h, w) in zip(images, sizes, strict=False)))
    return peak_mebibytes() - before


def memory_growth() -> str:
    names = "detect", "extract", "match"
    found = (json.loads(subprocess.check_output([sys.executable, __file__, x])) for x in names)
    return ", ".join(f"{x:.0f} MiB for `{name}`" for name, x in zip(names, found, strict=True))


if __name__ == "__main__":
    chosen, *size = sys.argv[1:]
    print(json.dumps(measure(chosen, *map(int, size)) if size else growth(chosen)))
