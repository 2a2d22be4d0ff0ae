"""The seam between the detector and its two back ends."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._support.devices import Readback
from ..image import Raster
from ..image.batches import Batch
from ..networks import Network
from ..networks.invariant import InvariantNetwork
from .detection import Detection
from .options import Options


class TileDescriptor(Protocol):
    """A descriptor's network that runs on each tile as it is detected in, and shares that work."""

    halo: int

    @property
    def trunk(self) -> Network | None:
        """The network whose features it reads. If that is not the detector's, it runs it itself."""

    def describe(
        self, images: Tensor, gray: Tensor, features: Any, keypoints: Tensor, frames: Tensor | None
    ) -> Tensor:
        """(B, K, D) descriptors at (B, K, 2) keypoints, in (B, K, 2, 2) frames or upright."""


class Request(NamedTuple):
    """All that decides the keypoints of a call, apart from its images and masks."""

    network: Network
    device: torch.device
    options: Options
    top_k: int | None = None
    descriptor: TileDescriptor | None = None
    min_score: float | None = None
    invariant: InvariantNetwork | None = None  # if it is the descriptor, or must give the angles


class Backend(Protocol):
    """`tiling.py` in torch, which is the reference, or `native/backend.py` in C."""

    def detect(
        self, request: Request, batches: Iterable[Batch], readback: Readback
    ) -> list[tuple[Detection, Tensor | None]]:
        """Each image's keypoints and any descriptors, in the order in which they were given."""

    def describe(
        self, request: Request, raster: Raster, keypoints: Tensor, scales: Tensor, angles: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The angles of given keypoints, with those that are NaN found; and any descriptors."""
