"""The driver of a resumable run, for detection and for matching."""

import errno
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import torch

from .._support.atomic import clear_drafts
from .._support.lock import locked
from .._support.processes import Processes
from .journal import Journal, check_settings

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    do: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[tuple[Item, "Future[Result]"]]:
    """Each item in turn with its work, which began a few items earlier."""
    pending: deque[tuple[Item, Future[Result]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append((item, pool.submit(do, item)))
            if len(pending) > threads:
                yield pending.popleft()
        yield from pending


@contextmanager
def exclusive(output: Path, processes: Processes) -> Iterator[None]:
    """Keep other runs off an output. The first process holds the lock for all."""
    if output.is_dir():
        raise IsADirectoryError(f"{output} is a folder; name a file to write")
    with ExitStack() as stack:
        refusal = None
        if processes.number == 0:
            try:
                stack.enter_context(locked(output))
                clear_drafts(output)
            except OSError as error:
                refusal = error
        if processes.sum(torch.tensor(int(refusal is not None))):
            raise refusal or OSError(errno.EBUSY, f"the first process cannot lock {output}")
        yield


@dataclass(frozen=True)
class Run:
    """Work goes to the journal an item at a time, and from there to the output in one step."""

    journal: Journal
    processes: Processes

    @classmethod
    def resume(cls, journal: Journal, processes: Processes, *, overwrite: bool) -> "Run":
        """Take over a killed run's journal. Without `overwrite`, it must have the same settings."""
        for entry in () if overwrite else journal.entries():
            check_settings(journal.folder, entry.settings, journal.settings)
        return cls(journal, processes)

    def work(
        self,
        do: Callable[[Iterator[Item]], Iterable[dict[str, int]]],
        items: Iterable[Item],
        counted: Sequence[str],
        title: str,
        unit: str,
        total: int = 0,
    ) -> Counter[str]:
        """Give this process's share of the items to `do`, and sum the counts that it yields."""
        self.processes.wait()  # no process may write while another still looks
        counts = Counter[str]()
        for more in do(self.processes.share(items, title, unit, total)):
            counts.update(more)
        totals = self.processes.sum(torch.tensor([counts[name] for name in counted]))
        return Counter(dict(zip(counted, totals.tolist(), strict=True)))

    def publish(self, write: Callable[[], Iterable[str]]) -> None:
        """The first process calls `write`, and drops the entries that it names as written."""
        if self.processes.number == 0:
            self.journal.drop(write())
