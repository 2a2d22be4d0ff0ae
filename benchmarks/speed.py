"""Time `detect` beside a plain pass of the paper's U-Net and the peers, all in one run.

Run it on an otherwise idle machine. Only the ratios carry over to another one.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
from PIL import Image

from boness_st import BoNeSSST, Extractor, data
from boness_st.checkpoints.weights import BUNDLED, load_network
from boness_st.evaluate.report import markdown_table
from boness_st.matching.descriptors.pretrained import load_into
from boness_st.method.measurement import has_kernel
from boness_st.train import beta_eme

PLAIN = "plain pass of the paper's U-Net"
TOP_K = 2048
Job = Callable[[], object]


def photograph(width: int, height: int) -> np.ndarray:
    """The demo's photograph, cropped or mirrored to a size, so that its corners stay as dense."""
    pixels = np.asarray(Image.open(data.LEFT))[:height, :width]
    more = (0, height - pixels.shape[0]), (0, width - pixels.shape[1]), (0, 0)
    return np.pad(pixels, more, mode="symmetric")


def milliseconds(jobs: dict[str, Job], rounds: int = 3) -> dict[str, float]:
    """Median times. The jobs take turns, so that a slow moment of the machine hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for turn in range(rounds + 1):
        for name, job in jobs.items():
            began = time.perf_counter()
            while True:
                start = time.perf_counter()
                job()
                if turn:  # the first round only warms up
                    times[name].append(1000 * (time.perf_counter() - start))
                if time.perf_counter() - began > 0.4:
                    break
    return {name: statistics.median(own) for name, own in times.items()}


def jobs_for(image: np.ndarray, weights: Path | None) -> dict[str, Job]:
    """Ours start from the uint8 array. The others get their input ready made."""
    tensor = torch.from_numpy(image).permute(2, 0, 1)[None].contiguous() / 255
    gray = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    jobs: dict[str, Job] = {PLAIN: partial(load_network("paper")[0].dense, tensor)}
    for name in BUNDLED:
        detect = partial(BoNeSSST("cpu", name).detect, image, TOP_K)
        jobs |= {name: detect, f"{name}, bfloat16": partial(detect, precision="bfloat16")}
    jobs["shi-tomasi"] = partial(cv2.goodFeaturesToTrack, gray, TOP_K, 1e-4, 3)
    jobs["sift"] = partial(cv2.SIFT.create(TOP_K).detect, gray)
    return jobs | (learned_peers(tensor, weights) if weights else {})


def learned_peers(tensor: torch.Tensor, weights: Path) -> dict[str, Job]:
    """kornia's, as their users call them. All but Key.Net also give descriptors."""
    import kornia.feature as kf

    xfeat, keynet = kf.XFeat(TOP_K).eval(), kf.KeyNetDetector(False, TOP_K).eval()
    load_into(xfeat.net, weights / "xfeat.safetensors", optional="fine_matcher.")
    jobs: dict[str, Job] = {"xfeat": partial(xfeat.detectAndCompute, tensor)}
    if tensor[0, 0].numel() > 10**6:  # the others need many seconds and gigabytes there
        return jobs
    load_into(keynet.model, weights / "keynet.safetensors")
    aliked = load_into(kf.ALIKED("aliked-n16", TOP_K, 0), weights / "aliked-n16.safetensors")
    disk = load_into(kf.DISK(), weights / "disk.safetensors")
    ours = Extractor("disk", weights / "disk.safetensors", device="cpu")
    return jobs | {
        "keynet": partial(keynet, tensor.mean(1, keepdim=True)),
        "aliked": partial(aliked, tensor),
        "disk": partial(disk, tensor, TOP_K),
        "default with DISK's descriptors": partial(ours.extract, tensor),
    }


def labels_a_second() -> float:
    image = photograph(640, 480)
    gray = torch.from_numpy(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)) / 255
    keypoints = BoNeSSST("cpu").detect(image, None).keypoints
    return 1000 * len(keypoints) / milliseconds({"": partial(beta_eme, gray, keypoints)})[""]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, help="the folder of the peers' weights")
    parser.add_argument("--json", type=Path, help="also write the times at 640x480 here")
    arguments = parser.parse_args()
    small, large = (
        milliseconds(jobs_for(photograph(*size), arguments.peers), rounds)
        for size, rounds in (((640, 480), 9), ((1600, 1200), 3))
    )
    rows = [["detector", "ms at 640x480", "times faster", "ms at 1600x1200", "times faster"]]
    for name in small:
        cells = [
            (f"{t[name]:.1f}", f"{t[PLAIN] / t[name]:.1f}") if name in t else ("", "")
            for t in (small, large)
        ]
        rows.append([name, *cells[0], *cells[1]])
    print(markdown_table(rows))
    kernel, threads = "compiled" if has_kernel() else "in torch", torch.get_num_threads()
    print(
        f"\n{labels_a_second():,.0f} labels a second at 100 views, {kernel}, on {threads} threads."
    )
    if arguments.json:
        arguments.json.write_text(
            json.dumps({k: round(v, 1) for k, v in small.items()}, indent=1) + "\n"
        )


if __name__ == "__main__":
    main()
