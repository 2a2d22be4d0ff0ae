"""Keypoints with descriptors, in LightGlue's dictionary."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from functools import wraps
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from .._support.devices import Device, send
from .._support.ops import as_rows
from .._support.options import check_count, check_names, check_number, field_names
from ..checkpoints.tensors import Weights
from ..checkpoints.weights import name_of
from ..detect.detection import Detection
from ..detect.detector import MAX_SLOTS, MISPLACED_OPTIONS, TOP_K, BoNeSSST
from ..detect.options import Options
from ..image import ImageLike, Raster, load_image
from ..image.batches import ImageAndMask, Masks, split_batch
from ..networks import Network, ResponseRanking
from .descriptors import load_descriptor
from .descriptors.base import MAX_SIZE, NoDescriptor
from .given import describe_given

Features = dict[str, Tensor]
P = ParamSpec("P")
T = TypeVar("T")

LIGHTGLUE_NAMES = {"max_num_keypoints": "top_k", "resize": "max_size", "remove_borders": "border"}
OPTIONS = ["top_k", "detection_threshold", *LIGHTGLUE_NAMES, *field_names(Options)]


def _takes_lightglue_names(method: Callable[P, T]) -> Callable[P, T]:
    """Replace LightGlue's names among the options by ours. There, -1 keypoints means all."""

    @wraps(method)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        for theirs in LIGHTGLUE_NAMES.keys() & kwargs:
            if (ours := LIGHTGLUE_NAMES[theirs]) in kwargs:
                raise TypeError(f"{theirs} is another name for {ours}: give one")
            value = kwargs.pop(theirs)
            kwargs[ours] = None if (ours, value) == ("top_k", -1) else value
        return method(*args, **kwargs)

    return call


class Extractor(nn.Module):
    """Our keypoints with a descriptor.

    Args:
        descriptor: `compact` or `invariant`, which are ours and bundled; `disk`, `aliked`,
            `hardnet` or `tfeat`; or a module from (B, 1, 32, 32) to (B, D). `invariant` sets
            `levels=4` and `oriented=True`, unless told otherwise.
        descriptor_weights: for ours, a folder from training. For the others, safetensors or the
            upstream checkpoint; None lets kornia download them.
        disk_max_size: DISK and ALIKED describe a larger image at this longer side, to bound memory.
        device, weights, options: as for `BoNeSSST`. As for LightGlue's extractors, `options` may
            also be `max_num_keypoints`, `detection_threshold`, `remove_borders` and `resize`.
    """

    @_takes_lightglue_names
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
        top_k, threshold = check_count("top_k", top_k), _pop_threshold("Extractor()", options)
        self.conf = SimpleNamespace(max_num_keypoints=top_k, detection_threshold=threshold)
        disk_max_size = check_count("disk_max_size", disk_max_size, minimum=32)
        detector = BoNeSSST(device, weights, **options)
        described_by = load_descriptor(descriptor, descriptor_weights, disk_max_size)
        self.detector, self.descriptor = detector, described_by
        self.descriptor_name = name_of(descriptor_weights or descriptor)
        detector.options = self._checked(detector.options_with(**described_by.defaults | options))
        described_by.share(detector)
        self.to(self.detector.device).eval()

    @property
    def top_k(self) -> int | None:
        return self.conf.max_num_keypoints

    @top_k.setter
    def top_k(self, value: int | None) -> None:
        self.conf.max_num_keypoints = value

    @property
    def describes(self) -> bool:
        """False for what `as_extractor` makes of a detector."""
        return type(self.descriptor) is not NoDescriptor

    @classmethod
    def with_bundled_descriptor(cls, detector: BoNeSSST) -> "Extractor":
        """A bundled descriptor that can follow an existing detector, at its keypoints."""
        name = "invariant" if detector.options.gives_frames else "compact"
        options = asdict(detector.options)
        return cls(name, device=detector.device, weights=detector.network, **options)

    def detect_and_describe(
        self, image: ImageLike | Raster, *, mask: ImageLike | None = None, **options: Any
    ) -> tuple[Detection, Tensor]:
        """The detection and its (N, D) descriptors. `options` are `detect`'s, `top_k` too."""
        return self._run([(image, mask)], **options)[0]

    def extract(
        self, image: ImageLike | Raster, *, mask: ImageLike | None = None, **options: Any
    ) -> Features:
        """`keypoints` (1, N, 2), `keypoint_scores` (1, N), `descriptors` (1, N, D) of unit length,
        and `image_size` (1, 2) as (W, H). Patch descriptors and `invariant` add `scales` and
        `oris`, (1, N).
        """
        return self._features(*self.detect_and_describe(image, mask=mask, **options))

    def extract_batch(
        self, images: Iterable[ImageLike] | Tensor, *, mask: Masks = None, **options: Any
    ) -> list[Features]:
        """`extract` for each image, taken as `BoNeSSST.detect_batch` takes them."""
        return [self._features(*both) for both in self._run(split_batch(images, mask), **options)]

    @_takes_lightglue_names
    def forward(
        self,
        image: ImageLike | Raster | Mapping[str, Any],
        *,
        mask: Any = None,
        force_num_keypoints: bool = False,
        **options: Any,
    ) -> dict[str, Any]:
        """`extract`; or, as LightGlue's extractors are called, `{"image": batch}`.

        A batch's entries are stacked. If its images differ in their numbers of keypoints, they are
        lists instead. With `force_num_keypoints` they are always stacked, padded with zeros to
        (B, top_k, ...), and the entry `valid` tells the keypoints from the padding.
        """
        top_k: Any = check_count("top_k", options.get("top_k", self.top_k))
        if force_num_keypoints and (top_k is None or top_k > MAX_SLOTS):
            raise ValueError(f"force_num_keypoints needs a top_k up to {MAX_SLOTS}, not {top_k}")
        if not isinstance(image, Mapping):
            each = [self.extract(image, mask=mask, **options)]
        elif "image" in image:
            each = self.extract_batch(image["image"], mask=mask, **options)
        else:
            raise ValueError('a batch is given as {"image": (B, C, H, W) tensor}')
        if force_num_keypoints:
            each = [_padded(features, top_k) for features in each]
        entries = {key: [one[key][0] for one in each] for key in (each[0] if each else ())}
        return {
            key: torch.stack(parts) if len({part.shape for part in parts}) == 1 else parts
            for key, parts in entries.items()
        }

    @_takes_lightglue_names
    def _run(
        self, images_and_masks: Iterable[ImageAndMask], **options: Any
    ) -> list[tuple[Detection, Tensor]]:
        options = {"detection_threshold": self.conf.detection_threshold} | options
        top_k, threshold = options.pop("top_k", self.top_k), _pop_threshold("extract()", options)
        chosen, run = self._checked(self.detector.options_with(**options)), self.detector.run
        if in_tiles := self.descriptor.for_tiles(self.detector.network, chosen):
            return run(images_and_masks, top_k, chosen, in_tiles, threshold)
        if not self.describes:
            detected = run(images_and_masks, top_k, chosen, min_score=threshold)
            return [(found, found.keypoints[:, :0]) for found, _ in detected]
        results = []
        for image, mask in images_and_masks:
            raster = load_image(image, chosen)
            found = run([(raster, mask)], top_k, chosen, min_score=threshold)[0][0]
            results.append((found, self.describe(raster, found, chosen)))
        return results

    def _checked(self, options: Options) -> Options:
        if options.gives_frames and not self.descriptor.follows_frames:
            raise ValueError(
                f"the descriptor {self.descriptor_name} is upright and has one scale, so it cannot "
                f"follow {'oriented' if options.oriented else 'levels'}: use invariant or hardnet"
            )
        return options

    def describe(
        self,
        image: ImageLike | Raster,
        keypoints: Detection | Tensor | ArrayLike,
        options: Options | None = None,
        *,
        scales: Tensor | ArrayLike | None = None,
        angles: Tensor | ArrayLike | None = None,
    ) -> Tensor:
        """(N, D) descriptors at any (N, 2) keypoints; or (1, N, D) at `extract`'s (1, N, 2).

        Under `max_size`, the descriptor sees the image at the size of detection.

        Args:
            keypoints: or a `Detection`, which brings its own scales and angles.
            scales, angles: (N,) as in a `Detection`. Without them scales are 1. Angles that are
                missing or NaN are found under `oriented`, and else are 0.
        """
        if isinstance(keypoints, Detection):
            scales = keypoints.scales if scales is None else scales
            angles = keypoints.angles if angles is None and keypoints.oriented else angles
            keypoints = keypoints.keypoints
        given = as_rows(keypoints, "keypoints", 2).to(self.detector.device)
        options = self._checked(options or self.detector.options)
        raster, points = load_image(image, options), given.flatten(0, -2).float()
        models = self.detector, self.descriptor
        described = describe_given(*models, raster, options, points, scales, angles)[1]
        return described[None] if given.ndim == 3 else described

    def _features(self, found: Detection, descriptors: Tensor) -> Features:
        size = torch.tensor(found.image_size, dtype=torch.float32, device="cpu")
        features = {
            "keypoints": found.keypoints,
            "keypoint_scores": found.scores,
            "descriptors": descriptors,
            "image_size": send(size, descriptors.device),
        }
        if self.descriptor.keypoint_size:
            features["scales"] = found.scales * self.descriptor.keypoint_size
            features["oris"] = found.angles
        return {name: value[None] for name, value in features.items()}


def _padded(features: Features, top_k: int) -> Features:
    """Pad with zeros up to `top_k` keypoints, and add `valid`."""
    features = features | {"valid": torch.ones_like(features["keypoint_scores"], dtype=torch.bool)}
    missing = top_k - features["valid"].shape[1]
    return features | {
        name: torch.cat([value, value.new_zeros(1, missing, *value.shape[2:])], 1)
        for name, value in features.items()
        if name != "image_size"
    }


def as_extractor(model: BoNeSSST | Extractor) -> Extractor:
    """The one kind of model that callers deal with. A detector's has descriptors of length 0."""
    if isinstance(model, Extractor):
        return model
    extractor = Extractor(NoDescriptor(), device=model.device, weights=ResponseRanking())
    extractor.detector = model
    return extractor


def top_k_defaults_to_the_extractors(function: Callable[P, T]) -> Callable[P, T]:
    """Unless the caller passes `top_k`, take that of an `Extractor` among the arguments."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        if "top_k" not in given:
            kwargs.update(("top_k", x.top_k) for x in given.values() if isinstance(x, Extractor))
        return function(*args, **kwargs)

    return call


def _pop_threshold(function: str, options: dict[str, Any]) -> float | None:
    """Check the options' names, and take `detection_threshold` out of them."""
    check_names(function, options, OPTIONS, MISPLACED_OPTIONS)
    value = options.pop("detection_threshold", None)
    return None if value is None else check_number("detection_threshold", value, float, minimum=0)
