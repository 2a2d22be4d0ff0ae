"""kornia: local affine frames, a detector for `LocalFeature`, and input for `LightGlue`."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from .._support.options import check_number
from ..detect.detection import Detection
from ..detect.detector import TOP_K, BoNeSSST
from ..image.raster import wrapped
from ..networks.invariant import rotations

SCALE = 16.0
"""A frame's scale is a radius: this one samples a 32 px patch one to one."""


def to_lafs(keypoints: Tensor | Detection, scale: float = SCALE) -> Tensor:
    """(..., 2) keypoints to upright (..., 2, 3) frames; a `Detection` to its own frames."""
    if isinstance(keypoints, Detection):
        shapes = rotations(keypoints.angles) * (scale * keypoints.scales)[:, None, None]
        return torch.cat([shapes, keypoints.keypoints[..., None]], -1)
    shape = scale * torch.eye(2, dtype=keypoints.dtype, device=keypoints.device)
    return torch.cat([shape.expand(*keypoints.shape, 2), keypoints[..., None]], -1)


class KorniaDetector(nn.Module):
    """The `detector` of `kornia.feature.LocalFeature`."""

    def __init__(
        self, detector: BoNeSSST | None = None, top_k: int = TOP_K, scale: float = SCALE
    ) -> None:
        super().__init__()
        self.detector = detector or BoNeSSST()
        self.top_k = check_number("top_k", top_k, int, minimum=1)
        self.scale = check_number("scale", scale, float, minimum=1e-3)

    def forward(self, img: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(B, C, H, W) to frames (B, top_k, 2, 3) and scores (B, top_k). Unused slots are zero."""
        lafs = torch.zeros(len(img), self.top_k, 2, 3, dtype=torch.float32, device=img.device)
        scores = lafs.new_zeros(len(img), self.top_k)
        masks = None if mask is None else mask.expand(len(img), 1, -1, -1)
        for index, found in enumerate(self.detector.detect_batch(img, self.top_k, masks)):
            lafs[index, : len(found)] = to_lafs(found, self.scale)
            scores[index, : len(found)] = found.scores
        return lafs, scores


def lightglue_input(
    first: Mapping[str, Tensor], second: Mapping[str, Tensor]
) -> dict[str, dict[str, Tensor]]:
    """Two results of `Extractor.extract`, as `kornia.feature.LightGlue` takes them.

    Its `scales` are a frame's radius, six times those of LightGlue's own package. Its `oris` are
    a frame's orientation, which turns the other way than our angles.
    """
    images = {"image0": dict(first), "image1": dict(second)}
    for features in images.values():
        if "scales" in features:
            features |= {"scales": features["scales"] * 6, "oris": wrapped(-features["oris"])}
    return images
