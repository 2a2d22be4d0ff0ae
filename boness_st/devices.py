"""Choose a device, and look after its memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

Device = str | torch.device | None


def choose_device(device: Device) -> torch.device:
    """The device asked for, if this machine has it. None is CUDA, else MPS, else the CPU."""
    has: dict[str, Callable[[], bool]] = {
        "cuda": torch.cuda.is_available,
        "mps": torch.backends.mps.is_available,
    }
    if device is None:
        return torch.device(next((kind for kind, found in has.items() if found()), "cpu"))
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise ValueError(
            f"device must be like 'cpu', 'cuda:0' or 'mps', not {device!r}; weights go in weights="
        ) from None
    absent = chosen.type in has and not has[chosen.type]()
    if absent or (chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count()):
        raise ValueError(f"torch finds no device {chosen} here: pass 'cpu', or None for the best")
    return chosen


def argmax_of_rows(table: torch.Tensor) -> torch.Tensor:
    """`table.argmax(1)`. NumPy's is vectorised, and torch's on a CPU is not."""
    if table.is_cpu and not torch.compiler.is_compiling():
        return torch.from_numpy(table.numpy().argmax(1))
    return table.argmax(1)


def keep_freed_memory() -> None:
    """Let glibc reuse a detection's buffers, instead of paging them in anew at every call.

    It keeps up to twice the largest block that was ever freed, counting blocks under 32 MiB. This
    one is never touched, so it costs nothing, and it has no effect with other allocators.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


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
