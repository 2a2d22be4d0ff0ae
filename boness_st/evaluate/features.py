"""Each method's keypoints and descriptors for each image, made once and kept on disk."""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from .. import __version__
from ..checkpoints.tensors import fingerprint, read_tensors, write_tensors
from ..image import ImageOptions, Raster, load_image
from ..image.orientation import TO_UPRIGHT
from ..matching.descriptors import Descriptor
from ..matching.views import View
from .methods import Method, Picture
from .pairs import Shot

CACHE_VERSION = 1
STORED = ImageOptions(orientation="stored")
QUARTER_TURNS = [TO_UPRIGHT[tag] for tag in (1, 8, 3, 6)]


class Features(NamedTuple):
    """One method's features of one image, best first."""

    keypoints: Tensor
    descriptors: Tensor
    size: Tensor  # (width, height)


def digest(*parts: Any) -> str:
    """A file name that changes with any of `parts`, and with the release."""
    return hashlib.sha256(ascii((CACHE_VERSION, __version__, parts)).encode()).hexdigest()[:32]


class FeatureCache:
    """Files are named by all that decides their content, so a stale one is never read."""

    def __init__(
        self,
        methods: Mapping[str, Method],
        descriptor: Descriptor | None,
        top_k: int,
        device: torch.device,
        folders: tuple[Path, Path],
    ) -> None:
        """`folders` are a lasting one, and a temporary one for methods without a key."""
        self.methods, self.top_k, self.device, self.folders = methods, top_k, device, folders
        self.descriptor: Any = descriptor and descriptor.to(device)
        self.descriptor_key = fingerprint(descriptor) if descriptor else "own"
        lacking = [name for name, method in methods.items() if method.extract is None]
        if lacking and not descriptor:
            raise ValueError(f"{lacking[0]} has no descriptor of its own: choose one for all")
        self.keys = {name: method.key or uuid.uuid4().hex for name, method in methods.items()}

    def folder(self, name: str) -> Path:
        """Where a method's files are."""
        root = self.folders[0 if self.methods[name].key else 1]
        return root / digest(self.keys[name], self.descriptor_key, str(self.descriptor), self.top_k)

    def path(self, name: str, shot: Shot) -> Path:
        return self.folder(name) / f"{shot_key(shot)}.safetensors"

    def view(self, name: str, shot: Shot, top_k: int, *, with_pixels: bool) -> View:
        """The best features of a shot, in its stored frame."""
        stored = read_tensors(self.path(name, shot))[0]
        raster = load_image(shot.path, STORED) if with_pixels else None
        keypoints, descriptors = stored["keypoints"][:top_k], stored["descriptors"][:top_k]
        size = tuple(stored["size"].tolist())
        return View(keypoints.double().numpy(), descriptors.to(self.device), size, raster)

    @torch.no_grad()
    def extract(self, name: str, raster: Raster, top_k: int) -> tuple[Tensor, Tensor]:
        """Features of an image that is not kept."""
        keypoints, descriptors = self._extract(name, Picture(raster, self.device))
        return keypoints[:top_k], descriptors[:top_k].to(self.device)

    @torch.no_grad()
    def fill(self, shots: Sequence[Shot], progress: bool) -> None:
        """Make what is missing, an image at a time: the methods share the descriptor's work."""
        missing = {s: [n for n in self.methods if not self.path(n, s).exists()] for s in shots}
        work = [(shot, names) for shot, names in missing.items() if names]
        for shot, names in tqdm(work, "features", unit="image", disable=not (progress and work)):
            stored = load_image(shot.path, STORED)
            turn = QUARTER_TURNS[shot.quarter_turns]
            picture = Picture(stored.turned(turn), self.device)
            for name in names:
                keypoints, descriptors = self._extract(name, picture)
                features = Features(
                    turn.inverse().points(keypoints, picture.raster.size),
                    descriptors.half(),
                    torch.tensor(stored.size),
                )
                write_tensors(self.path(name, shot), features._asdict(), {})

    def _extract(self, name: str, picture: Picture) -> tuple[Tensor, Tensor]:
        method = self.methods[name]
        if method.extract and not self.descriptor:
            found, descriptors = method.extract(picture, self.top_k)
            return self._checked(name, found), torch.as_tensor(descriptors)[: self.top_k]
        keypoints = self._checked(name, method.detect(picture, self.top_k))
        prepared = picture.prepared(self.descriptor, self.descriptor_key)
        return keypoints, self.descriptor.describe(prepared, keypoints)

    def _checked(self, name: str, found: Any) -> Tensor:
        keypoints = torch.as_tensor(found, dtype=torch.float32, device=self.device)
        if keypoints.ndim != 2 or keypoints.shape[1] != 2 or not keypoints.isfinite().all():
            raise ValueError(
                f"{name} must give finite (N, 2) keypoints, not {tuple(keypoints.shape)}"
            )
        return keypoints[: self.top_k]


def shot_key(shot: Shot) -> str:
    """Changes when the file does."""
    status = shot.path.stat()
    return digest(str(shot.path.resolve()), status.st_size, status.st_mtime_ns, shot.quarter_turns)
