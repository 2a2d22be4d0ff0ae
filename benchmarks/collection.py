"""For docs/results.md: the examples' models and localised poses, beside those of COLMAP's SIFT."""

from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from reconstruction import (
    FLAGS,
    Errors,
    Scene,
    fill_database,
    localisation_errors,
    model_errors,
    read_scenes,
    turned,
)

from boness_st.evaluate.report import markdown_table
from common import data_parser, write_tables

LOCALISED = "entry-P10", "fountain-P11", "castle-P19", "castle-P30", "sceaux", "fern"
TURNED = "entry-P10", "fountain-P11", "sceaux"
ZOOMS = {"rotated": [1], "rotated and zoomed": [1, 3, 1.7]}
MAX_ERROR = 5
"""Degrees. A model is right if both its median errors are smaller."""


def measure(scene: Scene, method: str, *, upright: bool) -> dict[str, Errors]:
    fill_database(scene, method)
    found = {}
    for cameras in ("unknown", "known") if upright else ("known",):
        steps = f"{cameras} cameras, mapper", f"{cameras} cameras, adjusted"
        errors = model_errors(scene, method, calibrated=cameras == "known")
        found |= zip(steps, errors, strict=True)
        print(scene.folder.name, method, cameras, [(e.images, e.medians()) for e in errors])
    if upright and scene.folder.name in LOCALISED and method != "invariant":
        found["localised"] = localisation_errors(scene, method)
    return found


def ratios(rivals: Iterable[tuple[Errors, Errors]]) -> list[str]:
    """Ours over SIFT's, on the pairs that both hold: geometric means, with standard errors."""
    logs = np.log([ours.medians(sift.pairs) / sift.medians(ours.pairs) for ours, sift in rivals])
    logs = logs[np.isfinite(logs).all(1)]
    means, errors = np.exp(logs.mean(0)), np.exp(logs.std(0, ddof=1) / np.sqrt(len(logs)))
    return [str(len(logs)), *(f"{m:.2f} ×÷ {e:.2f}" for m, e in zip(means, errors, strict=True))]


def registered(models: Iterable[Errors]) -> str:
    """The number of images in right models."""
    return str(sum(model.images for model in models if model.medians().max() < MAX_ERROR))


def main(data: Path, work: Path) -> None:
    upright = read_scenes(data, work)
    folders = {"upright": list(upright.values())}
    folders |= {
        k: [turned(upright[name], k, zooms) for name in TURNED] for k, zooms in ZOOMS.items()
    }
    with ProcessPoolExecutor(None, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        jobs = {
            (kind, method): [
                pool.submit(measure, x, method, upright=kind == "upright") for x in scenes
            ]
            for kind, scenes in folders.items()
            for method in FLAGS
            if (kind, method) != ("upright", "rotations")
        }
        found = {key: [job.result() for job in each] for key, each in jobs.items()}

    def row(step: str, method: str = "ours") -> list[str]:
        both = zip(found["upright", method], found["upright", "SIFT"], strict=True)
        return ratios((ours[step], sift[step]) for ours, sift in both if step in ours)

    steps = dict.fromkeys(step for scene in found["upright", "ours"] for step in scene)
    errors = [["our error over SIFT's", "scenes", "rotation", "translation"]]
    errors += [[step, *row(step)] for step in steps]
    errors.append(
        ["`invariant`, unknown cameras, adjusted", *row("unknown cameras, adjusted", "invariant")]
    )
    counts = [
        ["images in a right model", "of", "SIFT", "ours", "`--find-rotations`", "`invariant`"]
    ]
    for kind, scenes in folders.items():
        models = ([x["known cameras, adjusted"] for x in found.get((kind, m), ())] for m in FLAGS)
        total = sum(len(scene.cameras) for scene in scenes)
        counts.append([kind, str(total), *(registered(each) if each else "" for each in models)])
    write_tables("results", models=markdown_table(errors), folders=markdown_table(counts))


if __name__ == "__main__":
    given = data_parser(__doc__).parse_args()
    main(given.data, given.work / "models")
