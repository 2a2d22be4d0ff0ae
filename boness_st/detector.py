"""The detector: an image, its corners, their predicted errors, the best k."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from . import checkpoint, selection
from .candidates import propose
from .detection import FIELDS, Detection, PaddedDetection
from .devices import Device, choose_device, keep_freed_memory, memory_remedy
from .hub import HubMixin
from .image import ImageLike, ImageOptions, Raster, load_image, load_mask
from .image.arrays import as_batch, split_batch
from .networks import Network, autocast
from .options import check_number, option
from .selection import Points
from .tiling import Span, tiles

TOP_K = 2048


@dataclass(frozen=True, kw_only=True)
class Options(ImageOptions):
    """How to detect. Give them by name to `BoNeSSST`, or to one call of `detect`."""

    max_size: int | None = option(None, "shrink the longer side to this before detecting", least=1)
    nms_radius: int = option(
        2, "a corner is the strongest within this many pixels", least=1, most=64
    )
    min_response: float = option(3e-5, "weaker corners are not candidates", least=0)
    border: float = option(0.0, "keep keypoints this many pixels from the edge", least=0)
    tile_size: int = option(1024, "larger images are worked on in tiles of this side", least=64)
    precision: Literal["float32", "bfloat16", "float16"] = option(
        "float32", "the network's arithmetic; corners are always float32"
    )


class BoNeSSST(HubMixin, nn.Module):
    """Finds the keypoints from which two-view geometry is most accurate.

    Args:
        device: None takes CUDA, else MPS, else the CPU.
        weights: `default`, `refined` or `paper`; a file; a folder from training or
            `save_pretrained`; one of the authors' checkpoints; or a `Network`.
        options: any field of `Options`.
    """

    _anchor: Tensor

    def __init__(
        self,
        device: Device = None,
        weights: checkpoint.Weights | Network = "default",
        **options: Any,
    ) -> None:
        super().__init__()
        self.options = Options(**options)
        chosen = choose_device(device)
        loaded = (weights, {}) if isinstance(weights, Network) else checkpoint.load_network(weights)
        self.network: Network = loaded[0]
        self.provenance: dict[str, Any] = loaded[1]
        self.register_buffer("_anchor", torch.empty(0), persistent=False)
        self.to(chosen).eval()
        keep_freed_memory()

    @property
    def device(self) -> torch.device:
        """Where the detector runs. It follows `.to()`."""
        return self._anchor.device

    @torch.no_grad()
    def detect(
        self,
        image: ImageLike | Raster,
        top_k: int | None = TOP_K,
        mask: ImageLike | None = None,
        max_size: int | None = None,
        **options: Any,
    ) -> Detection:
        """The most stable keypoints of one image, in that image's coordinates.

        Args:
            image: a path, encoded bytes, a Pillow image, an (H, W) or (H, W, C) array, or an
                (H, W), (C, H, W) or (1, C, H, W) tensor. RGB; floats lie in [0, 1].
            top_k: a ceiling; None gives all.
            mask: of the image's size, in any of those forms. Zero excludes, before `top_k` counts.
            max_size: shrink the longer side to this first.
            options: any other field of `Options`.
        """
        top_k = None if top_k is None else check_number("top_k", top_k, int, least=0)
        chosen = self.options_with(max_size, **options)
        given = load_image(image, chosen)
        allowed = (
            None if mask is None else load_mask(mask, given.size, chosen)[None].to(self.device)
        )
        with memory_remedy(f"pass a tile_size below {chosen.tile_size}, or a max_size"):
            points = self._best_points(given, top_k, allowed, chosen)
        count = int(points.valid.sum())  # on a GPU, the one value that the host waits for
        # Cloned outside inference mode, the tensors can take part in the caller's autograd.
        return Detection(
            **{name: getattr(points, name)[:count].clone() for name in FIELDS},
            image_size=given.size,
            exif_orientation=given.exif_orientation,
            upright=given.upright,
        )

    def detect_batch(
        self,
        images: Iterable[ImageLike] | Tensor,
        top_k: int | None = TOP_K,
        mask: Any = None,
        max_size: int | None = None,
        **options: Any,
    ) -> list[Detection]:
        """`detect` for each of a list of images, or of a (B, C, H, W) tensor.

        `mask` is one for all, or one an image: a list, or a (B, H, W) or (B, 1, H, W) tensor.
        """
        return [
            self.detect(image, top_k, own_mask, max_size, **options)
            for image, own_mask in split_batch(images, mask)
        ]

    @torch.no_grad()
    def forward(
        self, image: Tensor, top_k: int = TOP_K, mask: Tensor | None = None
    ) -> PaddedDetection:
        """Tensors in, tensors of fixed shapes out: one graph, for export and compilation.

        Args:
            image: (B, 1 or 3, H, W) floats in [0, 1]. Values are not checked, and nothing is tiled.
            mask: (B, H, W) or (B, 1, H, W). Zero excludes.
        """
        image, mask = as_batch(image, mask)
        top_k = check_number("top_k", top_k, int, least=1)
        options, (batches, _, height, width) = self.options, image.shape
        candidates = propose(
            image.flip(1) if options.bgr else image,
            nms_radius=options.nms_radius,
            min_response=options.min_response,
            fixed_shape=True,
        )
        with autocast(image.device, options.precision):
            prediction = self.network(candidates)
        points = selection.place(candidates, prediction, apart=self._apart(options))
        points = selection.confine(points, candidates.batch, (width, height), options.border, mask)
        points = selection.best_of_batch(points, batches, top_k)
        return PaddedDetection(**{name: getattr(points, name) for name in PaddedDetection._fields})

    def options_with(self, max_size: int | None = None, **options: Any) -> Options:
        """The detector's options, with those of one call in their place."""
        changes = options if max_size is None else options | {"max_size": max_size}
        return replace(self.options, **changes) if changes else self.options

    @torch.inference_mode()
    def _best_points(
        self, given: Raster, top_k: int | None, mask: Tensor | None, options: Options
    ) -> Points:
        raster = given.shrunk(options.max_size)
        halo = self.network.halo + max(0, options.nms_radius - 2)
        found = []
        for columns, rows in tiles(raster.size, options.tile_size, halo):
            points = self._detect_tile(raster, columns, rows, options)
            if raster.size != given.size:
                scale = given.size[0] / raster.size[0], given.size[1] / raster.size[1]
                points = selection.enlarge(points, scale, rescore=not self.network.reach)
            batch = torch.zeros_like(points.pixels)
            points = selection.confine(points, batch, given.size, options.border, mask)
            found.append(selection.best(points, top_k))
        return selection.best_of_tiles(found, top_k)

    def _apart(self, options: Options) -> int:
        """Corners are apart already. Points that a network has moved must be parted again."""
        return max(2, options.nms_radius) if self.network.reach else 0

    def _detect_tile(self, raster: Raster, columns: Span, rows: Span, options: Options) -> Points:
        on_cpu = self.device.type == "cpu"
        candidates = propose(
            raster.window(rows.read, columns.read, self.device)[None],
            nms_radius=options.nms_radius,
            min_response=options.min_response,
            fixed_shape=not on_cpu,
        )
        tiled, apart = not (columns.whole and rows.whole), self._apart(options)
        if on_cpu and tiled:  # of the overlap, only points that could merge with ours matter
            slack = math.ceil(2 * self.network.reach) + apart
            near = columns.holds(candidates.x, slack) & rows.holds(candidates.y, slack)
            candidates = candidates[near.nonzero()[:, 0]]
        with autocast(self.device, options.precision):
            prediction = self.network(candidates)
        points = selection.place(
            candidates, prediction, columns.read.start, rows.read.start, apart=apart
        )
        if not tiled:
            return points
        return points.only(columns.holds(candidates.x) & rows.holds(candidates.y))
