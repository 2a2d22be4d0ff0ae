"""For docs/results.md: the models of `reconstruct`, beside those of COLMAP with SIFT."""

import shutil
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from boness_st.collection import reconstruct
from boness_st.collection.colmap.mapper import FIRST_PAIR
from boness_st.collection.reconstruct import Job, run_mapper
from boness_st.collection.tracks import adjust, align_tracks
from boness_st.evaluate import metrics
from boness_st.evaluate.pairs import ImagePair
from boness_st.evaluate.report import markdown_table
from boness_st.image import load_image
from boness_st.matching.copies import smooth_gray
from common import data_parser, read_scenes, shown, use_one_thread, write_tables

# isort: split
import pycolmap  # after Pillow, whose PNG writer would crash otherwise

MAX_IMAGES = 11
Errors = np.ndarray
"""(pairs, 2) of rotation and translation in degrees; infinite where an image has no pose."""


class Scene(NamedTuple):
    folder: Path  # for its `images`, and for all that is made from them
    pairs: list[ImagePair]

    @classmethod
    def of(cls, folder: Path, pairs: list[ImagePair]) -> "Scene":
        """With copies of its first images."""
        first = sorted({image.path for pair in pairs for image in pair[:2]})[:MAX_IMAGES]
        pairs = [pair for pair in pairs if pair.first.path in first and pair.second.path in first]
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "images").mkdir(parents=True)
        for path in {image.path for pair in pairs for image in pair[:2]}:
            shutil.copyfile(path, folder / "images" / path.name)
        return cls(folder, pairs)

    @property
    def images(self) -> Path:
        return self.folder / "images"

    @property
    def camera(self) -> np.ndarray | None:
        """The true intrinsics, if all images have the same."""
        cameras = [camera for pair in self.pairs for camera in pair.truth[2:]]
        return None if np.ptp(cameras, axis=0).any() else cameras[0]

    def errors(self, model: pycolmap.Reconstruction) -> Errors:
        poses = {x.name: x.cam_from_world() for x in map(model.image, model.reg_image_ids())}
        errors = np.full((len(self.pairs), 2), np.inf)
        for row, (first, second, truth) in enumerate(self.pairs):
            if first.path.name in poses and second.path.name in poses:
                motion = poses[second.path.name] * poses[first.path.name].inverse()
                errors[row] = metrics.pose_errors(
                    motion.rotation.matrix(), motion.translation, truth
                )
        return errors


class Outcome(NamedTuple):
    errors: Errors
    images: int  # that are registered
    matching: float = 0  # CPU seconds to extract and match
    total: float = 0


def ours(scene: Scene, name: str, **options: Any) -> Outcome:
    """All attempts count towards the time."""
    mapping = []

    def timed(function: Any) -> Any:
        def call(*arguments: Any, **named: Any) -> Any:
            start, result = time.process_time(), function(*arguments, **named)
            mapping.append(time.process_time() - start)
            return result

        return call

    start, model = time.process_time(), pycolmap.Reconstruction()
    with (
        mock.patch.dict(reconstruct.__globals__, run_mapper=timed(run_mapper)),
        mock.patch.object(Job, "finish", timed(Job.finish)),
        suppress(ValueError),  # there is no model
    ):
        reconstruct(scene.images, scene.folder / name, **options)
        model.read(scene.folder / name / "model")
    total = time.process_time() - start
    return Outcome(scene.errors(model), model.num_reg_images(), total - sum(mapping), total)


def sift(scene: Scene) -> Outcome:
    """COLMAP's defaults, but with the right camera mode and our limits for the first pair."""
    database, start = scene.folder / "sift.db", time.process_time()
    mode = pycolmap.CameraMode.PER_IMAGE if scene.camera is None else pycolmap.CameraMode.SINGLE
    one_thread = {"num_threads": 1}
    pycolmap.extract_features(
        database, scene.images, camera_mode=mode, extraction_options=one_thread
    )
    pycolmap.match_exhaustive(database, one_thread)
    matching, model = time.process_time() - start, colmaps_model(scene, database)
    return Outcome(
        scene.errors(model), model.num_reg_images(), matching, time.process_time() - start
    )


def colmaps_model(scene: Scene, database: Path, known: bool = False) -> pycolmap.Reconstruction:
    options = pycolmap.IncrementalPipelineOptions(random_seed=0, num_threads=1, min_model_size=3)
    options.mapper.mergedict(FIRST_PAIR)
    options.ba_refine_focal_length = options.ba_refine_extra_params = not known
    models = pycolmap.incremental_mapping(database, scene.images, scene.folder / "sift", options)
    empty = pycolmap.Reconstruction()
    return max(models.values(), key=lambda model: model.num_reg_images(), default=empty)


def sift_with_known_camera(scene: Scene) -> tuple[Outcome, Outcome]:
    """After COLMAP's mapper, and after our alignment and adjustment."""
    database = scene.folder / "sift.db"
    with pycolmap.Database.open(database) as opened:
        (camera,) = opened.read_all_cameras()
        camera.model, camera.has_prior_focal_length = pycolmap.CameraModelId.PINHOLE, True
        camera.params = [*scene.camera.diagonal()[:2], *scene.camera[:2, 2] + 0.5]
        opened.update_camera(camera)
        opened.clear_two_view_geometries()
    pycolmap.geometric_verification(database)
    model = colmaps_model(scene, database, known=True)
    mapped = Outcome(scene.errors(model), model.num_reg_images())
    if mapped.images:
        grays = {path.name: smooth_gray(load_image(path)) for path in scene.images.iterdir()}
        align_tracks(model, SimpleNamespace(gray=grays.get))
        adjust(model, 1, refine_cameras=False)
    return mapped, Outcome(scene.errors(model), mapped.images)


def measure(scene: Scene) -> dict[str, Outcome]:
    pycolmap.logging.minloglevel = 3
    found = {"reconstruct": ours(scene, "ours"), "COLMAP with SIFT": sift(scene)}
    if scene.camera is not None:
        found["known"] = ours(scene, "known", intrinsics=scene.camera)
        found["SIFT, known"], found["SIFT, known, refined"] = sift_with_known_camera(scene)
    print(
        scene.folder.name,
        *(f"{name} {maa(x):.1f} {x[1:]}" for name, x in found.items()),
        flush=True,
    )
    return found


def maa(outcome: Outcome) -> float:
    return 100 * metrics.accuracy(outcome.errors.max(1)).mean()


def ratios(rivals: Iterable[tuple[Outcome, Outcome]]) -> list[str]:
    """Of median errors on the pairs that both hold: geometric means, with standard errors."""
    logs = []
    for first, second in rivals:
        if (both := np.isfinite(first.errors + second.errors).all(1)).any():
            logs.append(
                np.log(np.median(first.errors[both], 0) / np.median(second.errors[both], 0))
            )
    means, errors = np.exp(np.mean(logs, 0)), np.exp(np.std(logs, 0, ddof=1) / np.sqrt(len(logs)))
    return [str(len(logs)), *(f"{m:.2f} ×÷ {e:.2f}" for m, e in zip(means, errors, strict=True))]


def main(data: Path, work: Path) -> None:
    scenes = [Scene.of(work / name, pairs) for name, pairs in read_scenes(data, None).items()]
    with ProcessPoolExecutor(None, get_context("spawn"), use_one_thread) as pool:
        found = list(pool.map(measure, scenes))

    images = sum(len(list(scene.images.iterdir())) for scene in scenes)
    titles = "mAA", "lead", f"images of {images}", "s to match", "s in all"
    rows, reference = (
        [[f"{len(scenes)} scenes", *titles]],
        [maa(x["COLMAP with SIFT"]) for x in found],
    )
    for name in ("reconstruct", "COLMAP with SIFT"):
        means = np.array([maa(scene[name]) for scene in found])
        lead = shown([metrics.paired_difference(means, reference)]) if name == "reconstruct" else ""
        totals = np.sum([scene[name][1:] for scene in found], 0)
        rows.append([name, f"{means.mean():.1f}", lead, *(f"{total:.0f}" for total in totals)])
    rivals = {
        "unknown cameras": ("reconstruct", "COLMAP with SIFT"),
        "known cameras": ("known", "SIFT, known"),
        "known, and SIFT with our last steps": ("known", "SIFT, known, refined"),
    }
    errors = [["our error over SIFT's", "scenes", "rotation", "translation"]]
    for label, (first, second) in rivals.items():
        errors.append([label, *ratios((x[first], x[second]) for x in found if first in x)])
    write_tables("results", folders=markdown_table(rows), models=markdown_table(errors))


if __name__ == "__main__":
    given = data_parser(__doc__).parse_args()
    main(given.data, given.work / "models")
