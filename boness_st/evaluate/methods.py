"""The detectors of a comparison: ours, the peers, or any callable."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor

from .._support.devices import Device, choose_device
from .._support.extras import require
from ..checkpoints.tensors import Weights, fingerprint
from ..detector import BoNeSSST
from ..image import Raster
from ..matching.descriptors.aliked import AlikedDetector, best_maxima
from ..matching.descriptors.disk import DiskDescriptor
from ..matching.descriptors.pretrained import load_into, with_weights
from ..method.shi_tomasi import to_gray
from ..networks import ResponseRanking

PEERS = ("shi-tomasi", "sift", "disk", "aliked", "keynet", "xfeat")


@dataclass
class Picture:
    """An image while its features are made. Its detectors share what they can."""

    raster: Raster
    device: torch.device
    _prepared: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def rgb(self) -> Tensor:
        return self.raster.window(device=self.device).expand(3, -1, -1)

    def prepared(self, descriptor: Any, key: str) -> Any:
        if key not in self._prepared:
            self._prepared[key] = descriptor.prepare(self.raster)
        return self._prepared[key]


@dataclass(frozen=True)
class Method:
    """`detect(picture, top_k)` gives (N, 2) keypoints, best first."""

    detect: Callable[[Picture, int], Any]
    key: str | None = None  # equal keys give equal keypoints; without one, nothing is cached


def as_method(detector: Method | BoNeSSST | Callable[[Tensor, int], Any]) -> Method:
    """A callable takes a (3, H, W) image in [0, 1] and `top_k`, and gives (N, 2), best first."""
    if isinstance(detector, Method):
        return detector
    if isinstance(detector, BoNeSSST):
        network = detector.network
        key = f"{network.name} {network.config()} {fingerprint(network)} {detector.options}"
        return Method(lambda picture, top_k: detector.detect(picture.raster, top_k).keypoints, key)
    if not callable(detector):
        raise TypeError(f"a detector is a BoNeSSST, a peer(...) or a callable, not {detector!r}")
    return Method(lambda picture, top_k: detector(picture.rgb.clone(), top_k))


def peer(name: str, weights: Weights | None = None, device: Device = None) -> Method:
    """One of `PEERS`. The learned ones are kornia's; without `weights` it downloads them."""
    if name not in PEERS:
        raise ValueError(f"the peers are {', '.join(PEERS)}, not {name!r}")
    if name == "shi-tomasi":
        return as_method(BoNeSSST(device, ResponseRanking()))
    if name == "sift":
        return Method(_sift, f"sift {cv2.__version__}")
    make = {"disk": _disk, "aliked": _aliked, "keynet": _keynet, "xfeat": _xfeat}[name]
    module, detect = make(weights, f"{name}=FILE")
    module.to(choose_device(device))
    return Method(
        detect, f"{name} {fingerprint(module)} {require('kornia', 'descriptors').__version__}"
    )


def _sift(picture: Picture, top_k: int) -> np.ndarray:
    """Without a contrast threshold, so that it fills the budget; each position once."""
    gray = (to_gray(picture.rgb) * 255).round().byte().cpu().numpy()
    found = cv2.SIFT.create(contrastThreshold=0, enable_precise_upscale=True).detect(gray, None)
    positions = dict.fromkeys(
        point.pt for point in sorted(found, key=lambda point: -point.response)
    )
    return np.array(list(positions)[:top_k]).reshape(-1, 2)


def _disk(weights: Weights | None, how: str) -> tuple[Any, Any]:
    disk = DiskDescriptor(weights, how_to_pass=how)
    key = fingerprint(disk)

    def detect(picture: Picture, top_k: int) -> Tensor:
        trunk = picture.prepared(disk, key)
        width, height = (trunk.zoom.cpu() * torch.tensor(picture.raster.size)).round().long()
        pixels = best_maxima(disk.heatmap(trunk)[:height, :width], top_k)[0]
        return (pixels + 0.5) / trunk.zoom - 0.5

    return disk, detect


def _aliked(weights: Weights | None, how: str) -> tuple[Any, Any]:
    aliked = AlikedDetector(weights, how)
    return aliked, lambda picture, top_k: aliked(picture.rgb, top_k)[0]


def _keynet(weights: Weights | None, how: str) -> tuple[Any, Any]:
    kornia = require("kornia.feature", "descriptors")
    make, download = (partial(kornia.KeyNet, pretrained=choice) for choice in (False, True))
    model = with_weights(make, download, weights, how)

    def detect(picture: Picture, top_k: int) -> Tensor:
        settings = kornia.keynet.keynet_default_config["Detector_conf"]
        frames = kornia.MultiResolutionDetector(model, top_k, settings)(
            to_gray(picture.rgb)[None, None]
        )[0]
        return frames[kornia.laf_is_filled(frames)][:, :, 2]

    return model, detect


def _xfeat(weights: Weights | None, how: str) -> tuple[Any, Any]:
    kind = require("kornia.feature", "descriptors").XFeat
    xfeat = kind().eval() if weights else with_weights(kind, kind.from_pretrained, None, how)
    if weights:
        load_into(xfeat.net, weights, optional="fine_matcher.")
        xfeat.net.fine_matcher = torch.nn.Identity()  # unused, and random if the file lacks it

    def detect(picture: Picture, top_k: int) -> Tensor:
        return xfeat.detectAndCompute(picture.rgb[None], top_k)[0]["keypoints"].clone()

    return xfeat, detect
