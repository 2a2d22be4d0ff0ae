"""Keypoints with descriptors, in LightGlue's dictionary."""

from typing import Any

import torch
from torch import Tensor, nn

from .._support.devices import Device, memory_remedy
from .._support.options import check_number
from ..checkpoints.tensors import Weights
from ..detection import Detection
from ..detector import TOP_K, BoNeSSST
from ..image import ImageLike, Raster, load_image
from ..networks import Network, autocast
from .descriptors import patches
from .descriptors.disk import MAX_SIZE, DiskDescriptor
from .descriptors.patches import PatchDescriptor
from .descriptors.pretrained import load_into

DESCRIPTORS = ("disk", *patches.NAMED)
Descriptor = DiskDescriptor | PatchDescriptor


def load_descriptor(
    descriptor: str | nn.Module, weights: Weights | None, disk_max_size: int | None = MAX_SIZE
) -> Descriptor:
    """The descriptor of that name, or one that runs a patch module."""
    if isinstance(descriptor, nn.Module):
        return PatchDescriptor(descriptor if weights is None else load_into(descriptor, weights))
    if descriptor not in DESCRIPTORS:
        raise ValueError(
            f"descriptor must be one of {', '.join(DESCRIPTORS)} or a module that takes "
            f"(B, 1, 32, 32) patches, not {descriptor!r}"
        )
    if descriptor == "disk":
        return DiskDescriptor(weights, disk_max_size)
    return PatchDescriptor(patches.named_module(descriptor, weights))


class Extractor(nn.Module):
    """Our keypoints with a descriptor.

    Args:
        descriptor: `disk`, `hardnet`, `tfeat`, or a module from (B, 1, 32, 32) to (B, D).
        descriptor_weights: safetensors or the upstream checkpoint. None lets kornia download.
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
        self.to(self.detector.device).eval()

    @torch.no_grad()
    def detect_and_describe(
        self, image: ImageLike | Raster, *, mask: ImageLike | None = None, **options: Any
    ) -> tuple[Detection, Tensor]:
        """The detection and its (N, D) descriptors. `options` are `detect`'s, `top_k` too."""
        top_k = options.pop("top_k", self.top_k)
        raster = load_image(image, self.detector.options_with(**options))
        found = self.detector.detect(raster, top_k, mask, **options)
        descriptor: Any = self.descriptor
        with autocast(self.detector.device), memory_remedy("lower disk_max_size or top_k"):
            return found, descriptor.describe(descriptor.prepare(raster), found.keypoints)

    def extract(
        self, image: ImageLike | Raster, *, mask: ImageLike | None = None, **options: Any
    ) -> dict[str, Tensor]:
        """`keypoints` (1, N, 2), `keypoint_scores` (1, N), `descriptors` (1, N, D) of unit length,
        and `image_size` (1, 2) as (W, H). Patch descriptors add `scales` and `oris`, (1, N).
        """
        found, descriptors = self.detect_and_describe(image, mask=mask, **options)
        features = {
            "keypoints": found.keypoints,
            "keypoint_scores": found.scores,
            "descriptors": descriptors,
            "image_size": found.keypoints.new_tensor(found.image_size),
        }
        if isinstance(self.descriptor, PatchDescriptor):
            features["scales"] = torch.full_like(found.scores, patches.SIZE / 2)  # as in a LAF
            features["oris"] = torch.zeros_like(found.scores)
        return {name: tensor[None] for name, tensor in features.items()}

    forward = extract
