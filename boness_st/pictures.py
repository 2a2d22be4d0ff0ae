"""Pictures of keypoints and of matches; and Matplotlib figures, which need no screen."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cv2
import numpy as np
from PIL import ExifTags, Image

from ._support.extras import require
from ._support.files import atomic_path, write_atomically
from ._support.messages import argument
from ._support.ops import resize_points
from .detect.detection import Detection
from .image import ImageLike, Raster, load_image
from .matching import TwoViewGeometry

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["draw_keypoints", "draw_matches"]

MAKER = "drawn by boness-st"
"""Our pictures say this in their metadata."""
MAX_PICTURE_BYTES = 2**26
DEPTHS = {
    ".jpg": ["uint8"],
    ".jpeg": ["uint8"],
    ".png": ["uint8", "uint16"],
    ".tif": [],
    ".tiff": [],
}
"""The types that `save_pixels` can write in each format; for TIFF, any."""
MAX_SIZE = 2048
MAX_LINES = 300
MODEL_SIDE = 900
FRUSTUM = 6 * np.array([[0, 0, 0], [-2, -1.5, 4], [2, -1.5, 4], [2, 1.5, 4], [-2, 1.5, 4]])
"""A camera's centre and the corners of its view, in pixels of a model's picture."""
SHIFT = 4  # OpenCV draws at fractions of a pixel in fixed point
WHITE, BLACK, GREEN, RED = (255, 255, 255), (0, 0, 0), (60, 230, 90), (240, 60, 60)


def draw_keypoints(image: ImageLike | Raster, found: Detection) -> np.ndarray:
    """An RGB picture with the keypoints coloured by predicted error: yellow is small."""
    canvas, scale = _canvas(load_image(image))
    if not len(found):
        return canvas
    errors = found.errors.cpu().numpy()
    low, high = errors.min(), max(np.quantile(errors, 0.98), errors.min() + 1e-3)
    levels = np.arange(255, 39, -1, dtype=np.uint8)[:, None]
    palette = cv2.applyColorMap(levels, cv2.COLORMAP_PLASMA)[:, 0, ::-1]
    shades = np.interp(errors, (low, high), (0, len(palette) - 1)).astype(int)
    radius = round(max(2.2, max(canvas.shape) / 350) * 2**SHIFT)
    points = _fixed(found.keypoints.cpu().numpy(), scale)
    for point, shade in zip(points[::-1], shades[::-1], strict=True):
        cv2.circle(canvas, point, radius + 2**SHIFT, BLACK, -1, cv2.LINE_AA, SHIFT)
        cv2.circle(canvas, point, radius, palette[shade].tolist(), -1, cv2.LINE_AA, SHIFT)
    legend = np.zeros((26, canvas.shape[1], 3), np.uint8)
    bar = legend[7:19, 190 : 190 + len(palette) // 2]
    bar[:] = palette[::2][: bar.shape[1]]
    for text, left in ((f"predicted error  {low:.1f} px", 8), (f"{high:.1f} px", 305)):
        cv2.putText(legend, text, (left, 18), cv2.FONT_HERSHEY_SIMPLEX, 0.45, WHITE, 1, cv2.LINE_AA)
    return np.vstack([canvas, legend])


def draw_matches(
    first: ImageLike | Raster, second: ImageLike | Raster, geometry: TwoViewGeometry
) -> np.ndarray:
    """The images side by side: inliers green, up to 300 of them joined; outliers red."""
    left, left_scale = _canvas(load_image(first))
    right, right_scale = _canvas(load_image(second))
    height = max(len(left), len(right))
    canvas = np.hstack([np.pad(x, ((0, height - len(x)), (0, 0), (0, 0))) for x in (left, right)])
    starts = _fixed(geometry.points0, left_scale)
    ends = _fixed(geometry.points1, right_scale, left.shape[1])
    for start, end, inlier in zip(starts, ends, geometry.inliers, strict=True):
        for point in (start, end):
            cv2.circle(canvas, point, 2 << SHIFT, GREEN if inlier else RED, -1, cv2.LINE_AA, SHIFT)
    lines = canvas.copy()
    inliers = np.flatnonzero(geometry.inliers)
    for index in inliers[:: len(inliers) // MAX_LINES + 1]:
        cv2.line(lines, starts[index], ends[index], GREEN, 1, cv2.LINE_AA, SHIFT)
    return cv2.addWeighted(canvas, 0.5, lines, 0.5, 0)


def draw_model(points: np.ndarray, colours: np.ndarray, cameras: np.ndarray) -> np.ndarray:
    """A model from above: (N, 3) points with RGB colours, and (C, 3, 4) camera-to-world poses."""
    canvas = np.full((MODEL_SIDE, MODEL_SIDE, 3), 24, np.uint8)
    centres, ahead = cameras[..., 3], cameras[..., 2]
    axes = np.linalg.eigh(np.cov(np.vstack([centres, centres + ahead * centres.std()]).T))[1]
    down = axes[:, 0] * np.copysign(1, cameras[..., 1].sum(0) @ axes[:, 0])
    plane = np.column_stack([axes[:, 2], np.cross(down, axes[:, 2])])
    inner = np.quantile(points @ plane, [0.02, 0.98], axis=0) if len(points) else np.zeros((0, 2))
    outline = np.vstack([inner, centres @ plane])
    middle, scale = (
        (outline.min(0) + outline.max(0)) / 2,
        0.85 * MODEL_SIDE / np.ptp(outline, axis=0).max(),
    )

    def pixels(positions: np.ndarray) -> np.ndarray:
        return np.rint((positions @ plane - middle) * scale + MODEL_SIDE / 2).astype(np.int32)

    places = pixels(points)
    inside = ((places >= 0) & (places < MODEL_SIDE)).all(1)
    canvas[places[inside, 1], places[inside, 0]] = 60 + 0.76 * colours.reshape(-1, 3)[inside]
    cv2.dilate(canvas, np.ones((2, 2), np.uint8), canvas)
    for camera in cameras:
        apex, *corners = pixels(camera[:, 3] + FRUSTUM @ camera[:, :3].T / scale)
        lines = [np.array(corners), *(np.array([apex, corner]) for corner in corners)]
        cv2.polylines(canvas, lines, True, RED, 1, cv2.LINE_AA)
    return canvas


def check_picture_path(path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
    """Raise unless the suffix names a format, and any file there is a picture that we drew."""
    if Image.registered_extensions().get(Path(path).suffix.lower()) not in Image.SAVE:
        raise ValueError(f"cannot tell a picture format from {path}: end it with .png or .jpg")
    if not overwrite:
        check_is_ours(Path(path))


def check_is_ours(path: Path) -> None:
    """Raise if a file exists, and does not say that we drew it."""
    if path.exists():
        with path.open("rb") as file:
            if MAKER.encode() not in file.read(MAX_PICTURE_BYTES):
                raise FileExistsError(
                    f"{path} is no picture of ours: name another file, or pass "
                    f"{argument('overwrite', True)}"
                )


def save_picture(picture: np.ndarray, path: str | os.PathLike[str]) -> None:
    """Write an RGB picture in the format of the path's suffix."""
    check_picture_path(path)
    exif = Image.Exif()
    exif[ExifTags.Base.Software] = MAKER
    with atomic_path(path) as draft:
        Image.fromarray(picture).save(draft, quality=88, exif=exif, comment=MAKER)


def save_pixels(pixels: np.ndarray, path: Path) -> None:
    """Write (H, W, C) pixels at their full depth, as PNG, TIFF or JPEG."""
    depths = DEPTHS.get(path.suffix.lower(), ())
    if pixels.dtype not in depths and depths:
        raise ValueError(f"{path.suffix} cannot hold {pixels.dtype}: end {path.stem} with .tif")
    order = {2: [0, 0, 0, 1], 3: [2, 1, 0], 4: [2, 1, 0, 3]}.get(pixels.shape[2], [0])
    write_atomically(path, cv2.imencode(path.suffix, pixels[..., order])[1].tobytes())


def _canvas(raster: Raster) -> tuple[np.ndarray, np.ndarray]:
    """The image, shrunk if huge and dimmed so that marks stand out, and its scale."""
    small = raster.shrunk(MAX_SIZE)
    pixels = (small.window().expand(3, -1, -1) * 200).byte().permute(1, 2, 0).contiguous()
    return pixels.numpy(), np.divide(small.size, raster.size)


def _fixed(points: np.ndarray, scale: np.ndarray, right: int = 0) -> list[list[int]]:
    moved = resize_points(points, scale) + np.array([right, 0])
    return list(np.rint(moved * 2**SHIFT).astype(int).tolist())


def new_figure(
    columns: int, rows: int = 1, size: tuple[float, float] = (4.2, 3.4)
) -> tuple["Figure", list["Axes"]]:
    """A figure and its panels, each of `size` inches, as a flat list."""
    figure = require("matplotlib.figure", "plots").Figure(
        (size[0] * columns, size[1] * rows), layout="constrained"
    )
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure in the format of the path's suffix."""
    with atomic_path(path) as draft:
        kind = path.suffix[1:].lower() or "png"
        has_metadata = kind in ("png", "pdf", "svg")
        mark: Any = (
            {"metadata": {"Creator": MAKER}} if has_metadata else {"pil_kwargs": {"comment": MAKER}}
        )
        figure.savefig(draft, dpi=110, format=kind, **mark)


def plain_text(text: str) -> str:
    """A user's text, safe from being read as a formula or as a legend's hidden entry."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
