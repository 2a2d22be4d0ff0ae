"""Copy a named tuple or a dataclass with changes, in a way that `torch.compile` can trace."""

from typing import TypeVar

Record = TypeVar("Record")


def replace(record: Record, **changes: object) -> Record:
    """As `_replace` and `dataclasses.replace`, neither of which torch 2.6 traces."""
    names = type(record).__match_args__  # type: ignore[attr-defined]
    fields = {name: getattr(record, name) for name in names}
    fields.update(changes)
    return type(record)(**fields)
