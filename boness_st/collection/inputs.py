"""The images of a run of detection: their masks, and which of them are done."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from .._support.files import file_signature
from .._support.messages import argument
from ..image import ImageOptions, Raster, load_image, load_mask
from ..image.raster import TO_UPRIGHT
from .settings import short

UNREADABLE = OSError, ValueError, ImportError
"""An image that raises one of these is named and skipped."""


@dataclass(frozen=True)
class Inputs:
    """Images by name."""

    paths: Mapping[str, Path]
    mask: Path | None  # a file for all, or a folder of COLMAP's masks
    options: ImageOptions
    done: Mapping[str, str]  # the sources of those that are in the output or its journal
    overwrite: bool

    def source(self, name: str) -> str:
        """The signatures of an image's file and of its mask's."""
        files = filter(None, (self.paths[name], self._mask_file(name)))
        return " ".join(map(file_signature, files))

    def load(self, name: str) -> tuple[str, Raster, Tensor | None] | None:
        """An image's source, its pixels and its mask; or None if it is done."""
        name.encode()  # a feature file cannot hold a name that is not Unicode
        source, stored = self.source(name), self.done.get(name)
        if stored in (source, short(source)):
            return None
        if stored is not None and not self.overwrite:
            if stored.split()[0] == source.split()[0]:
                raise ValueError(
                    "its mask has changed since it was detected; pass "
                    f"{argument('overwrite', True)}"
                )
            raise ValueError(
                f"the output has another image of this name; pass {argument('overwrite', True)} or "
                f"{argument('root')}"
            )
        raster = load_image(self.paths[name], self.options)
        return source, raster, self._mask(name, raster)

    def _mask_file(self, name: str) -> Path | None:
        if self.mask is None or not self.mask.is_dir():
            return self.mask
        # As COLMAP 4 looks for them.
        files = self.mask / f"{name}.png", (self.mask / name).with_suffix(".png")
        return next(filter(Path.exists, files), files[0])

    def _mask(self, name: str, raster: Raster) -> Tensor | None:
        """COLMAP's masks are in the stored pixel frame."""
        file = self._mask_file(name)
        if file is None or file == self.mask:
            return None if file is None else load_mask(file, raster.size, self.options)
        upright = TO_UPRIGHT[raster.exif_orientation if raster.upright else 1]
        options = replace(self.options, orientation="stored")
        stored = load_mask(file, upright.size(raster.size), options)
        return torch.from_numpy(upright.pixels(stored.numpy()).copy())
