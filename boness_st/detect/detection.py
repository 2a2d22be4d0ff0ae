"""What the detector returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import Readback
from ..image.batches import Header
from ..image.raster import TO_UPRIGHT, Orientation
from .method.keypoints import Points
from .options import Options

FIELDS = ("keypoints", "scores", "errors", "responses", "covariances", "scales", "angles")
NOT_GIVEN: Any = None


@dataclass(frozen=True, eq=False)
class Detection:
    """The N keypoints of one image, best first, as float32 tensors on the detector's device."""

    keypoints: Tensor
    """(N, 2) as (x, y), with the centre of the top-left pixel at (0, 0)."""
    scores: Tensor
    """(N,) in (0, 1], descending: the stability score exp(-errors), except for `refined`. With
    `levels`, the errors in it are in each level's own pixels, and 5% more for each level down."""
    errors: Tensor
    """(N,) the predicted measurement error, in pixels. For `paper` it is β-EME. For `default` it
    is 1 / √p, where p is the probability that another view matches the keypoint."""
    responses: Tensor
    """(N,) the Shi-Tomasi response."""
    covariances: Tensor
    """(N, 2, 2) the predicted covariance of a measurement, in px²."""
    image_size: tuple[int, int]
    """(width, height) of the frame that the keypoints are in."""
    exif_orientation: int = 1
    """The file's EXIF tag; 1 for anything that is not a file."""
    upright: bool = True
    """False if the keypoints are in the file's stored frame."""
    scales: Tensor = field(default=NOT_GIVEN, kw_only=True)
    """(N,) pixels of the image to one of the keypoint's level. Without `levels`, ones."""
    angles: Tensor = field(default=NOT_GIVEN, kw_only=True)
    """(N,) radians in [0, 2π), from the x axis towards y. Unless `oriented`, zeros."""
    oriented: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in (("scales", 1), ("angles", 0)):
            given = getattr(self, name)
            if given is None or len(given) != len(self):  # as after `replace` of the other fields
                filled = torch.full_like(torch.as_tensor(self.scores), value)
                object.__setattr__(self, name, filled)

    def __len__(self) -> int:
        return len(self.keypoints)

    def __repr__(self) -> str:
        width, height = self.image_size
        frame = "" if self.upright else " as stored"
        return f"<Detection: {len(self)} keypoints in {width}x{height} pixels{frame}>"

    def __getitem__(self, which: slice | Tensor | np.ndarray) -> "Detection":
        """Some of the keypoints, as in `found[:512]` or `found[found.errors < 2]`."""
        if isinstance(which, int | np.integer):
            raise TypeError("select with a slice or a mask; for one point use found.keypoints[i]")
        if isinstance(which, str):
            raise TypeError(
                f"a Detection is no dictionary: write found.{which}, or found.numpy()[{which!r}]"
            )
        return self._map(lambda tensor: tensor[which])

    def to(self, device: torch.device | str) -> "Detection":
        """A copy on another device."""
        return self._map(lambda tensor: tensor.to(device))

    def numpy(self) -> dict[str, np.ndarray]:
        """The tensors and `image_size` as arrays, by name."""
        arrays = {name: getattr(self, name).cpu().numpy() for name in FIELDS}
        return arrays | {"image_size": np.array(self.image_size)}

    def to_stored(self) -> "Detection":
        """The keypoints in the file's stored pixel frame, which hloc and COLMAP use."""
        to_upright = TO_UPRIGHT[self.exif_orientation]
        return self._reoriented(to_upright.inverse()) if self.upright else self

    def to_upright(self) -> "Detection":
        """The keypoints in the frame in which a viewer shows the file."""
        return self if self.upright else self._reoriented(TO_UPRIGHT[self.exif_orientation])

    def _reoriented(self, change: Orientation) -> "Detection":
        return replace(
            self,
            keypoints=change.points(self.keypoints, self.image_size),
            covariances=change.covariances(self.covariances),
            angles=change.angles(self.angles) if self.oriented else self.angles,
            image_size=change.size(self.image_size),
            upright=not self.upright,
        )

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Detection":
        return replace(self, **{name: change(getattr(self, name)) for name in FIELDS})  # type: ignore[arg-type]


class PaddedDetection(NamedTuple):
    """K slots for each of B images, best first. Slots that are not `valid` hold zeros."""

    keypoints: Tensor  # (B, K, 2)
    scores: Tensor  # (B, K)
    errors: Tensor  # (B, K)
    valid: Tensor  # (B, K) bool
    responses: Tensor  # (B, K)
    covariances: Tensor  # (B, K, 2, 2)

    @classmethod
    def of(cls, points: Points) -> "PaddedDetection":
        first = points.keypoints, points.scores, points.errors
        return cls(*first, points.valid(), points.responses, points.covariances)


def to_detections(
    batches: Sequence[tuple[dict[int, Header], Points]], options: Options, readback: Readback
) -> list[tuple[Detection, Tensor | None]]:
    """Each image's valid points and their descriptors, after one host synchronisation."""
    counts: list[list[int]] = [[] for _ in batches]
    for valid, (_, points) in zip(counts, batches, strict=True):
        readback.ask(points.valid().sum(1), lambda *numbers, to=valid: to.extend(map(int, numbers)))
    readback.wait()
    found = {}
    for valid, (headers, points) in zip(counts, batches, strict=True):
        fields = (_split(getattr(points, name), valid) for name in (*FIELDS, "descriptors"))
        for (number, header), *tensors, descriptors in zip(headers.items(), *fields, strict=True):
            named = dict(zip(FIELDS, tensors, strict=True)) | header
            found[number] = Detection(**named, oriented=options.oriented), descriptors
    return [found[number] for number in sorted(found)]


def _split(slots: Tensor | None, counts: list[int]) -> Sequence[Any]:
    """The first `counts` of each image's slots, by one split for all."""
    if slots is None:
        return [None] * len(counts)
    lengths = [length for count in counts for length in (count, slots.shape[1] - count)]
    # Cloned outside inference mode, the tensors can take part in the caller's autograd.
    return slots.flatten(0, 1).clone().split(lengths)[::2]
