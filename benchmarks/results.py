"""Write docs/results.md: our detectors beside the baselines, all with the same descriptors.

Features and scores are kept in --work, so a second run repeats only what changed.
"""

import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from covariance import covariance_table
from torch import Tensor

from boness_st import BoNeSSST
from boness_st.evaluate import PEERS, evaluate, load_descriptor
from boness_st.evaluate.methods import LoadedImage, Method, as_method
from common import (
    BUDGETS,
    POSE_SETS,
    Results,
    data_parser,
    load_baseline,
    read_rgb,
    read_set,
    write_page,
)

PAIRS_PER_SCENE = 100
OURS = "paper", "default-0.2", "default", "refined"
WITH_TFEAT = "ness-st", "default"
RIVALS = [
    ("default", "ness-st"),
    ("default", "default-0.2"),
    ("paper", "ness-st"),
    ("refined", "ness-st"),
]


def detecting_once(method: Method) -> Method:
    """NeSS-ST is slow, and serves with both descriptors."""
    found: dict[int, Tensor] = {}

    def detect(image: LoadedImage, top_k: int) -> Tensor:
        key = zlib.crc32(np.ascontiguousarray(image.raster.pixels))
        if key not in found:
            found[key] = method.detect(image, top_k)
        return found[key]

    return replace(method, detect=detect)


def kept_when_inverted(paths: list[Path]) -> str:
    """The share of `default`'s best 500 keypoints that an inverted image has too."""
    detector, shares = BoNeSSST(), []
    for image in map(read_rgb, paths):
        first, second = (detector.detect(x, 500).keypoints.double() for x in (image, 255 - image))
        shares.append(float((torch.cdist(first, second).amin(1) < 0.1).float().mean()))
    return (
        f"{np.mean(shares):.0%} on average ({len(shares)} images; the least is {min(shares):.0%})"
    )


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--baselines", nargs="+", choices=PEERS, default=["shi-tomasi"])
    arguments = parser.parse_args()
    weights, cache = arguments.data / "weights", arguments.work / "cache"
    detectors = {name: load_baseline(weights, name) for name in arguments.baselines}
    detectors["ness-st"] = detecting_once(as_method(BoNeSSST(weights=weights / "ness-st-beta2.pt")))
    detectors |= {name: as_method(BoNeSSST(weights=name)) for name in OURS}
    sets = [read_set(arguments.data, name, PAIRS_PER_SCENE) for name in POSE_SETS]

    def run(names: list[str], descriptor: str, file: str) -> Results:
        shared = load_descriptor(descriptor, weights / f"{file}.safetensors")
        chosen = {name: detectors[name] for name in names}
        return Results(evaluate(sets, chosen, shared, top_k=BUDGETS, seeds=1, cache=cache))

    disk, tfeat = (
        run(list(detectors), "disk", "disk"),
        run(list(WITH_TFEAT), "tfeat", "tfeat-liberty"),
    )
    write_page(
        "results",
        per_scene=PAIRS_PER_SCENE,
        overview=disk.overview("detector"),
        differences=disk.differences(RIVALS),
        scenes=disk.each_scene(*RIVALS[0]),
        tfeat=tfeat.differences(RIVALS[:1]),
        inverted=kept_when_inverted([image.path for pairs in sets for image in pairs.shots][::4]),
        covariances=covariance_table(arguments.data),
    )


if __name__ == "__main__":
    main()
