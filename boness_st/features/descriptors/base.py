"""The interface of every descriptor, and reading dense maps at keypoints."""

from typing import Any, ClassVar, Generic, TypeVar, cast

import torch
from torch import Tensor, nn

from ..._support import ops
from ..._support.devices import send
from ...detect.detector import BoNeSSST
from ...detect.options import Options
from ...detect.request import TileDescriptor
from ...image import Raster
from ...networks import Network

Prepared = TypeVar("Prepared")

KEYPOINT_SIZE = 32 / 2 / 6
"""LightGlue's `scales` for a patch of 32 px: as for SIFT, a sixth of its radius."""
MAX_SIZE = 2048
"""DISK and ALIKED cannot be tiled, so they describe a larger image at this longer side."""


class Descriptor(nn.Module, Generic[Prepared]):
    """Describes keypoints in two steps, so that several detectors can share the first."""

    max_size: int | None = None
    """A larger image is described at this longer side."""

    keypoint_size: float | None = None
    """For a patch descriptor, the patch as OpenCV's `KeyPoint.size` gives it."""

    follows_frames = False
    """Whether it follows `levels` and `oriented`: in tiles, or by taking `frames` in `describe`."""

    defaults: ClassVar[dict[str, Any]] = {}
    """The options that it wants of the detector, unless told otherwise."""

    def train(self, mode: bool = True) -> "Descriptor[Prepared]":
        """Stay frozen: describing must neither move a batch norm's statistics nor use dropout."""
        return super().train(False)

    def prepare(self, raster: Raster) -> Prepared:
        """The part of the work that does not depend on the keypoints."""
        return cast(Prepared, raster)

    def describe(self, prepared: Prepared, keypoints: Tensor) -> Tensor:
        """(N, 2) keypoints to (N, D) descriptors of unit length."""
        raise NotImplementedError

    def share(self, detector: BoNeSSST) -> None:
        """Share networks with the detector, where that is of use."""

    def for_tiles(self, network: Network, options: Options) -> TileDescriptor | None:
        """The form that describes each tile as `network` detects in it, if that saves work."""
        return None

    def exported(self) -> TileDescriptor | None:
        """The form that goes into an ONNX graph."""
        raise ValueError("of the descriptors, only compact and invariant can be exported")


class NoDescriptor(Descriptor[Raster]):
    """Gives no numbers, so that a detector by itself can be an `Extractor` too."""

    follows_frames = True

    def describe(self, raster: Raster, keypoints: Tensor, frames: Tensor | None = None) -> Tensor:
        return keypoints[:, :0]

    def exported(self) -> None:
        return None


def square(side: int, like: Tensor) -> Tensor:
    """(side, side, 2): the (x, y) of a square's pixels, from (0, 0), in the type of `like`."""
    steps = torch.arange(side, device=like.device).to(like.dtype)
    return torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1)


def bilinear(maps: Tensor, positions: Tensor) -> Tensor:
    """Channels-last (1, C, H, W) at (M, 2) positions, clamped to the edge: (M, C)."""
    _, channels, height, width = maps.shape
    table = maps.permute(0, 2, 3, 1).reshape(-1, channels)
    x, y = positions[:, 0].clamp(0, width - 1), positions[:, 1].clamp(0, height - 1)
    first = y.long() * width + x.long()
    x, y = x - x.floor(), y - y.floor()
    # On the last row or column, the cells beyond have no weight.
    cells = torch.stack([first, first + 1, first + width, first + width + 1], 1)
    weights = torch.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], 1)
    return ops.blend_rows(table, cells.clamp_max_(len(table) - 1), weights)


def zoom_to(copy: Raster, image: Raster, device: torch.device) -> Tensor:
    """(2,) the factors in x and y by which a copy of an image is resized."""
    new, old = torch.tensor([copy.size, image.size], dtype=torch.float32, device="cpu")
    return send(new / old, device)
