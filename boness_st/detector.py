"""The detector: an image, its corners, their predicted errors, the best k."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ._support.devices import Device, Readback, choose_device, memory_remedy
from ._support.options import check_number
from .checkpoints.hub import HubMixin
from .checkpoints.tensors import Weights
from .checkpoints.weights import load_network
from .detection import Detection, PaddedDetection, to_detections
from .image import ImageLike, Raster
from .image.batches import Batch, as_batch, load_batches, split_batch
from .method import selection
from .method.candidates import propose
from .method.selection import Points
from .method.tiles import Tile, tiles
from .networks import Network, autocast
from .options import Options

TOP_K = 2048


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
        weights: Weights | Network = "default",
        **options: Any,
    ) -> None:
        super().__init__()
        self.options = Options(**options)
        chosen = choose_device(device)
        loaded = (weights, {}) if isinstance(weights, Network) else load_network(weights)
        self.network: Network = loaded[0]
        self.provenance: dict[str, Any] = loaded[1]
        self.register_buffer("_anchor", torch.empty(0), persistent=False)
        self.to(chosen).eval()

    @property
    def device(self) -> torch.device:
        """Where the detector runs. It follows `.to()`."""
        return self._anchor.device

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
        return self._detect([(image, mask)], top_k, self.options_with(max_size, **options))[0]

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
        chosen = self.options_with(max_size, **options)
        return self._detect(split_batch(images, mask), top_k, chosen)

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
        images = image.flip(1) if self.options.bgr else image
        size = image.shape[3], image.shape[2]
        return PaddedDetection.of(self._find(images, mask, size, top_k, self.options, fill=True))

    def options_with(self, max_size: int | None = None, **options: Any) -> Options:
        """The detector's options, with those of one call in their place."""
        changes = options if max_size is None else options | {"max_size": max_size}
        return replace(self.options, **changes) if changes else self.options

    def _find(
        self,
        images: Tensor,
        masks: Tensor | None,
        size: tuple[int, int],
        top_k: int | None,
        options: Options,
        *,
        tile: Tile | None = None,
        scale: tuple[float, float] | None = None,
        fill: bool = False,
    ) -> Points:
        """The method, on (B, C, H, W) images. Every way of detecting comes here.

        They may be a `tile` of images that were shrunk by `scale` from `size`. The masks and the
        result are at that size.
        """
        # Only `refined` moves points, so only it needs a second NMS.
        radius = max(2, options.nms_radius) if self.network.reach else 0
        # Of a tile's overlap, only corners that could meet its own in that NMS matter.
        within = tile and tile.region(images, math.ceil(2 * self.network.reach) + radius)

        candidates = propose(images, options.nms_radius, options.min_response, within)
        with autocast(images.device, options.precision):
            prediction = self.network(candidates)
        points = selection.place(candidates, prediction, radius)
        if tile:
            points = points.only(tile.owns(points.x, points.y))
            points = selection.shift(points, tile.columns.read.start, tile.rows.read.start)
        if scale:
            points = selection.enlarge(points, scale, rescore=not self.network.reach)
        points = selection.confine(points, size, options.border, masks)
        return selection.best(points, top_k, fill=fill)

    def _detect(
        self, images_and_masks: Iterable[tuple[Any, Any]], top_k: int | None, options: Options
    ) -> list[Detection]:
        """Read the images, feed them to `_find` in batches, and wait for the device once."""
        top_k = None if top_k is None else check_number("top_k", top_k, int, least=0)
        readback = Readback()
        batches = load_batches(images_and_masks, options, options.tile_size, self.device, readback)
        with memory_remedy(f"pass a tile_size below {options.tile_size}, or a max_size"):
            found = [
                (batch.frames, self._find_in_tiles(batch, top_k, options)) for batch in batches
            ]
        return to_detections(found, readback)

    @torch.inference_mode()
    def _find_in_tiles(self, batch: Batch, top_k: int | None, options: Options) -> Points:
        size, small = batch.size, batch.shrunk(options.max_size)
        scale = None if small.size == size else (size[0] / small.size[0], size[1] / small.size[1])
        halo = self.network.halo + max(0, options.nms_radius - 2)
        parts, found = tiles(small.size, options.tile_size, halo), []
        find = partial(self._find, masks=batch.masks, size=size, top_k=top_k, options=options)
        for part in parts:
            images = small.window(part.rows.read, part.columns.read)
            found.append(find(images, tile=part if len(parts) > 1 else None, scale=scale))
        return selection.merge(found, top_k)
