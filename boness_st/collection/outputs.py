"""The output folder of a reconstruction, whose results are replaced all together."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from .._support.extras import require
from ..pictures import draw_model, save_picture
from .detect import stored_settings
from .formats import remedy

if TYPE_CHECKING:
    from pycolmap import Reconstruction

FEATURES, DATABASE, MODEL, PICTURE = "features.h5", "database.db", "model", "model.png"
UNDISTORTED = "images", "sparse"
RESULTS = FEATURES, DATABASE, MODEL, PICTURE, *UNDISTORTED


@dataclass(frozen=True)
class ModelFolder:
    path: Path

    @property
    def frames(self) -> Path:
        return self.path / "frames"

    @property
    def _work(self) -> Path:
        """For retries, and for results while they are written."""
        return self.path / ".work"

    @property
    def is_finished(self) -> bool:
        return (self.path / MODEL).exists()

    def retry(self, number: int) -> Path:
        return self._work / f"retry-{number}"

    def holds(self, file: Path) -> bool:
        """Whether a file is one of the results, which may lie among the photographs."""
        return any(file.resolve().is_relative_to(self.path.resolve() / name) for name in RESULTS)

    def check(self, source: Path, *, overwrite: bool) -> None:
        """Raise if results would replace the photographs, or files that are not ours."""
        if not source.exists():
            raise FileNotFoundError(f"there is no folder or video {source}")
        if self.holds(source):
            raise ValueError(
                f"the results in {self.path} would replace {source}: choose another output"
            )
        taken = [name for name in RESULTS if (self.path / name).exists()]
        if not taken or stored_settings(self.path / FEATURES):
            return
        if "images" in taken:  # they may be someone's only photographs
            raise FileExistsError(f"{self.path / 'images'} is not ours: choose another output")
        if not overwrite:
            raise FileExistsError(f"{self.path / taken[0]} is not ours: {remedy()}")

    def prepare(self, *, overwrite: bool) -> None:
        """Complete a killed run's last step. With `overwrite`, remove all earlier results."""
        self._move_in()
        for scratch in self.path.glob(".mapper*"):
            _remove(scratch)
        if overwrite:
            for name in (*reversed(RESULTS), f"{FEATURES}.partial", f"{DATABASE}.partial", ".work"):
                _remove(self.path / name)

    def publish(self, model: "Reconstruction", images: Path, made_in: Path) -> None:
        """Write the model with its undistorted copy; and the features and matches that gave it."""
        pycolmap = require("pycolmap", "colmap")
        draft, undistorted = self._work / "draft", self._work / "undistorted"
        _remove(draft)
        _remove(undistorted)
        (draft / MODEL).mkdir(parents=True)
        (draft / "sparse").mkdir()
        model.extract_colors_for_all_images(images)
        model.write(draft / MODEL)
        save_picture(_picture_of(model), draft / PICTURE)
        threads = torch.get_num_threads()
        pycolmap.undistort_images(undistorted, draft / MODEL, images, num_threads=threads)
        (undistorted / "images").rename(draft / "images")
        (undistorted / "sparse").rename(draft / "sparse/0")
        for name in (FEATURES, DATABASE) if made_in != self.path else ():
            shutil.copy(made_in / name, draft)
        draft.rename(self._work / "finished")
        self._move_in()

    def _move_in(self) -> None:
        finished = self._work / "finished"
        if not finished.exists():
            return
        for result in list(finished.iterdir()):
            if result.is_dir():
                _remove(self.path / result.name)
            shutil.move(result, self.path / result.name)
        _remove(self._work)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _picture_of(model: "Reconstruction") -> np.ndarray:
    poses = [
        model.image(number).cam_from_world().inverse().matrix() for number in model.reg_image_ids()
    ]
    points = model.points3D.values()
    positions = np.array([point.xyz for point in points]).reshape(-1, 3)
    return draw_model(positions, np.array([point.color for point in points]), np.array(poses))
