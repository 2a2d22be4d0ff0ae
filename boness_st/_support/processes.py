"""This process's place among those that `torchrun` started."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from operator import length_hint
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .devices import Device, choose_device
from .messages import progress_bar, say

Item = TypeVar("Item")


@dataclass(frozen=True)
class Processes:
    """One of `count` processes, and its device."""

    number: int  # what torchrun calls its rank
    count: int
    device: torch.device

    def sum(self, values: Tensor) -> Tensor:
        """Add `values` up over all processes. Each must call it, so it also makes them wait."""
        if self.count > 1:
            values = values.to(self.device if dist.get_backend() == "nccl" else "cpu", copy=True)
            dist.all_reduce(values)
        return values

    def share(self, items: Iterable[Item], title: str, unit: str, total: int = 0) -> Iterator[Item]:
        """This process's items. The first process shows progress; `total` counts all items."""
        total = total or length_hint(items)
        mine = islice(items, self.number, None, self.count)
        count = len(range(self.number, total, self.count))
        show = self.number == 0 and total > 1
        return iter(progress_bar(mine, title, total=count, unit=unit, show=show))

    def write_missing(
        self, title: str, files: Mapping[Path, Item], write: Callable[..., Any]
    ) -> None:
        """Share the work of writing the files of a cache that are missing, each from its item."""
        missing = [x for x in islice(files, self.number, None, self.count) if not x.exists()]
        for file in progress_bar(missing, title, show=self.number == 0 and len(missing) > 1):
            write(files[file], file)
        self.wait()

    def say(self, text: str) -> None:
        """Print once for all processes, above any progress bar."""
        if self.number == 0:
            say(text)

    def wait(self) -> None:
        """Return once every process has come this far."""
        self.sum(torch.zeros(1, device="cpu")).item()


@contextmanager
def joined_processes(device: Device) -> Iterator[Processes]:
    """Join `torchrun`'s process group, if there is one. Each process takes its own GPU."""
    chosen = choose_device(device)
    count = int(os.environ.get("WORLD_SIZE", "1"))
    if count == 1:
        yield Processes(0, 1, chosen)
        return
    if chosen.type == "cuda" and chosen.index is not None:
        if int(os.environ.get("LOCAL_WORLD_SIZE", count)) > 1:
            raise ValueError(
                f"all processes would share {chosen}: give the device cuda, and choose the GPUs "
                "with CUDA_VISIBLE_DEVICES"
            )
    elif chosen.type == "cuda":
        chosen = choose_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    ours = not dist.is_initialized()
    if ours:
        # The others wait while one validates, or finishes a larger share of the images.
        has_nccl = chosen.type == "cuda" and dist.is_nccl_available()  # Windows has none
        dist.init_process_group("nccl" if has_nccl else "gloo", timeout=timedelta(hours=6))
    try:
        yield Processes(dist.get_rank(), count, chosen)
        dist.barrier()  # no process goes on before the first has written the output
    finally:
        if ours:
            time.sleep(0.2)  # torch 2.6 deadlocks if gloo's threads are still freeing a sum
            dist.destroy_process_group()
