"""Image retrieval: VLAD chooses candidates, and preemptive matching ranks them.

What is computed for a block of images goes to a file. So memory stays bounded, processes share the
work, and a killed run goes on where it was.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Generic, TypeVar

import torch
import torch.nn.functional as F
from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor

from .._support import ops
from .._support.processes import Processes
from ..checkpoints.tensors import write_tensors

Image = TypeVar("Image")

WORDS = 256
KEYPOINTS = 1024
"""A VLAD vector sums this many descriptors of an image, by their nearest visual word."""
TRAINING_IMAGES = 64
ITERATIONS = 10
MIN_CANDIDATES = 80
CANDIDATES_PER_RESULT = 4
"""Ranking the candidates takes most of the time."""
BLOCK = 256

SIGNATURE = 384
"""Preemptive matching compares this many of each image's best keypoints."""
MIN_COSINE = 0.72
"""Two images' similarity is the sum of what their mutual matches' cosines exceed this by."""
CHUNK = 8


def vlad(descriptors: Tensor, words: Tensor) -> Tensor:
    """The VLAD vector of (N, D) descriptors: unit residuals, summed and normalised by word."""
    unit = F.normalize(descriptors[:KEYPOINTS].float().cpu())
    nearest = _nearest_words(unit, words)
    sums = torch.zeros_like(words).index_add_(0, nearest, F.normalize(unit - words[nearest]))
    return F.normalize(F.normalize(sums).flatten(), dim=0)


def visual_words(images: Sequence[Tensor]) -> Tensor:
    """(WORDS, D), by k-means on these images' descriptors."""
    unit = F.normalize(torch.cat([x[:KEYPOINTS].float().cpu() for x in images]))
    words = F.pad(unit[:: len(unit) // WORDS + 1], (0, 0, 0, WORDS))[:WORDS]
    for _ in range(ITERATIONS):
        nearest = _nearest_words(unit, words)
        counts = torch.bincount(nearest, minlength=WORDS)[:, None]
        sums = torch.zeros_like(words).index_add_(0, nearest, unit)
        words = torch.where(counts > 0, sums / counts, words)
    return words


def _nearest_words(descriptors: Tensor, words: Tensor) -> Tensor:
    return ops.argmax(ops.linear(descriptors, words, -words.square().sum(1) / 2))


@dataclass(frozen=True)
class Retrieval(Generic[Image]):
    """Finds the images of a database that are most similar to each query."""

    database: Sequence[Image]
    describe: Callable[[Image], Tensor]  # to (N, D) descriptors, best first
    folder: Path  # for this database and these queries alone
    processes: Processes

    def search(self, queries: Sequence[Image], count: int) -> tuple[Tensor, Tensor]:
        """(Q, count) similarities, best first, and the images' places in the database."""
        count = min(count, len(self.database))
        self._fill("vocabulary", range(1), lambda _: self._train())
        self._fill("index", _starts(self.database), lambda i: self._encode(self.database, i))
        self._fill("results", _starts(queries), lambda i: self._rank(queries, i, count))
        scores, places = (
            torch.cat([self._read("results", start, key) for start in _starts(queries)])
            for key in ("scores", "places")
        )
        return scores, places

    def _path(self, kind: str, start: int) -> Path:
        return self.folder / f"{kind}-{start}.safetensors"

    def _read(self, kind: str, start: int, key: str) -> Tensor:
        with safe_open(self._path(kind, start), "pt") as file:
            return file.get_tensor(key)

    def _fill(self, kind: str, starts: range, make: Callable[[int], dict[str, Tensor]]) -> None:
        files = {self._path(kind, start): start for start in starts}
        self.processes.write_missing(kind, files, lambda i, to: write_tensors(to, make(i), {}))

    def _train(self) -> dict[str, Tensor]:
        some = self.database[:: len(self.database) // TRAINING_IMAGES + 1]
        images = [self.describe(image)[:KEYPOINTS] for image in some]
        words = visual_words(images)
        return {"words": words, "mean": torch.stack([vlad(x, words) for x in images]).mean(0)}

    def _encode(self, images: Sequence[Image], start: int) -> dict[str, Tensor]:
        words, mean = (self._read("vocabulary", 0, key) for key in ("words", "mean"))
        both = [
            (F.normalize(vlad(x, words) - mean, dim=0).half(), signature(x).half().cpu())
            for x in map(self.describe, images[start : start + BLOCK])
        ]
        vectors, signatures = map(torch.stack, zip(*both, strict=True))
        return {"vectors": vectors, "signatures": signatures}

    def _rank(self, queries: Sequence[Image], start: int, count: int) -> dict[str, Tensor]:
        if queries is self.database:
            block = load_file(self._path("index", start))
        else:
            block = self._encode(queries, start)
        blocks = _starts(self.database)
        vectors, device = block["vectors"].float(), self.processes.device
        index = (self._read("index", start, "vectors").float() for start in blocks)
        coarse = torch.cat([ops.linear(vectors, part, None) for part in index], 1)
        candidates = min(max(MIN_CANDIDATES, CANDIDATES_PER_RESULT * count), len(self.database))
        places = coarse.topk(candidates).indices.sort().values
        scores = coarse.new_zeros(places.shape)
        for row, query in enumerate(block["signatures"].to(device)):
            others = self._signatures(places[row].tolist()).to(device)
            scores[row] = similarities(query.float(), others.float()).cpu()
        best = scores.sort(descending=True, stable=True).indices[:, :count]
        return {"scores": scores.gather(1, best), "places": places.gather(1, best)}

    def _signatures(self, places: list[int]) -> Tensor:
        """The signatures of the database's images at these sorted places."""
        parts = []
        for block, some in groupby(places, lambda place: place // BLOCK):
            with safe_open(self._path("index", block * BLOCK), "pt") as file:
                stored = file.get_slice("signatures")
                parts += [stored[place % BLOCK : place % BLOCK + 1] for place in some]
        return torch.cat(parts)


def _starts(images: Sequence[object]) -> range:
    return range(0, len(images), BLOCK)


def signature(descriptors: Tensor) -> Tensor:
    """(SIGNATURE, D), of (N, D) descriptors that are sorted best first."""
    best = F.normalize(descriptors[:SIGNATURE].float())
    return F.pad(best, (0, 0, 0, SIGNATURE - len(best)))


def similarities(query: Tensor, others: Tensor) -> Tensor:
    """The similarity of one signature to each in a stack."""
    parts = [query.new_zeros(0)]
    for some in others.split(CHUNK) if len(others) else ():
        cosines = ops.linear(some.flatten(0, 1), query, None).reshape(-1, SIGNATURE, SIGNATURE)
        nearest = ops.argmax(cosines.flatten(0, 1)).view(-1, SIGNATURE)
        best = cosines.gather(2, nearest[..., None])[..., 0]
        mutual = best >= cosines.amax(1).gather(1, nearest)
        parts.append(((best - MIN_COSINE).relu() * mutual).sum(1))
    return torch.cat(parts)
