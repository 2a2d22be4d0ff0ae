"""Compare a GPU with the CPU: are the results the same, and how much sooner do they come?"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from PIL import Image

from boness_st import BoNeSSST, Extractor, data, match
from boness_st.checkpoints.weights import BUNDLED
from boness_st.evaluate.report import markdown_table

BATCH = 8


def milliseconds(job: Callable[[], object], rounds: int) -> float:
    """Each job ends by reading from its device, so its time is all of its work."""
    times = []
    for _ in range(rounds + 1):
        start = time.perf_counter()
        job()
        times.append(1000 * (time.perf_counter() - start))
    return statistics.median(times[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "device", nargs="?", help="cuda, cuda:1 or mps (default: the best there is)"
    )
    parser.add_argument("--rounds", type=int, default=10)
    arguments = parser.parse_args()
    devices = torch.device("cpu"), BoNeSSST(arguments.device).device
    image = np.asarray(Image.open(data.LEFT))[:480, :640]
    header = ["weights", "same keypoints", "least cosine", "ms on the CPU", f"on {devices[1]}"]
    rows = [[*header, f"an image in batches of {BATCH}"]]
    for weights in BUNDLED:
        extractors = [Extractor("compact", device=item, weights=weights) for item in devices]
        (expected, ours), (found, theirs) = (item.detect_and_describe(image) for item in extractors)
        offsets = found.keypoints.cpu()[:, None] - expected.keypoints
        distances, nearest = offsets.norm(dim=2).min(1)
        same = distances < 0.05
        cosine = (theirs.cpu() * ours[nearest]).sum(1)[same].min()
        jobs = [partial(item.detector.detect, image) for item in extractors]
        times = [milliseconds(job, arguments.rounds) for job in jobs]
        batch = partial(extractors[1].detector.detect_batch, [image] * BATCH)
        times.append(milliseconds(batch, arguments.rounds) / BATCH)
        rows.append(
            [weights, f"{same.float().mean():.1%}", f"{cosine:.4f}", *(f"{t:.1f}" for t in times)]
        )
    print(markdown_table(rows))
    for device in devices:
        geometry = match(
            data.LEFT, data.RIGHT, "essential", intrinsics=data.INTRINSICS, device=device
        )
        print(f"{device}: {geometry}, translation {geometry.translation.round(4)}")


if __name__ == "__main__":
    main()
