"""Connected components, by union-find."""

from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)


class Groups(Generic[T]):
    def __init__(self, members: Iterable[T]) -> None:
        self.of: dict[T, list[T]] = {member: [member] for member in members}
        """Each member's group. Members of one group share one list."""

    def together(self, first: T, second: T) -> bool:
        return self.of[first] is self.of[second]

    def join(self, first: T, second: T) -> None:
        if not self.together(first, second):
            small, large = sorted((self.of[first], self.of[second]), key=len)
            large += small
            self.of |= dict.fromkeys(small, large)

    def largest_first(self) -> list[list[T]]:
        return sorted({id(group): group for group in self.of.values()}.values(), key=len)[::-1]
