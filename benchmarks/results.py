"""For docs/results.md: our detectors beside the baselines, all with the same descriptors.

Features and scores are kept in --work, so a second run repeats only what changed.
"""

import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from covariance import covariance_table
from torch import Tensor

from boness_st import BoNeSSST
from boness_st.evaluate import PEERS, evaluate, load_descriptor
from boness_st.evaluate.methods import LoadedImage, Method, as_method
from boness_st.evaluate.report import markdown_table
from common import (
    BUDGETS,
    Results,
    data_parser,
    load_baseline,
    read_rgb,
    read_sets,
    write_tables,
)

OURS = "paper", "default", "refined"
WITH_TFEAT = "shi-tomasi", "ness-st", "default"
SEEDS = 2
HELD_OUT = {"castle-P19", "lund_door", "sceaux", "fern"}
"""No choice in the making of `default` saw these scenes."""


def detecting_once(method: Method) -> Method:
    """NeSS-ST is slow, and serves with both descriptors."""
    found: dict[int, Tensor] = {}

    def detect(image: LoadedImage, top_k: int) -> Tensor:
        key = zlib.crc32(np.ascontiguousarray(image.raster.pixels))
        if key not in found:
            found[key] = method.detect(image, top_k)
        return found[key]

    return replace(method, detect=detect)


def invariance(paths: list[Path]) -> str:
    """The share of the best 500 keypoints that a changed image has too, within 1 px."""
    rows = [[f"{len(paths)} images", "half turn", "inversion"]]
    for name in ("default", "refined"):
        detect, shares = partial(BoNeSSST("cpu", name).detect, top_k=500), []
        for image in map(read_rgb, paths):
            found = detect(image)
            turned = torch.tensor(found.image_size) - 1 - detect(image[::-1, ::-1]).keypoints
            misses = (
                torch.cdist(found.keypoints.double(), other.double()).amin(1)
                for other in (turned, detect(255 - image).keypoints)
            )
            shares.append([float((each < 1).float().mean()) for each in misses])
        rows.append([name, *(f"{x:.0%}" for x in np.mean(shares, 0))])
    return markdown_table(rows)


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--baselines", nargs="+", choices=PEERS, default=[])
    arguments = parser.parse_args()
    weights, cache = arguments.data / "weights", arguments.work / "cache"
    detectors = {
        name: load_baseline(weights, name) for name in ("shi-tomasi", *arguments.baselines)
    }
    detectors["ness-st"] = detecting_once(as_method(BoNeSSST(weights=weights / "ness-st-beta2.pt")))
    detectors |= {name: as_method(BoNeSSST(weights=name)) for name in OURS}
    sets = read_sets(arguments.data)

    def run(names: list[str], descriptor: str, file: str) -> Results:
        shared = load_descriptor(descriptor, weights / f"{file}.safetensors")
        chosen = {name: detectors[name] for name in names}
        results = Results(evaluate(sets, chosen, shared, top_k=BUDGETS, seeds=SEEDS, cache=cache))
        results.tuning = {scene for pairs in sets for scene in pairs.scenes} - HELD_OUT
        return results

    disk = run(list(detectors), "disk", "disk")
    print(disk.each_scene())
    write_tables("results", disk=disk.table("with DISK", "ness-st"))
    tfeat = run(list(WITH_TFEAT), "tfeat", "tfeat-liberty")
    write_tables(
        "results",
        tfeat=tfeat.table("with TFeat", "ness-st"),
        invariance=invariance([image.path for pairs in sets for image in pairs.shots][::4]),
        covariances=covariance_table(arguments.data),
    )


if __name__ == "__main__":
    main()
