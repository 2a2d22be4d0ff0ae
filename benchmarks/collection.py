"""Write docs/collection-results.md: models and localisation beside SIFT's, and `--neighbours`."""

from collections.abc import Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from neighbours import neighbours_table
from reconstruction import (
    DEFAULTS,
    MAX_IMAGES,
    Errors,
    fill_database,
    later_scenes,
    localisation_errors,
    model_errors,
    read_scenes,
    registered,
    through_a_lens,
)

from boness_st.evaluate.report import markdown_table
from common import data_parser, write_page

STRECHA = "entry-P10", "fountain-P11", "castle-P19", "castle-P30"
RIVALS = "ours", "SIFT"
Models = dict[tuple[str, str, bool], tuple[Errors, Errors]]
"""By scene, method, and whether the cameras are known: before and after the last step."""


def cell(errors: Errors, *, pixels: bool = False) -> str:
    if not errors.images:
        return "no model"
    angles = "{}: {:.3f} / {:.3f}".format(errors.images, *errors.medians())
    return f"{angles}, {errors.reprojection:.2f} px" if pixels else angles


def ratios(rivals: Iterable[tuple[Errors, Errors]], *, shared: bool = True) -> list[str]:
    """Ours over SIFT's: the geometric means, with the factor of their standard errors."""
    logs = np.log(
        [
            ours.medians(sift.pairs) / sift.medians(ours.pairs)
            if shared
            else ours.medians() / sift.medians()
            for ours, sift in rivals
        ]
    )
    logs = logs[np.isfinite(logs).all(1)]
    means, errors = np.exp(logs.mean(0)), np.exp(logs.std(0, ddof=1) / np.sqrt(len(logs)))
    return [str(len(logs)), *(f"{m:.2f} ×÷ {e:.2f}" for m, e in zip(means, errors, strict=True))]


def summary(
    models: Models, names: list[str], later: list[str], located: dict[tuple[str, str], Errors]
) -> str:
    def row(
        scenes: Iterable[str], known: bool, step: int, ours: str = "ours", *, shared: bool = True
    ) -> list[str]:
        rivals = ((models[s, ours, known][step], models[s, "SIFT", known][step]) for s in scenes)
        return ratios(rivals, shared=shared)

    rows = {
        "the mapper, known cameras": row(names, True, 0),
        "the same, each over all its own pairs": row(names, True, 0, shared=False),
        "the mapper, known cameras, later images": row(later, True, 0),
        "the mapper, unknown cameras": row(names, False, 0),
        "the mapper, an unknown lens": row([f"{s}-lens" for s in STRECHA[:3]], False, 0),
        "the mapper, known cameras, Strecha": row(STRECHA, True, 0),
        "the same without the pixels": row(STRECHA, True, 0, "ours, no pixels"),
        "the last step, known cameras": row(names, True, 1),
        "the last step, unknown cameras": row(names, False, 1),
        "localised": ratios(
            (located[s, "ours"], located[s, "SIFT"]) for s, m in located if m == "ours"
        ),
    }
    header = ["ours over SIFT's", "scenes", "rotation", "translation"]
    return markdown_table([header, *([name, *cells] for name, cells in rows.items())])


def each_scene(models: Models, names: list[str], known: bool) -> str:
    steps = list(product(enumerate(["mapper", "last step"]), RIVALS))
    rows = [
        [name, *(cell(models[name, m, known][i], pixels=True) for (i, _), m in steps)]
        for name in names
    ]
    return markdown_table([["scene", *(f"{step}, {m}" for (_, step), m in steps)], *rows])


def model_tables(pool: Executor, data: Path, work: Path) -> dict[str, str]:
    scenes, later = read_scenes(data, work), later_scenes(data, work)
    names = list(scenes)
    lenses = {f"{name}-lens": through_a_lens(scenes[name]) for name in STRECHA[:3]}
    scenes |= lenses | later
    seconds = {(name, m): fill_database(scenes[name], m) for name, m in product(scenes, RIVALS)}
    for name in STRECHA:
        fill_database(scenes[name], "ours, no pixels")
    jobs = [*product(names, RIVALS, [True, False]), *product(lenses, RIVALS, [False])]
    jobs += [*product(STRECHA, ["ours, no pixels"], [True]), *product(later, RIVALS, [True])]
    mapping = {job: pool.submit(model_errors, scenes[job[0]], *job[1:]) for job in jobs}
    held_back = [*STRECHA, "sceaux", "fern"]
    locating = {
        job: pool.submit(localisation_errors, scenes[job[0]], job[1])
        for job in product(held_back, RIVALS)
    }
    models, located = ({k: v.result() for k, v in d.items()} for d in (mapping, locating))
    ours, sift = (sum(seconds[name, m] for name in names) for m in RIVALS)
    slowest = max(names, key=lambda name: seconds[name, "ours"] / seconds[name, "SIFT"])
    rows = [[name, *(cell(located[name, m]) for m in RIVALS)] for name in held_back]
    return {
        "summary": summary(models, names, list(later), located),
        "time": f"{ours / sift:.2f} of SIFT's time ({ours:.0f} s against {sift:.0f}), and at "
        f"most {seconds[slowest, 'ours'] / seconds[slowest, 'SIFT']:.2f}, on `{slowest}`",
        "known": each_scene(models, [*names, *later], True),
        "unknown": each_scene(models, [*names, *lenses], False),
        "located": markdown_table([["scene", *RIVALS], *rows]),
    }


def whole_sets(pool: Executor, data: Path, work: Path) -> str:
    internet = "--cameras=per_image", "--top-k=1024", "--neighbours=20"
    runs = {
        data / "pairs/imcpt/reichstag": internet,
        data / "pairs/imcpt/colosseum_exterior": internet,
        data / "faults/drone": ("--find-rotations",),
    }
    counts = pool.map(registered, runs, [work / images.name for images in runs], runs.values())
    rows = [
        [x.name, f"`{' '.join(runs[x])}`", count] for x, count in zip(runs, counts, strict=True)
    ]
    return markdown_table([["images", "flags", "registered"], *rows])


if __name__ == "__main__":
    given = data_parser(__doc__).parse_args()
    with ProcessPoolExecutor(None, get_context("spawn"), torch.set_num_threads, (1,)) as processes:
        parts = model_tables(processes, given.data, given.work / "models")
        parts["whole"] = whole_sets(processes, given.data, given.work / "whole")
    parts["neighbours"] = neighbours_table(given.data, given.work / "neighbours")
    write_page("collection-results", images=MAX_IMAGES, top_k=f"{DEFAULTS.top_k:,}", **parts)
