"""From new photographs to their poses in a COLMAP model."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy import ndarray
from PIL import Image

from .._support.devices import Device
from .._support.extras import require
from .._support.files import write_atomically
from .._support.messages import argument
from ..checkpoints.settings import NAMES, describe_changes
from ..features import Extractor
from ..image import load_image
from .colmap.absolute_pose import Registration, register
from .colmap.database import TO_COLMAP
from .colmap.quiet import quiet_colmap
from .detect import Sources, detect_collection, name_images, stored_settings
from .formats import not_ours, open_features, remedy
from .groups import GroupsWarning
from .match import match_collection
from .match_files import HlocMatches
from .outputs import FEATURES, MODEL
from .settings import arguments_of, settings_of

if TYPE_CHECKING:
    from pycolmap import Reconstruction

NEIGHBOURS = 20
MAX_MOVE = 16
"""Aligning the tracks has moved no keypoint by more pixels, at the size of detection."""
POSE_LINE = re.compile(r".+( [-+.\de]+){7}")


class Localized(NamedTuple):
    poses: dict[str, ndarray]  # (3, 4) from the world to the camera, by name
    left_out: dict[str, str]  # why, by name

    def __str__(self) -> str:
        lines = [f"{len(self.poses)} of {len(self.poses) + len(self.left_out)} images localised"]
        return "\n".join(
            lines + [f"{name} has no pose: {why}" for name, why in self.left_out.items()]
        )


def localize(
    model: str | Path,
    images: Mapping[str, str | Path] | Sources,
    output: str | Path | None = None,
    *,
    features: str | Path | None = None,
    extractor: Extractor | None = None,
    neighbours: int = NEIGHBOURS,
    overwrite: bool = False,
    device: Device = None,
) -> Localized:
    """The poses of photographs in a model. One that fits better mirrored gets none.

    Args:
        model: the output of `reconstruct`; or, with `features`, the folder of any COLMAP model.
        output: a text file, with `name qw qx qy qz tx ty tz` on each line, as hloc writes it.
        features: the feature file that the model was made from.
        extractor: for a feature file from weights that are not bundled.
        neighbours: match each photograph to this many most similar images of the model.
        overwrite: replace an output that holds something else than poses.
    """
    require("h5py", "hdf5")
    require("pycolmap", "colmap")
    named = images if isinstance(images, Mapping) else name_images(images)
    photos = {name: Path(path) for name, path in named.items()}
    if output and Path(output).exists() and not overwrite:
        lines = Path(output).read_text("utf-8", "replace").splitlines()
        if not all(map(POSE_LINE.fullmatch, lines)):
            raise FileExistsError(f"{output} holds something else than poses: {remedy()}")

    with quiet_colmap():
        place = Map.open(Path(model), Path(features or Path(model, FEATURES)), extractor, device)
        found = place.without_mirrored(place.register(photos, neighbours), photos, neighbours)
    poses = {name: each.pose for name, each in found.items() if each.pose}
    if output:
        write_atomically(output, "".join(_line(name, pose) for name, pose in poses.items()))
    left_out = {name: each.why_not for name, each in found.items() if name not in poses}
    return Localized({name: pose.matrix() for name, pose in poses.items()}, left_out)


def _line(name: str, pose: Any) -> str:
    x, y, z, w = pose.rotation.quat
    return " ".join(map(str, [name, w, x, y, z, *pose.translation])) + "\n"


@dataclass(frozen=True)
class Map:
    """A model, the feature file that it was made from, and the extractor of those features."""

    model: "Reconstruction"
    features: Path
    extractor: Extractor

    @classmethod
    def open(
        cls, folder: Path, features: Path, extractor: Extractor | None, device: Device
    ) -> "Map":
        folder = folder / MODEL if (folder / MODEL).is_dir() else folder
        if not any(folder.glob("points3D.*")):
            raise FileNotFoundError(f"there is no COLMAP model in {folder}")
        if not features.is_file():
            raise FileNotFoundError(
                f"there is no {features}: give the model's file as {argument('features')}"
            )
        if not (stored := stored_settings(features)):
            raise not_ours(features)
        extractor = extractor or Extractor(**arguments_of(stored), device=device)
        weights = {k: v for k, v in stored.items() if k in ("weights", "descriptor", NAMES)}
        if changes := describe_changes(weights, settings_of(extractor, None, None)):
            raise ValueError(f"{features} is from other weights ({changes}): give those")
        model = require("pycolmap", "colmap").Reconstruction(folder)
        _check_keypoints(model, features)
        return cls(model, features, extractor)

    def register(self, photos: dict[str, Path], neighbours: int) -> dict[str, Registration]:
        # These names differ from the map's, which a photograph's own may not.
        queries = {f"query#{number}": name for number, name in enumerate(photos)}
        registrations = dict.fromkeys(photos, Registration(why_not="it cannot be read"))
        with TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", GroupsWarning)  # each lost photograph gets its reason
            detected, matched = Path(folder, "queries.h5"), Path(folder, "matches.h5")
            paths = {query: photos[name] for query, name in queries.items()}
            if not detect_collection(self.extractor, paths, detected).detected:
                return registrations
            options: Any = {"neighbours": neighbours, "device": self.extractor.detector.device}
            match_collection(
                detected, matched, map_features=self.features, keep_doubtful=True, **options
            )
            in_model = [self.model.image(number).name for number in self.model.reg_image_ids()]
            with open_features(detected) as file:
                for query in file.sources:
                    matches = HlocMatches(matched, ordered=True).read(query, in_model)
                    keypoints = file.keypoints(query) + TO_COLMAP
                    found = register(
                        self.model, paths[query], keypoints, matches, file.pixel(query)
                    )
                    registrations[queries[query]] = found
        return registrations

    def without_mirrored(
        self, found: dict[str, Registration], photos: dict[str, Path], neighbours: int
    ) -> dict[str, Registration]:
        """A mirrored photograph of a symmetric building has a pose too, but fits better flipped."""
        with TemporaryDirectory() as folder:
            placed = [name for name in photos if found[name].pose]
            flipped = {name: Path(folder, f"{number}.jpg") for number, name in enumerate(placed)}
            for name, path in flipped.items():
                pixels = load_image(photos[name], self.extractor.detector.options).window()
                pixels = (255 * pixels).round().byte().permute(1, 2, 0).squeeze(2).flip(1)
                Image.fromarray(pixels.numpy()).save(path, quality=95)
            rivals = self.register(flipped, neighbours) if flipped else {}
        mirrored = [name for name, rival in rivals.items() if rival.inliers > found[name].inliers]
        return found | dict.fromkeys(mirrored, Registration(why_not="it is mirrored"))


def _check_keypoints(model: "Reconstruction", features: Path) -> None:
    """Matches to other keypoints than the model's would give wrong points."""
    with open_features(features) as file:
        for image in map(model.image, model.reg_image_ids()):
            theirs = np.reshape([point.xy for point in image.points2D], (-1, 2)) - TO_COLMAP
            ours = file.keypoints(image.name) if image.name in file.sources else np.zeros((0, 2))
            if (
                ours.shape != theirs.shape
                or (np.abs(ours - theirs) > MAX_MOVE * file.pixel(image.name)).any()
            ):
                raise ValueError(f"the model was not made from {features}: {image.name} differs")
