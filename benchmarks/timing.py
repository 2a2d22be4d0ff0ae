"""Time jobs against each other."""

import random
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from timeit import timeit

import numpy as np
from PIL import Image

from boness_st import data
from boness_st.evaluate.report import markdown_table

Job = Callable[[], object]
MIN_SECONDS = 0.15
MAX_SECONDS = 7
"""A job is repeated for the first of these in each round, until it has had the second in all."""


def photograph(width: int, height: int, path: Path = data.LEFT) -> np.ndarray:
    """A photograph of the demo, cropped or mirrored to a size, so its corners stay as dense."""
    pixels = np.asarray(Image.open(path))[:height, :width]
    more = (0, height - pixels.shape[0]), (0, width - pixels.shape[1]), (0, 0)
    return np.pad(pixels, more, mode="symmetric")


def milliseconds(jobs: dict[str, Job], rounds: int = 3) -> dict[str, float]:
    """Median times. The jobs alternate in random order, so that slow moments hit them alike."""
    for job in jobs.values():
        job()
    times: dict[str, list[float]] = {name: [] for name in jobs}
    order = random.Random(0)
    for _ in range(rounds):
        for name in order.sample(list(jobs), len(jobs)):
            end = time.perf_counter() + MIN_SECONDS
            while (start := time.perf_counter()) < end and sum(times[name]) < 1000 * MAX_SECONDS:
                jobs[name]()
                times[name].append(1000 * (time.perf_counter() - start))
    return {name: statistics.median(samples) for name, samples in times.items()}


def time_ratio(job: Job, reference: Job, seconds: float) -> float:
    """The median ratio of single calls in the order ABBA, which resolves a few per cent."""
    job(), reference()
    ratios, end = [], time.perf_counter() + seconds
    while time.perf_counter() < end:
        a, b, c, d = (timeit(call, number=1) for call in (job, reference, reference, job))
        ratios.append((a + d) / (b + c))
    return statistics.median(ratios)


def table(title: str, times: dict[str, float], unit: str) -> str:
    """Times, and each as a multiple of the row `unit`."""
    rows = [[name, f"{ms:.1f}", f"{ms / times[unit]:.2f}"] for name, ms in times.items()]
    return markdown_table([[title, "ms", "ratio"], *rows])
