"""`--neighbours`: each image's most similar ones, a block of images at a time."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor

from .._support.processes import Processes
from .._support.progress import progress_bar
from ..checkpoints.tensors import read_tensors, write_tensors
from ..matching.shortlist import Shortlist, signature, similarity_table, unordered
from .matcher import Matcher
from .pairs import NamePair

BLOCK = 128
"""Two blocks of this many signatures are in memory at a time."""


def neighbour_pairs(
    matcher: Matcher,
    names: Sequence[str],
    map_names: Sequence[str] | None,
    count: int,
    folder: Path,
    processes: Processes,
) -> list[NamePair]:
    """Each image with its `count` most similar ones: among the others, or in the map.

    The processes share the blocks, and keep each one's similarities in `folder` until the run ends.
    """
    sides, within = (names, map_names or names), map_names is None
    starts = [range(0, len(side), BLOCK) for side in sides]
    blocks = [(i, j) for i in starts[0] for j in starts[1] if j <= i or not within]

    @lru_cache(2)
    def signatures(side: int, start: int) -> list[Tensor]:
        views = (
            matcher.view(side * (not within), name)[0]
            for name in sides[side][start : start + BLOCK]
        )
        return [signature(view.described) for view in views]

    def path(i: int, j: int) -> Path:
        images = [matcher.digests[n] for n in (*sides[0][i : i + BLOCK], *sides[1][j : j + BLOCK])]
        key = f"{within and i == j} {len(sides[0][i : i + BLOCK])} {matcher.settings} {images}"
        return folder / "shortlist" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.safetensors"

    share = [b for b in blocks[processes.number :: processes.count] if not path(*b).exists()]
    for i, j in progress_bar(
        share, "shortlist", unit="block", show=processes.number == 0 and bool(share)
    ):
        table = similarity_table(signatures(0, i), None if within and i == j else signatures(1, j))
        write_tensors(path(i, j), {"table": torch.from_numpy(table)}, {})
    processes.wait()

    shortlist = Shortlist(len(names), min(count, len(sides[1])))
    for i, j in blocks:
        table = read_tensors(path(i, j))[0]["table"].numpy()
        shortlist.add(table, i, j)
        if within and i != j:
            shortlist.add(table.T, j, i)
    pairs = unordered(shortlist.pairs()) if within else shortlist.pairs()
    return [(names[i], sides[1][j]) for i, j in pairs]
