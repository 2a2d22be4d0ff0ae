"""Find the images in folders, by their suffixes."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from .errors import VIDEO

SUFFIXES = frozenset(
    ".jpg .jpeg .jpe .jfif .png .tif .tiff .webp .bmp .gif .pbm .pgm .ppm .pnm .pfm .avif "
    ".heic .heif .hif .jp2 .j2k .jpx .btf".split()
)
RAW_SUFFIXES = frozenset(
    ".dng .nef .nrw .cr2 .cr3 .crw .arw .sr2 .srf .orf .rw2 .raf .pef .srw .3fr .iiq .x3f .mrw "
    ".erf .kdc .dcr .mos .mef .rwl .gpr".split()
)
VIDEO_SUFFIXES = frozenset(".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .mts .m2ts .wmv .flv".split())


def walk_images(folder: Path) -> Iterator[Path]:
    """Files with an image's suffix, in order, in all sub-folders. Hidden ones are passed over.

    So is a raw file that has been developed beside it. Any other is listed, to be refused by name.
    """
    seen = set()
    for parent, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        real = os.path.realpath(parent)
        if real in seen:  # a link back to where we have been
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths = [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
        developed = {path.stem for path in paths if path.suffix.lower() in SUFFIXES}
        for path in paths:
            if path.suffix.lower() in (SUFFIXES if path.stem in developed else RAW_SUFFIXES):
                yield path


def no_images(sources: Sequence[Path]) -> ValueError:
    """The error for folders without an image. It names a video that one of them holds."""
    files = (file for source in sources if source.is_dir() for file in source.rglob("*"))
    video = next((file for file in files if file.suffix.lower() in VIDEO_SUFFIXES), None)
    hint = f". As for {video.name}, {VIDEO}" if video else ""
    return ValueError(f"there are no images in {', '.join(map(str, sources))}{hint}")


def _raise(error: OSError) -> None:
    raise error
