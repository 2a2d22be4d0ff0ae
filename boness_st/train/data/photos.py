"""The photographs of a run: find them, skip the unusable, and split off a validation set."""

import re
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from pathlib import Path

import torch

from ..._support.messages import argument, say
from ..._support.processes import Processes
from ..._support.textfile import exists_below, find_file, read_lines
from ...detect.method.corners import RADIUS, inner_response
from ...detect.options import Options
from ...image import ImageOptions, Raster, load_image
from ...image.folders import SUFFIXES, VIDEO_SUFFIXES, no_images, walk_images
from ...image.raster import to_gray

VALIDATION_SHARE = 0.05
MAX_VALIDATION = 64
STRIPE = 64


def find_photos(sources: Sequence[Path]) -> list[Path]:
    """The images of folders, of lists with a path a line, or named one by one."""
    photos: list[Path] = []
    for source in sources:
        if source.is_dir():
            found = list(walk_images(source))
            # MegaDepth keeps pictures of its depth maps beside <scene>/dense<N>/imgs.
            megadepth = [path for path in found if path.parent.match("dense*/imgs")]
            photos += megadepth or found
        elif not source.exists():
            raise FileNotFoundError(f"there is no folder or list of photographs at {source}")
        elif source.suffix.lower() in SUFFIXES | VIDEO_SUFFIXES:
            photos.append(source)
        else:
            lines = read_lines(source, exists_below(source.parent))
            photos += (find_file(source.parent, line.strip('"')) for _, line in lines)
    if not photos:
        raise no_images(sources)
    return list(dict.fromkeys(photos))


def usable_photos(
    photos: Sequence[Path], crop: int, options: ImageOptions, processes: Processes
) -> list[Path]:
    """The photographs that decode, have a corner, and fill half a crop. Others are reported.

    Each process decodes its share, and then they pool what they found.
    """

    def fault(path: Path) -> str | None:
        try:
            raster = load_image(path, options)
        except (OSError, ValueError, ImportError) as error:
            return str(error)
        if 2 * min(raster.size) < crop:  # mirroring fills the rest of a crop
            return "{}x{} is too small for crops of {} px".format(*raster.size, crop)
        return None if _has_corner(raster) else "it is blank, or has no corner"

    unusable = torch.zeros(len(photos))
    share = range(processes.number, len(photos), processes.count)
    with ThreadPoolExecutor(4) as pool:
        for index, problem in zip(share, pool.map(fault, (photos[i] for i in share)), strict=True):
            if problem:
                say(f"skipped {photos[index]}: {problem}")
                unusable[index] = 1
    usable = list(compress(photos, (processes.sum(unusable) == 0).tolist()))
    if not usable:
        raise ValueError(
            f"none of the {len(photos)} images is usable: small ones need a smaller "
            f"{argument('crop')}"
        )
    return usable


def _has_corner(raster: Raster) -> bool:
    """Search a stripe of rows at a time. In most photographs, the first has a corner."""
    for top in range(0, raster.size[1], STRIPE):
        gray = to_gray(raster.window(slice(top, top + STRIPE + 2 * RADIUS)))
        if min(gray.shape) > 2 * RADIUS and inner_response(gray).max() > Options.min_response:
            return True
    return False


def split_photos(photos: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """The training set and the validation set. A single photograph has to serve as both.

    Files named alike but for a final number, such as tower_01 and tower_02, stay on one side.
    Where that leaves few groups, as with a video's frames, the last files validate.
    """
    groups: dict[str, list[Path]] = {}
    for path in photos:
        place = re.sub(r"(?<=\D)[_-]\d+$", "", path.stem)
        groups.setdefault(f"{path.parent.name}/{place}", []).append(path)
    wanted = min(MAX_VALIDATION, max(1, round(len(photos) * VALIDATION_SHARE)))
    held: list[Path] = []
    for name in sorted(groups, key=lambda name: zlib.crc32(name.encode(errors="replace"))):
        if len(held) + len(groups[name]) <= wanted:
            held += groups[name]
    held = held if 2 * len(held) >= wanted else list(photos[-wanted:])
    excluded = set(held)
    return [path for path in photos if path not in excluded] or held, held
