"""Pictures of why a keypoint is stable, and of how well a network predicts it."""

from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..detect.detector import BoNeSSST
from ..image import ImageLike, load_image
from ..image.raster import to_gray
from ..pictures import new_figure, save_figure
from .labels.beta_eme import SALIENT, LabelOptions, make_labels, seeded
from .labels.views import PATCH, Homographies, measure, warp_patches
from .report import rank_correlation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RADIUS = 10  # of the surroundings that are drawn


def explain(
    detector: BoNeSSST, image: ImageLike, path: str | Path, labels: LabelOptions | None = None
) -> float:
    """Draw a stable and an unstable corner of `image`, and predicted against measured error.

    Returns the rank correlation between the two, over the salient corners.
    """
    labels = labels or LabelOptions(views=400)
    raster = load_image(image, detector.options)
    found = detector.detect(raster, top_k=None, crowding=0, keep_corners=True).to("cpu")
    end = torch.tensor(raster.size) - RADIUS - 1
    inside = (found.keypoints >= RADIUS) & (found.keypoints < end)
    found = found[inside.all(1) & (found.responses > SALIENT)]
    if len(found) < 2:
        raise ValueError("the image has too few salient corners: take one with more detail")
    gray, views = to_gray(raster.window()), labels.draw(seeded(0))
    measured = make_labels(gray, found.keypoints, views, labels)
    correlation = rank_correlation(found.errors, measured)

    figure, axes = new_figure(3, 2, (3.6, 3.3))
    for first, name, index in zip((0, 3), ("stable", "unstable"), examples(measured), strict=True):
        title = f"{name}: measured {measured[index]:.1f} px, predicted {found.errors[index]:.1f}"
        cloud, mosaic, spare = axes[first : first + 3]
        cloud.set_title(title, fontsize=10)
        _draw_keypoint(cloud, mosaic, gray, found.keypoints[index], views, labels)
        spare.remove()
    scatter = figure.add_subplot(2, 3, (3, 6))
    scatter.plot(measured, found.errors, ".", markersize=2, alpha=0.4)
    scatter.axline((0, 0), slope=1, color="black", linewidth=0.8)
    scatter.set(xlabel="measured β-EME (px)", ylabel="predicted (px)", aspect="equal")
    scatter.set_title(f"{len(found)} corners, rank correlation {correlation:.2f}", fontsize=10)
    save_figure(figure, Path(path))
    return correlation


def examples(measured: Tensor) -> tuple[int, int]:
    """A stable and an unstable corner, given measured errors in the order of the predictions.

    They come from the best and the worst quarter, so that prediction and measurement agree.
    """
    quarter = max(1, len(measured) // 4)
    best, worst = measured[:quarter].argsort(), measured[-quarter:].argsort(descending=True)
    return int(best[quarter // 20]), len(measured) - quarter + int(worst[quarter // 20])


def _draw_keypoint(
    cloud: "Axes",
    mosaic: "Axes",
    gray: Tensor,
    keypoint: Tensor,
    views: Homographies,
    labels: LabelOptions,
) -> None:
    measured, found = measure(gray, keypoint[None], views)
    measured, found = measured[0], found[0]
    x, y = keypoint.round().long().tolist()
    around = gray[y - RADIUS : y + RADIUS + 1, x - RADIUS : x + RADIUS + 1]
    cloud.imshow(around, cmap="gray")
    projections = views.project(measured) + keypoint - torch.tensor([x, y]) + RADIUS
    cloud.plot(*projections[found].T, ".", color="tab:orange", markersize=3, label="re-detected")
    cloud.plot(*projections[~found].T, "x", color="tab:red", markersize=3, label="failed")
    cloud.set(xlim=(-0.5, 2 * RADIUS + 0.5), ylim=(2 * RADIUS + 0.5, -0.5))
    cloud.legend(loc="lower right", fontsize=8)

    mosaic.set_title("nine of its views, and their measurements", fontsize=10)
    low, high = float(around.min()), float(around.max())
    for number, patch in enumerate(warp_patches(gray, keypoint[None], views)[0, :9]):
        left, top = number % 3 * (PATCH + 1), number // 3 * (PATCH + 1)
        extent = left, left + PATCH, top + PATCH, top
        mosaic.imshow(patch, cmap="gray", extent=extent, vmin=low, vmax=high)
        spot = measured[number] + torch.tensor([left, top]) + PATCH / 2
        mark, colour = ("o", "tab:orange") if found[number] else ("x", "tab:red")
        mosaic.plot(*spot, mark, color=colour)
    mosaic.set(xlim=(0, 3 * PATCH + 2), ylim=(3 * PATCH + 2, 0))
    cloud.set_axis_off()
    mosaic.set_axis_off()
