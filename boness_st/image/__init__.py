"""Whatever the user has, to float tensors: the only place that knows files, modes and types."""

from .exposure import LowContrastWarning
from .load import ImageLike, ImageOptions, load_image, load_mask
from .raster import Raster

__all__ = ["ImageLike", "ImageOptions", "LowContrastWarning", "Raster", "load_image", "load_mask"]
