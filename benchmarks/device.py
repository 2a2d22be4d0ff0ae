"""Compare a GPU with the CPU: are the results the same, and how much sooner do they come?"""

import argparse
from functools import partial

import numpy as np
import torch
from timing import Job, milliseconds, photograph, table

from boness_st import BoNeSSST, Extractor, data, match
from boness_st.checkpoints.weights import BUNDLED

BATCH = 8


def agreement(extractors: list[Extractor], image: np.ndarray) -> str:
    (expected, ours), (found, theirs) = (each.detect_and_describe(image) for each in extractors)
    distances, nearest = (found.keypoints.cpu()[:, None] - expected.keypoints).norm(dim=2).min(1)
    same = distances < 0.05
    cosine = (theirs.cpu() * ours[nearest]).sum(1)[same].min()
    return f"{same.float().mean():.1%} of the keypoints agree; the least cosine is {cosine:.4f}"


def jobs(device: torch.device, images: list[np.ndarray]) -> dict[str, Job]:
    """Each ends by reading from its device, so its time is all of its work."""
    detector, extractor = BoNeSSST(device), Extractor("compact", device=device, weights="refined")
    return {
        "detect": partial(detector.detect, images[0]),
        f"detect_batch of {BATCH}": partial(detector.detect_batch, images[:1] * BATCH),
        "extract": partial(extractor.extract, images[0]),
        "match, features": partial(match, *map(extractor.extract, images)),
        "match, images": partial(match, *images, device=device),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "device", nargs="?", help="cuda, cuda:1 or mps (default: the best there is)"
    )
    parser.add_argument("--rounds", type=int, default=10)
    arguments = parser.parse_args()
    devices = torch.device("cpu"), BoNeSSST(arguments.device).device
    images = [photograph(640, 480, path) for path in (data.LEFT, data.RIGHT)]
    for weights in BUNDLED:
        extractors = [Extractor("compact", device=device, weights=weights) for device in devices]
        print(f"{weights}: {agreement(extractors, images[0])}")
    times = {f"ms on {d}": milliseconds(jobs(d, images), arguments.rounds) for d in devices}
    print(table("640x480", times, "detect"))
    for device in devices:
        geometry = match(
            data.LEFT, data.RIGHT, "essential", intrinsics=data.INTRINSICS, device=device
        )
        print(f"{device}: {geometry}, translation {geometry.translation.round(4)}")


if __name__ == "__main__":
    main()
