"""The options of a detection."""

from dataclasses import dataclass
from typing import Literal

from .._support.options import option
from ..image import ImageOptions


@dataclass(frozen=True, kw_only=True)
class Options(ImageOptions):
    """How to detect. Give them by name to `BoNeSSST`, or to one call of `detect`."""

    max_size: int | None = option(None, "shrink the longer side to this first", minimum=1)
    levels: int = option(1, "pyramid levels, each 1.5 times smaller", minimum=1)
    oriented: bool = option(False, "give each keypoint an angle, which turns with the image")
    nms_radius: int = option(2, "corners are maxima within this radius", minimum=1, maximum=64)
    min_distance: float = option(0.0, "keep keypoints this many pixels apart", minimum=0)
    keep_corners: bool = option(False, "Shi-Tomasi's own positions, with no learned step")
    # The default is twice what 8-bit rounding leaves on a ramp.
    min_response: float = option(3e-5, "weaker corners are not candidates", minimum=0)
    crowding: float | None = option(
        None, "the exponent of soft NMS (default: the weights'); 0 for none", minimum=0, maximum=4
    )
    border: float = option(0.0, "keep keypoints this many pixels from the edge", minimum=0)
    mask_margin: float = option(0.0, "widen what a mask excludes by this", minimum=0, maximum=1024)
    tile_size: int = option(1024, "larger images are processed in tiles of this side", minimum=64)
    precision: Literal["float32", "bfloat16", "float16"] = option(
        "float32", "the network's arithmetic; corners are always float32"
    )
    backend: Literal["auto", "native", "torch"] = option("auto", "native is the compiled library")

    @property
    def gives_frames(self) -> bool:
        """Whether keypoints get scales or angles."""
        return self.levels > 1 or self.oriented


def check_fixed_shapes(options: Options) -> None:
    """Refuse what `forward` and ONNX cannot do."""
    if options.min_distance:
        raise ValueError("a graph of fixed shapes cannot keep a min_distance: use detect")
