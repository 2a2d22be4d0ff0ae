"""From a folder of photographs, or a video, to a COLMAP model."""

import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .._support.devices import Device, choose_device
from .._support.extras import require
from .._support.lock import exclusive
from .._support.options import check_names, field_names
from .._support.processes import Processes
from ..checkpoints.weights import MATCH_WEIGHTS
from ..features import Extractor
from ..matching import MatchOptions
from ..matching.images import INVARIANT_TOP_K
from .colmap.mapper import Mapping, run_mapper
from .colmap.quiet import quiet_colmap
from .colmap.verified import VerifiedPair, verified_pairs
from .detect import detect_collection, name_images, stored_settings
from .formats import open_features
from .groups import Groups, GroupsWarning
from .match import match_collection
from .outputs import DATABASE, FEATURES, ModelFolder
from .pixels import Pixels
from .settings import arguments_of
from .tracks import adjust, align_tracks
from .video import write_frames

FEATURE_LADDER: tuple[dict[str, Any], ...] = (
    {"descriptor": "invariant", "top_k": INVARIANT_TOP_K},
    {"descriptor": "compact", "weights": MATCH_WEIGHTS, "top_k": 3072},
    {"descriptor": "invariant", "top_k": 2 * INVARIANT_TOP_K},
)
"""The features to try in turn, until one gives a good model."""
MIN_TRUSTED_SHARE = 0.25
"""If fewer of the verified pairs are trusted, they are too weak to vouch for a model."""
BENT = (
    "The model is doubtful: it contradicts {:.0%} of the trusted pairs. The scene may repeat "
    "itself, or move; or the given cameras may be wrong."
)
NEIGHBOURS = 1, 2, 3, 4, 32
"""The ranks of similarity to match. The far one gives a dense sequence its wide baselines."""
MORE_NEIGHBOURS = 20
"""An image that the trusted pairs or the mapper leave out is matched to this many."""
FOLLOWING = 10
PAIR_OPTIONS = "pairs", "neighbours", "following"
CAMERA_OPTIONS = "camera_mode", "camera_model", "camera_params", "intrinsics"


class ModelSummary(NamedTuple):
    registered: list[str]
    left_out: dict[str, str]  # why, by name
    points: int
    track_length: float  # the mean
    error: float  # the mean reprojection error, in pixels
    reason: str | None = None  # why to doubt the model

    def __str__(self) -> str:
        total = len(self.registered) + len(self.left_out)
        lines = [
            f"{len(self.registered)} of {total} images registered",
            f"{self.points} points, mean track length {self.track_length:.2f}",
            f"mean reprojection error {self.error:.3f} px",
            *filter(None, [self.reason]),
        ]
        return "\n".join(lines + [f"left out {name}: {why}" for name, why in self.left_out.items()])


class Attempt(NamedTuple):
    """What one kind of features gave."""

    folder: Path
    mapping: Mapping
    left_out: dict[str, str]
    is_good: bool


def reconstruct(
    images: str | Path,
    output: str | Path,
    *,
    extractor: Extractor | None = None,
    mask: str | Path | None = None,
    overwrite: bool = False,
    device: Device = None,
    ranks: Processes | None = None,
    **options: Any,
) -> ModelSummary | None:
    """Write a model of a folder of photographs or of a video, with undistorted copies.

    A second call takes over the features and matches that are done, and adds new images.

    Args:
        extractor: the features. Without it, those that `output` has; for a new one, invariant
            ones, and others if those leave images out, or give weak pairs or a bent model.
        mask: a file for all images, or a folder of COLMAP's masks.
        ranks: the processes of `torchrun`. Only the first gets a summary.
        options: those of `match_collection` for pairs, cameras and matching.
    """
    require("h5py", "hdf5")
    require("pycolmap", "colmap")
    known = [*PAIR_OPTIONS, *CAMERA_OPTIONS, *field_names(MatchOptions)]
    check_names("reconstruct()", options, known, {"top_k": "give it to an Extractor"})
    source, folder = Path(images), ModelFolder(Path(output))
    device = extractor.detector.device if extractor else choose_device(device)
    processes = ranks or Processes(0, 1, device)
    folder.check(source, overwrite=overwrite)
    with exclusive(folder.path / "run", processes), quiet_colmap():
        if processes.number == 0:
            folder.prepare(overwrite=overwrite)
            if source.is_file():
                write_frames(source, folder.frames)
        processes.wait()
        job = Job.of(source, folder, mask, options, processes)
        best = None
        for place, features in _features(folder, extractor, processes.device):
            attempt = job.attempt(place, features)
            best = attempt if best is None or attempt.mapping.rank > best.mapping.rank else best
            if processes.sum(torch.tensor(int(attempt.is_good))):
                break
        assert best
        return job.finish(best) if processes.number == 0 else None


def _features(
    folder: ModelFolder, given: Extractor | None, device: torch.device
) -> Iterator[tuple[Path, Extractor]]:
    """The features to try, each with the folder for its files."""
    stored = stored_settings(folder.path / FEATURES)
    arguments = arguments_of(stored) if stored else FEATURE_LADDER[0]
    is_open = not (given or folder.is_finished) and arguments.items() >= FEATURE_LADDER[0].items()
    yield folder.path, given or Extractor(**arguments, device=device)
    for number, arguments in enumerate(FEATURE_LADDER[1:] if is_open else (), 1):
        yield folder.retry(number), Extractor(**arguments, device=device)


@dataclass(frozen=True)
class Job:
    root: Path
    images: dict[str, Path]
    output: ModelFolder
    mask: str | Path | None
    options: dict[str, Any]
    processes: Processes

    @classmethod
    def of(
        cls,
        source: Path,
        output: ModelFolder,
        mask: str | Path | None,
        options: dict[str, Any],
        processes: Processes,
    ) -> "Job":
        """List the images, and choose a video's pairs unless the user has."""
        root = output.frames if source.is_file() else source
        images = name_images(root)
        if not source.is_file():
            images = {name: path for name, path in images.items() if not output.holds(path)}
        if len(images) < 2:
            raise ValueError(f"a model needs two images or more, and {source} has {len(images)}")
        if source.is_file() and not any(map(options.get, PAIR_OPTIONS)):
            options = options | {"following": FOLLOWING}
        return cls(root, images, output, mask, options, processes)

    @property
    def refines_cameras(self) -> bool:
        return all(self.options.get(name) is None for name in ("camera_params", "intrinsics"))

    def attempt(self, folder: Path, extractor: Extractor) -> Attempt:
        """Detect, match and map; unless the user has chosen the pairs, with more where needed."""
        features, database, processes = folder / FEATURES, folder / DATABASE, self.processes
        if folder != self.output.path:
            processes.say(f"trying {extractor.top_k} keypoints with {extractor.descriptor_name}")
        counts = detect_collection(
            extractor, self.images, features, mask=self.mask, ranks=processes
        )
        processes.wait()
        if any(map(self.options.get, PAIR_OPTIONS)):
            self.match(folder)
            return self.map(folder, counts.failed)
        self.match(folder, neighbours=NEIGHBOURS)
        self.match_more(folder, _apart(database))
        attempt = self.map(folder, counts.failed)
        if self.match_more(folder, _with_partners(database, self.left_out(attempt))):
            return max(self.map(folder, counts.failed), attempt, key=lambda x: x.mapping.rank)
        return attempt

    def match(self, folder: Path, **pairs: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GroupsWarning)  # the summary names each lost image
            match_collection(
                folder / FEATURES,
                folder / DATABASE,
                images=self.root,
                ranks=self.processes,
                keep_doubtful=True,
                **self.options | pairs,
            )
        self.processes.wait()

    def match_more(self, folder: Path, names: set[str]) -> bool:
        """Give these images more neighbours, and tell whether that verified any pair."""
        if not names:
            return False
        self.processes.say(f"trying more pairs for {len(names)} images")
        _, before = _images_and_pairs(folder / DATABASE)
        self.match(folder, neighbours=MORE_NEIGHBOURS, neighbours_of=names)
        _, after = _images_and_pairs(folder / DATABASE)
        return len(after) > len(before)

    def map(self, folder: Path, unreadable: int) -> Attempt:
        """Only the first process maps, and so knows the outcome."""
        if self.processes.number > 0:
            return Attempt(folder, Mapping(None, 0), {}, is_good=False)
        mapping = run_mapper(
            folder / DATABASE,
            self.root,
            _pixel(folder / FEATURES),
            share_cameras=self.options.get("camera_mode", "auto") == "auto",
            refine_cameras=self.refines_cameras,
        )
        numbers, pairs = _images_and_pairs(folder / DATABASE)
        linked = {number for pair in pairs for number in pair.images}
        registered = set(mapping.model.reg_image_ids() if mapping.model else ())
        left_out = {
            name: _why_left_out(numbers.get(name), linked)
            for name in self.images
            if numbers.get(name) not in registered
        }
        is_weak = sum(pair.is_trusted for pair in pairs) < MIN_TRUSTED_SHARE * len(pairs)
        is_good = len(left_out) <= unreadable and not (is_weak or mapping.is_bent)
        return Attempt(folder, mapping, left_out, is_good)

    def left_out(self, attempt: Attempt) -> set[str]:
        """The images that the first process's model lacks, told to every process."""
        flags = torch.tensor([int(name in attempt.left_out) for name in self.images])
        return set(compress(self.images, self.processes.sum(flags).tolist()))

    def finish(self, attempt: Attempt) -> ModelSummary:
        """Refine the model, and make it and its files the output's."""
        if (model := attempt.mapping.model) is None:
            raise ValueError(
                f"no model could be made of {self.root}: its images overlap too little, or were "
                "all taken from one place"
            )
        with open_features(attempt.folder / FEATURES) as features:
            align_tracks(model, Pixels(self.root, dict.fromkeys(features.sources, features)))
        adjust(model, _pixel(attempt.folder / FEATURES), refine_cameras=self.refines_cameras)
        self.output.publish(model, self.root, attempt.folder)
        return ModelSummary(
            sorted(model.image(number).name for number in model.reg_image_ids()),
            attempt.left_out,
            model.num_points3D(),
            model.compute_mean_track_length(),
            model.compute_mean_reprojection_error(),
            BENT.format(attempt.mapping.contradicted) if attempt.mapping.is_bent else None,
        )


def _images_and_pairs(database: Path) -> tuple[dict[str, int], list[VerifiedPair]]:
    """The images' numbers by their names, and the verified pairs."""
    with closing(sqlite3.connect(database)) as opened:
        numbers = dict(opened.execute("SELECT name, image_id FROM images"))
        return numbers, list(verified_pairs(opened).values())


def _apart(database: Path) -> set[str]:
    """The images outside the largest group that trusted pairs join."""
    numbers, pairs = _images_and_pairs(database)
    groups = Groups(numbers.values())
    for pair in pairs:
        if pair.is_trusted:
            groups.join(*pair.images)
    largest = set(groups.largest_first()[0])
    return {name for name, number in numbers.items() if number not in largest}


def _with_partners(database: Path, names: set[str]) -> set[str]:
    """Those of these images that have a verified pair, and the pairs' other images."""
    numbers, pairs = _images_and_pairs(database)
    given = {numbers.get(name) for name in names}
    found = {number for pair in pairs if given.intersection(pair.images) for number in pair.images}
    return {name for name, number in numbers.items() if number in found}


def _pixel(path: Path) -> float:
    """The side of the largest pixels that were detected on, in the images' own."""
    with open_features(path) as features:
        return max(map(features.pixel, features.sources))


def _why_left_out(number: int | None, linked: set[int]) -> str:
    if number is None:
        return "it cannot be read"
    if number not in linked:
        return "it matches no other image"
    return "its matches reach too few points of the model"
