"""Time and peak memory from 0.3 to 100 megapixels, and the cold start. Each gets a new process."""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import time

SIZES = (640, 480), (2000, 1500), (10_000, 10_000)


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
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    return {
        "seconds": statistics.median(times),
        "peak": peak,
        "torch": with_torch - start,
        "ours": ready - with_torch,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", nargs="+", default=["default", "refined", "compact"])
    parser.add_argument("--size", nargs=2, type=int, help="measure only this size, in this process")
    arguments = parser.parse_args()
    if arguments.size:
        print(json.dumps(measure(arguments.weights[0], *arguments.size)))
        return
    print("| weights | megapixels | seconds | ms a megapixel | peak of the process, MiB |")
    print("|---|--:|--:|--:|--:|")
    starts = []
    for weights in arguments.weights:
        for width, height in SIZES:
            command = [
                sys.executable,
                __file__,
                "--weights",
                weights,
                "--size",
                str(width),
                str(height),
            ]
            found, megapixels = json.loads(subprocess.check_output(command)), width * height / 1e6
            rate = 1000 * found["seconds"] / megapixels
            seconds, peak = found["seconds"], found["peak"]
            print(f"| {weights} | {megapixels:.1f} | {seconds:.3f} | {rate:.0f} | {peak:.0f} |")
        starts.append(f"{weights} {found['ours']:.2f} s")
    print(
        f"\nCold start to the first result: {', '.join(starts)}, "
        f"after {found['torch']:.2f} s to import torch."
    )


if __name__ == "__main__":
    main()
