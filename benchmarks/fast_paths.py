"""Print how much longer a call takes without each fast path. Run it on an idle machine."""

import inspect
import sys
from functools import partial
from unittest import mock

import torch
from timing import Job, photograph, time_ratio

from boness_st import BoNeSSST, Extractor, data, match
from boness_st._support import ops
from boness_st.evaluate.report import markdown_table
from common import CPU

FUNCTIONS = inspect.getmembers(ops, inspect.isfunction)
FAST_PATHS = [name for name, function in FUNCTIONS if "on_host" in function.__code__.co_names]


def without(name: str, job: Job) -> None:
    def on_host(tensor: torch.Tensor) -> bool:
        return sys._getframe(1).f_code.co_name != name

    with mock.patch.object(ops, "on_host", on_host):
        job()


def slowdowns(job: Job) -> list[str]:
    return [f"{time_ratio(partial(without, name, job), job, 2) - 1:+.0%}" for name in FAST_PATHS]


def main() -> None:
    left, right = (photograph(640, 480, path) for path in (data.LEFT, data.RIGHT))
    detector, extractor = BoNeSSST(CPU), Extractor("compact", device=CPU, weights="refined")
    jobs = {
        "detect, refined": partial(extractor.detector.detect, left),
        "detect, max_size": partial(detector.detect, photograph(1600, 1200), max_size=640),
        "extract": partial(extractor.extract, left),
        "match on features": partial(match, extractor.extract(left), extractor.extract(right)),
    }
    rows = [["call", "threads", *FAST_PATHS]]
    for threads in (1, 2):
        torch.set_num_threads(threads)
        rows += [[name, str(threads), *slowdowns(job)] for name, job in jobs.items()]
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
