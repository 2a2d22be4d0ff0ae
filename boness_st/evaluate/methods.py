"""The methods of a comparison: ours, the baselines, or any callable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor

from .._support.devices import Device, choose_device
from .._support.extras import require
from .._support.ops import resize_points
from ..checkpoints.tensors import Weights, fingerprint, load_into, with_weights
from ..detect.detector import BoNeSSST
from ..features import Extractor
from ..features.descriptors import Descriptor
from ..features.descriptors.aliked import AlikedDescriptor, best_maxima
from ..features.descriptors.disk import DiskDescriptor
from ..features.extractor import as_extractor
from ..image import Raster
from ..image.arrays import ValueRange
from ..image.raster import to_gray
from ..networks import ResponseRanking

PEERS = ("shi-tomasi", "sift", "disk", "aliked", "keynet", "xfeat", "orb")


@dataclass
class LoadedImage:
    """An image while its features are made. Its detectors share what they can."""

    raster: Raster
    device: torch.device
    _prepared: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def rgb(self) -> Tensor:
        return self.raster.window(device=self.device).expand(3, -1, -1)

    def prepared(self, descriptor: Descriptor[Any], key: str) -> Any:
        if key not in self._prepared:
            self._prepared[key] = descriptor.prepare(self.raster)
        return self._prepared[key]


Rows = Tensor | np.ndarray
Detect = Callable[[LoadedImage, int], Rows]
Extract = Callable[[LoadedImage, int], tuple[Rows, Rows]]
Baseline = tuple[torch.nn.Module, Detect, Extract | None]


@dataclass(frozen=True)
class Method:
    """Given an image and `top_k`, `detect` gives (N, 2) keypoints, best first.

    If the method has a descriptor of its own, `extract` gives keypoints and (N, D) descriptors.
    """

    detect: Detect
    key: str | None = None  # equal keys give equal features; without one, nothing is cached
    extract: Extract | None = None
    value_range: ValueRange | None = None  # with which its images are read


def as_method(detector: Method | BoNeSSST | Extractor | Callable[[Tensor, int], Rows]) -> Method:
    """A callable takes a (3, H, W) image in [0, 1] and `top_k`, and gives (N, 2), best first."""
    if isinstance(detector, Method):
        return detector
    if isinstance(detector, BoNeSSST | Extractor):
        model = as_extractor(detector)
        return _ours(
            model if model.describes else Extractor.with_bundled_descriptor(model.detector)
        )
    if not callable(detector):
        raise TypeError(f"a detector is a BoNeSSST, a peer(...) or a callable, not {detector!r}")
    return Method(lambda image, top_k: detector(image.rgb.clone(), top_k))


def _ours(extractor: Extractor) -> Method:
    def extract(image: LoadedImage, top_k: int) -> tuple[Tensor, Tensor]:
        found, descriptors = extractor.detect_and_describe(image.raster, top_k=top_k)
        return found.keypoints, descriptors

    detector, network = extractor.detector, extractor.detector.network
    key = f"{network.name} {network.config()} {fingerprint(extractor)} {detector.options}"
    key += f" {extractor.descriptor.max_size}"

    def detect(image: LoadedImage, top_k: int) -> Tensor:
        return detector.detect(image.raster, top_k).keypoints

    return Method(detect, key, extract, detector.options.value_range)


def peer(name: str, weights: Weights | None = None, device: Device = None) -> Method:
    """A baseline from `PEERS`. The learned ones are kornia's, which downloads missing weights."""
    if name not in PEERS:
        raise ValueError(f"the baselines are {', '.join(PEERS)}, not {name!r}")
    if name == "shi-tomasi":
        return as_method(BoNeSSST(device, ResponseRanking()))
    if name == "sift":
        return Method(_sift_keypoints, f"sift {cv2.__version__}", _sift_features)
    if name == "orb":
        return Method(lambda *x: _orb_features(*x)[0], f"orb {cv2.__version__}", _orb_features)
    make = {"disk": _disk, "aliked": _aliked, "keynet": _keynet, "xfeat": _xfeat}[name]
    module, detect, extract = make(weights, name)
    module.to(choose_device(device))
    version = require("kornia", "descriptors").__version__
    return Method(detect, f"{name} {fingerprint(module)} {version}", extract)


def _sift(image: LoadedImage) -> tuple[Callable[..., cv2.SIFT], np.ndarray]:
    """SIFT without a contrast threshold, so that it fills the budget; and the grey image."""
    gray = (to_gray(image.rgb) * 255).round().byte().cpu().numpy()
    return partial(cv2.SIFT.create, contrastThreshold=0, enable_precise_upscale=True), gray


def _sift_keypoints(image: LoadedImage, top_k: int) -> np.ndarray:
    """Each position once, whatever its orientations."""
    create, gray = _sift(image)
    found = sorted(create().detect(gray, None), key=lambda point: -point.response)
    return np.array(list(dict.fromkeys(point.pt for point in found))[:top_k]).reshape(-1, 2)


def _sift_features(image: LoadedImage, top_k: int) -> tuple[np.ndarray, np.ndarray]:
    """SIFT's keypoints and descriptors, normalised as RootSIFT, as COLMAP does."""
    create, gray = _sift(image)
    found, descriptors = create(top_k).detectAndCompute(gray, None)
    rows = np.asarray(descriptors) if found else np.zeros((0, 128))
    return _best_first(found, np.sqrt(rows / rows.sum(1, keepdims=True).clip(1e-9)))


def _orb_features(image: LoadedImage, top_k: int) -> tuple[np.ndarray, np.ndarray]:
    """ORB, with bits of ±1, whose Euclidean distance is the root of the Hamming distance."""
    gray, orb = _sift(image)[1], cv2.ORB.create(top_k)
    found, rows = orb.detectAndCompute(gray, None) if min(gray.shape) > 1 else ((), None)
    bits = np.unpackbits(np.asarray(rows, np.uint8), 1) if found else np.zeros((0, 256))
    return _best_first(found, bits * 2.0 - 1)


def _best_first(found: Sequence[cv2.KeyPoint], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort([-point.response for point in found], kind="stable")
    return np.array([point.pt for point in found]).reshape(-1, 2)[order], rows[order]


def _in_two_steps(
    module: Descriptor[Any], find: Callable[[LoadedImage, Any, int], Tensor]
) -> Baseline:
    """A baseline whose keypoints and descriptors both come from what it has prepared."""
    key = fingerprint(module)

    def detect(image: LoadedImage, top_k: int) -> Tensor:
        return find(image, image.prepared(module, key), top_k)

    def extract(image: LoadedImage, top_k: int) -> tuple[Tensor, Tensor]:
        keypoints = detect(image, top_k)
        return keypoints, module.describe(image.prepared(module, key), keypoints)

    return module, detect, extract


def _disk(weights: Weights | None, how: str) -> Baseline:
    disk = DiskDescriptor(weights, argument=how)

    def find(image: LoadedImage, trunk: Any, top_k: int) -> Tensor:
        width, height = np.rint(trunk.zoom.cpu().numpy() * image.raster.size).astype(int)
        peaks = best_maxima(disk.heatmap(trunk)[:height, :width], top_k)
        return resize_points(peaks, 1 / trunk.zoom)

    return _in_two_steps(disk, find)


def _aliked(weights: Weights | None, how: str) -> Baseline:
    aliked = AlikedDescriptor(weights, argument=how)
    return _in_two_steps(aliked, lambda _, levels, top_k: aliked.detect(levels, top_k))


def _keynet(weights: Weights | None, how: str) -> Baseline:
    kornia = require("kornia.feature", "descriptors")
    make, download = (partial(kornia.KeyNet, pretrained=choice) for choice in (False, True))
    model = with_weights(make, download, weights, how)

    def detect(image: LoadedImage, top_k: int) -> Tensor:
        settings = kornia.keynet.keynet_default_config["Detector_conf"]
        detector = kornia.MultiResolutionDetector(model, top_k, settings)
        frames = detector(to_gray(image.rgb)[None, None])[0]
        return frames[frames.flatten(2).any(2)][:, :, 2]

    return model, detect, None


def _xfeat(weights: Weights | None, how: str) -> Baseline:
    kind = require("kornia.feature", "descriptors", "XFeat")
    xfeat = kind().eval() if weights else with_weights(kind, kind.from_pretrained, None, how)
    if weights:
        load_into(xfeat.net, weights, optional="fine_matcher.")
        xfeat.net.fine_matcher = torch.nn.Identity()  # unused, and random if the file lacks it

    def extract(image: LoadedImage, top_k: int) -> tuple[Tensor, Tensor]:
        found = xfeat.detectAndCompute(image.rgb[None], top_k)[0]
        return found["keypoints"].clone(), found["descriptors"].clone()

    return xfeat, lambda image, top_k: extract(image, top_k)[0], extract
