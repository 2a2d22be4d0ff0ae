"""Each method's keypoints and descriptors for each image, made once and kept on disk."""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor

from .. import __version__
from .._support.messages import progress_bar
from ..checkpoints.tensors import fingerprint, read_tensors, write_tensors
from ..features.descriptors import Descriptor
from ..image import ImageOptions, Raster, load_image
from ..image.raster import TO_UPRIGHT
from ..matching.copies import Extracted
from ..matching.view import View
from .methods import LoadedImage, Method, Rows
from .pairs import ImageFile

CACHE_VERSION = 2
STORED = ImageOptions(orientation="stored")
RIGHT_ANGLES = [TO_UPRIGHT[tag] for tag in (1, 8, 3, 6)]


def digest(*parts: object) -> str:
    """A file name that changes with any of `parts`, and with the release."""
    return hashlib.sha256(ascii((CACHE_VERSION, __version__, parts)).encode()).hexdigest()[:32]


class FeatureCache:
    """Files are named by all that decides their content, so a stale one is never read."""

    def __init__(
        self,
        methods: Mapping[str, Method],
        descriptor: Descriptor[Any] | None,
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

    def path(self, name: str, image: ImageFile) -> Path:
        return self.folder(name) / f"{image_key(image)}.safetensors"

    def view(self, name: str, image: ImageFile, top_k: int) -> View:
        """The best features of an image, in its stored frame."""
        stored = read_tensors(self.path(name, image))[0]
        keypoints, descriptors = stored["keypoints"][:top_k], stored["descriptors"][:top_k]
        size = tuple(stored["size"].tolist())
        return View(keypoints.double().numpy(), descriptors.to(self.device), size)

    def size(self, name: str, image: ImageFile) -> tuple[int, int]:
        with safe_open(self.path(name, image), "np") as stored:
            width, height = stored.get_tensor("size").tolist()
        return width, height

    def load(self, name: str, image: ImageFile) -> Raster:
        return load_image(image.path, replace(STORED, value_range=self.methods[name].value_range))

    @torch.no_grad()
    def extract(self, name: str, raster: Raster, top_k: int) -> Extracted:
        """Features of an image that is not kept."""
        keypoints, descriptors = self._extract(name, LoadedImage(raster, self.device))
        return Extracted(keypoints[:top_k], descriptors[:top_k].to(self.device))

    @torch.no_grad()
    def fill(self, images: Sequence[ImageFile], progress: bool) -> None:
        """Make what is missing, an image at a time: the methods share the descriptor's work."""
        missing = {s: [n for n in self.methods if not self.path(n, s).exists()] for s in images}
        work = [(image, names) for image, names in missing.items() if names]
        shown = progress and bool(work)
        for image, names in progress_bar(work, "features", unit="image", show=shown):
            rotation, by_range = RIGHT_ANGLES[image.right_angles], {}
            for name in names:
                if (value_range := self.methods[name].value_range) not in by_range:
                    upright = self.load(name, image).turned(rotation)
                    by_range[value_range] = LoadedImage(upright, self.device)
                loaded = by_range[value_range]
                keypoints, descriptors = self._extract(name, loaded)
                features = {
                    "keypoints": rotation.inverse().points(keypoints, loaded.raster.size),
                    "descriptors": descriptors.half(),
                    "size": torch.tensor(rotation.size(loaded.raster.size)),
                }
                write_tensors(self.path(name, image), features, {})

    def _extract(self, name: str, image: LoadedImage) -> tuple[Tensor, Tensor]:
        method = self.methods[name]
        if method.extract and not self.descriptor:
            found, descriptors = method.extract(image, self.top_k)
            return self._checked(name, found), torch.as_tensor(descriptors)[: self.top_k]
        keypoints = self._checked(name, method.detect(image, self.top_k))
        prepared = image.prepared(self.descriptor, self.descriptor_key)
        return keypoints, self.descriptor.describe(prepared, keypoints)

    def _checked(self, name: str, found: Rows) -> Tensor:
        keypoints = torch.as_tensor(found, dtype=torch.float32, device=self.device)
        if keypoints.ndim != 2 or keypoints.shape[1] != 2 or not keypoints.isfinite().all():
            raise ValueError(f"{name} must give finite (N, 2) keypoints, not {[*keypoints.shape]}")
        return keypoints[: self.top_k]


def image_key(image: ImageFile) -> str:
    """Changes when the file does."""
    status = image.path.stat()
    return digest(str(image.path.resolve()), status.st_size, status.st_mtime_ns, image.right_angles)
