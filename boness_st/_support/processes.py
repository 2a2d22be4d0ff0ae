"""This process's place among those that `torchrun` started."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm import tqdm

from .devices import Device, choose_device


@dataclass(frozen=True)
class Processes:
    """One of `count` processes, and its device."""

    number: int  # what torchrun calls its rank
    count: int
    device: torch.device

    def sum(self, values: Tensor) -> Tensor:
        """Add `values` up over all processes. Each must call it, so it also makes them wait."""
        if self.count > 1:
            values = values.to(self.device, copy=True)
            dist.all_reduce(values)
        return values

    def say(self, text: str) -> None:
        """Print once for all processes, above any progress bar."""
        if self.number == 0:
            tqdm.write(text, sys.stderr)

    def wait(self) -> None:
        """Return once every process has come this far."""
        self.sum(torch.zeros(1)).item()


@contextmanager
def joined_processes(device: Device) -> Iterator[Processes]:
    """Join `torchrun`'s process group, if there is one. Each process takes its own GPU."""
    chosen = choose_device(device)
    count = int(os.environ.get("WORLD_SIZE", "1"))
    if count == 1:
        yield Processes(0, 1, chosen)
        return
    if chosen.type == "cuda" and chosen.index is None:
        chosen = choose_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
        torch.cuda.set_device(chosen)
    ours = not dist.is_initialized()
    if ours:
        # The others wait while one validates, or finishes a larger share of the images.
        has_nccl = chosen.type == "cuda" and dist.is_nccl_available()  # Windows has none
        dist.init_process_group("nccl" if has_nccl else "gloo", timeout=timedelta(hours=6))
    try:
        yield Processes(dist.get_rank(), count, chosen)
    finally:
        if ours:
            dist.destroy_process_group()
