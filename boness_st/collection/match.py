"""Match the images of a feature file, into hloc's matches or a COLMAP database."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations
from pathlib import Path

import torch
from tqdm import tqdm

from .._support.atomic import atomic_path
from .._support.devices import Device, choose_device
from ..interop import colmap, hloc
from ..matching import MatchOptions, mutual_matches
from ..matching.matches import RATIO
from .formats import FeatureFile, open_features


def match_collection(
    features: str | Path,
    output: str | Path,
    *,
    pairs: str | Path | None = None,
    images: str | Path | None = None,
    ratio: float = RATIO,
    camera_mode: colmap.CameraMode = "auto",
    overwrite: bool = False,
    device: Device = None,
) -> int:
    """Match the pairs of a list, or all pairs, and return how many there were.

    Args:
        output: `.h5` for hloc; `.db` for COLMAP, which also needs the folder `images`.
    """
    target, ratio = Path(output), MatchOptions(ratio=ratio).ratio
    for_colmap = target.suffix.lower() == ".db"
    if not for_colmap and target.suffix.lower() not in (".h5", ".hdf5"):
        raise ValueError(
            f"the output must end with .h5 for hloc or .db for COLMAP, unlike {target}"
        )
    if for_colmap and images is None:
        raise ValueError("COLMAP reads the cameras from the images: give their folder as --images")
    with open_features(features) as file:
        if target.exists() and target.samefile(features):
            raise ValueError(
                f"the matches would replace the features in {target}: name another output"
            )
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists: choose another output, or pass --overwrite")
        names = sorted(file.sources)
        chosen = (
            hloc.read_name_pairs(Path(pairs), file.sources)
            if pairs
            else list(combinations(names, 2))
        )
        if not chosen:
            raise ValueError(f"there is no pair of images in {pairs or features}")
        if "descriptors" not in file.read(names[0]):
            raise ValueError(f"{features} has no descriptors: detect with --descriptor")
        matches = _matches(file, chosen, ratio, choose_device(device))
        with atomic_path(target) as draft:
            if for_colmap and images is not None:
                colmap.write_database(draft, Path(images), names, file.read, matches, camera_mode)
            else:
                hloc.write_matches(draft, matches)
    return len(chosen)


def _matches(
    file: FeatureFile, pairs: Sequence[tuple[str, str]], ratio: float, device: torch.device
) -> Iterator[hloc.PairMatches]:
    @lru_cache(64)
    def descriptors(name: str) -> torch.Tensor:
        return torch.tensor(file.read(name)["descriptors"], device=device)

    for first, second in tqdm(pairs, unit="pair"):
        found = mutual_matches(descriptors(first), descriptors(second), ratio)
        indices, similarities = found.indices.cpu().numpy(), found.similarities.cpu().numpy()
        yield hloc.PairMatches(first, second, len(descriptors(first)), indices, similarities)
