"""Choose a device, and look after its memory."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice

import torch
from torch import Tensor

from .messages import argument

Device = str | torch.device | None

if hasattr(os, "register_at_fork"):
    # OpenMP's threads do not survive a fork, and torch would wait for them for ever.
    # DataLoader does the same for its workers.
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def choose_device(device: Device) -> torch.device:
    """The device asked for, if this machine has it. None is CUDA, else MPS, else the CPU."""
    if device is None:
        return torch.device(next(filter(_works, ("cuda", "mps")), "cpu"))
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise ValueError(
            f"device must be like 'cpu', 'cuda:0' or 'mps', not {device!r}; weights go in "
            f"{argument('weights')}"
        ) from None
    if chosen.type in ("cuda", "mps") and not _works(chosen):
        raise ValueError(
            f"torch finds no working device {chosen} here: pass 'cpu', or None for the best"
        )
    return chosen


def _works(device: str | torch.device) -> bool:
    """Whether a kernel runs there. Virtual Macs report MPS, and a card may be too old for torch."""
    device = torch.device(device)
    if device.type == "cuda":
        exists = torch.cuda.is_available() and (device.index or 0) < torch.cuda.device_count()
    else:
        exists = torch.backends.mps.is_available()
    try:
        return exists and bool(torch.ones(1, device=device).item())
    except RuntimeError:
        return False


def autocast(device: torch.device, precision: str = "float32") -> AbstractContextManager[object]:
    """Compute in `precision`, whatever autocast the caller has switched on."""
    # Before 2.13, torch cannot trace that question.
    if not torch.compiler.is_compiling() and not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    if precision == "float32":
        return torch.autocast(device.type, enabled=False)
    return torch.autocast(device.type, getattr(torch, precision))


def send(tensor: Tensor, device: torch.device | str) -> Tensor:
    """To a device. Only on CUDA is an asynchronous copy safe."""
    return tensor.to(device, non_blocking=torch.device(device).type == "cuda")


class Readback:
    """Numbers that the host needs from a device, fetched in one host synchronisation."""

    def __init__(self) -> None:
        self._asked: list[tuple[Tensor, Callable[..., object]]] = []

    def ask(self, numbers: Tensor, use: Callable[..., object]) -> None:
        """Have `use(*numbers)` called: at once if they are on the CPU, else by `wait`."""
        if numbers.is_cpu:
            use(*numbers.tolist())
        else:
            self._asked.append((numbers.float(), use))

    def wait(self) -> None:
        asked, self._asked = self._asked, []
        if asked:
            values = iter(torch.cat([part.to(asked[0][0].device) for part, _ in asked]).tolist())
            for part, use in asked:
                use(*islice(values, len(part)))


@contextmanager
def memory_remedy(remedy: str) -> Iterator[None]:
    """Add `remedy` to an out-of-memory error. Only CUDA's has a class of its own."""
    try:
        yield
    except RuntimeError as error:
        signs = ("out of memory", "can't allocate memory", "not enough memory")
        if isinstance(error, torch.OutOfMemoryError) or any(sign in str(error) for sign in signs):
            raise torch.OutOfMemoryError(f"the device ran out of memory: {remedy}") from error
        raise
