"""Keypoints with descriptors, in LightGlue's dictionary."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from .._support.devices import Device, memory_remedy, send
from .._support.options import check_number
from ..checkpoints.tensors import Weights
from ..detection import Detection
from ..detector import TOP_K, BoNeSSST
from ..image import ImageLike, Raster, load_image
from ..image.batches import split_batch
from ..networks import Network, autocast
from ..options import Options
from .descriptors import CompactDescriptor, PatchDescriptor, load_descriptor, patches
from .descriptors.disk import MAX_SIZE

Features = dict[str, Tensor]


class Extractor(nn.Module):
    """Our keypoints with a descriptor.

    Args:
        descriptor: `compact`, which is ours and bundled; `disk`, `hardnet` or `tfeat`; or a module
            from (B, 1, 32, 32) to (B, D).
        descriptor_weights: for `compact`, a folder from training. For the others, safetensors or
            the upstream checkpoint; None lets kornia download them.
        disk_max_size: DISK describes a larger image at this longer side, to bound its memory.
        device, weights, options: as for `BoNeSSST`.
    """

    def __init__(
        self,
        descriptor: str | nn.Module = "disk",
        descriptor_weights: Weights | None = None,
        *,
        device: Device = None,
        weights: Weights | Network = "default",
        top_k: int | None = TOP_K,
        disk_max_size: int | None = MAX_SIZE,
        **options: Any,
    ) -> None:
        super().__init__()
        self.top_k = None if top_k is None else check_number("top_k", top_k, int, least=0)
        if disk_max_size is not None:
            disk_max_size = check_number("disk_max_size", disk_max_size, int, least=32)
        self.detector = BoNeSSST(device, weights, **options)
        self.descriptor = load_descriptor(descriptor, descriptor_weights, disk_max_size)
        if isinstance(self.descriptor, CompactDescriptor):
            self.descriptor.network.share_trunk(self.detector.network)
        self.to(self.detector.device).eval()

    @classmethod
    def around(cls, detector: BoNeSSST) -> "Extractor":
        """`compact`, at the keypoints of a detector that is at hand."""
        options = asdict(detector.options)
        return cls("compact", device=detector.device, weights=detector.network, **options)

    def detect_and_describe(
        self, image: ImageLike | Raster, *, mask: ImageLike | None = None, **options: Any
    ) -> tuple[Detection, Tensor]:
        """The detection and its (N, D) descriptors. `options` are `detect`'s, `top_k` too."""
        return self._run([(image, mask)], **options)[0]

    def extract(
        self, image: ImageLike | Raster, *, mask: ImageLike | None = None, **options: Any
    ) -> Features:
        """`keypoints` (1, N, 2), `keypoint_scores` (1, N), `descriptors` (1, N, D) of unit length,
        and `image_size` (1, 2) as (W, H). Patch descriptors add `scales` and `oris`, (1, N).
        """
        return self._features(*self.detect_and_describe(image, mask=mask, **options))

    def extract_batch(
        self, images: Iterable[ImageLike] | Tensor, *, mask: Any = None, **options: Any
    ) -> list[Features]:
        """`extract` for each image, taken as `BoNeSSST.detect_batch` takes them."""
        return [self._features(*both) for both in self._run(split_batch(images, mask), **options)]

    forward = extract

    def _run(
        self, images_and_masks: Iterable[tuple[Any, Any]], **options: Any
    ) -> list[tuple[Detection, Tensor]]:
        top_k = options.pop("top_k", self.top_k)
        chosen = self.detector.options_with(**options)
        if isinstance(self.descriptor, CompactDescriptor):
            return self.detector.run(images_and_masks, top_k, chosen, self.descriptor.network)
        results = []
        for image, mask in images_and_masks:
            raster = load_image(image, chosen)
            found = self.detector.run([(raster, mask)], top_k, chosen)[0][0]
            results.append((found, self.describe(raster, found.keypoints, chosen)))
        return results

    @torch.no_grad()
    def describe(
        self, image: ImageLike | Raster, keypoints: Tensor, options: Options | None = None
    ) -> Tensor:
        """(N, D) descriptors at any (N, 2) keypoints, seen at the size at which we would detect."""
        options, device = options or self.detector.options, self.detector.device
        raster = load_image(image, options)
        small, keypoints = raster.shrunk(options.max_size, device), keypoints.to(device).float()
        if small.size != raster.size:
            zoom = send(torch.tensor(small.size).float() / torch.tensor(raster.size), device)
            keypoints = (keypoints + 0.5) * zoom - 0.5
        descriptor: Any = self.descriptor
        with autocast(device), memory_remedy("lower disk_max_size or top_k"):
            return descriptor.describe(descriptor.prepare(small), keypoints)

    def _features(self, found: Detection, descriptors: Tensor) -> Features:
        features = {
            "keypoints": found.keypoints,
            "keypoint_scores": found.scores,
            "descriptors": descriptors,
            "image_size": send(torch.tensor(found.image_size).float(), descriptors.device),
        }
        if isinstance(self.descriptor, PatchDescriptor):
            features["scales"] = torch.full_like(found.scores, patches.SIZE / 2)  # as in a LAF
            features["oris"] = torch.zeros_like(found.scores)
        return {name: value[None] for name, value in features.items()}
