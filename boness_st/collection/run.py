"""The driver of a resumable run, for detection and for matching."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import torch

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
        totals = self.processes.sum(torch.tensor([int(counts[name]) for name in counted]))
        return Counter(dict(zip(counted, totals.tolist(), strict=True)))

    def publish(self, write: Callable[[], Iterable[str]]) -> None:
        """The first process calls `write`, and drops the entries that it names as written."""
        if self.processes.number == 0:
            self.journal.drop(write())
