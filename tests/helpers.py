"""What several test files share."""

import io
import subprocess
import sys
import time
from functools import partial

import cv2
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from boness_st import match
from boness_st.detect.detection import FIELDS
from boness_st.detect.native import library
from boness_st.evaluate.metrics import Pose
from boness_st.geometry.degeneracy import centred_camera
from boness_st.geometry.projective import rays
from boness_st.image import ImageOptions, load_image
from boness_st.matching import MatchOptions
from boness_st.matching.copies import smooth_gray
from boness_st.matching.matches import Matches
from boness_st.matching.pair import ViewPair
from boness_st.matching.view import View

needs_new_kornia = pytest.mark.skipif(sys.version_info < (3, 11), reason="needs a newer kornia")
needs_native = pytest.mark.skipif(not library.load(), reason="needs the native back end")
needs_export = pytest.mark.skipif(torch.__version__ < "2.13", reason="needs a newer torch")


def assert_identical(found, expected):
    assert len(expected) > 0
    assert found.image_size == expected.image_size
    for name in FIELDS:
        assert torch.equal(getattr(found, name), getattr(expected, name)), name


def distances(points, others):
    """From each point to the nearest of `others`, and which that is."""
    points, others = (torch.as_tensor(np.asarray(x)).double() for x in (points, others))
    return torch.cdist(points, others).min(1)


def assert_same_points(found, expected, tolerance=1e-3):
    """The same set. Rounding may swap the order of two that score almost alike."""
    assert len(found) == len(expected) > 0
    distance, nearest = distances(found.keypoints, expected.keypoints)
    assert distance.max() < tolerance
    assert (nearest - torch.arange(len(found))).abs().max() <= 3
    torch.testing.assert_close(found.errors, expected.errors[nearest], atol=1e-3, rtol=1e-3)


def encode(image, kind, orientation=None, **options):
    image = image if isinstance(image, Image.Image) else Image.fromarray(image)
    if orientation is not None:
        options["exif"] = Image.Exif()
        options["exif"][0x0112] = orientation
    stream = io.BytesIO()
    image.save(stream, kind, **options)
    return stream.getvalue()


def pixels(source, **options):
    return load_image(source, ImageOptions(**options)).window().permute(1, 2, 0).squeeze(2).numpy()


def tiff(array, **options):
    stream = io.BytesIO()
    tifffile.imwrite(stream, array, **options)
    return stream.getvalue()


def disparity_errors(left_points, right_points, disparity):
    """How far right points are from where the true disparity puts their left partners."""
    x, y = np.rint(left_points).astype(int).T
    dx, dy = (left_points - right_points).T
    errors = np.hypot(dx - disparity[y, x], dy)
    return errors[np.isfinite(errors)]


def shift(x, y):
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


def assert_stereo_pose(geometry, degrees=0.5):
    assert geometry.kind == "general"
    assert np.degrees(np.linalg.norm(cv2.Rodrigues(geometry.rotation)[0])) < degrees
    assert np.degrees(np.arccos(-geometry.translation[0])) < 2 * degrees


def correspondences(points0, points1, rasters=(None, None)):
    """Row i of one set of points matched to row i of the other."""
    views = (
        View(p, gray=r and partial(smooth_gray, r))
        for p, r in zip((points0, points1), rasters, strict=True)
    )
    indices = np.arange(len(points0)).repeat(2).reshape(-1, 2)
    return Matches.of(ViewPair(*views, MatchOptions()), indices)


CAMERA = centred_camera((640, 480), 600)
ROTATION, TRANSLATION = cv2.Rodrigues(np.array([0, -0.1, 0.02]))[0], np.array([1, 0.1, 0.2])
TRUTH = Pose(ROTATION, TRANSLATION, CAMERA, CAMERA)


def project(points, camera):
    return (points / points[:, 2:] @ camera.T)[:, :2]


def hill_points(side, half_width):
    """A bumpy surface, seen by `CAMERA` in a square around its centre."""
    grid = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j].reshape(2, -1).T
    depths = 4.5 + np.cos(4 * grid).sum(1, keepdims=True) * 0.8
    return rays(CAMERA[:2, 2] + half_width * grid, CAMERA) * depths


def hill(side, half_width, noise=0.2, seed=0, second_camera=CAMERA):
    """Matches on that surface, under the pose `TRUTH`."""
    world, random = hill_points(side, half_width), np.random.default_rng(seed)
    seen = project(world, CAMERA), project(world @ ROTATION.T + TRANSLATION, second_camera)
    return [random.normal(x, noise) for x in seen]


def geometry_of(points, model="fundamental", **options):
    """`match` on two sets of points of 640x480 images, whose rows correspond."""
    features = ({"keypoints": x, "image_size": (640, 480)} for x in points)
    return match(*features, model, matches=np.tile(range(len(points[0])), (2, 1)).T, **options)


class Thumbnail(torch.nn.Module):
    """A patch descriptor that needs no weights: the patch, small and without its mean."""

    def forward(self, patches):
        small = torch.nn.functional.avg_pool2d(patches[..., 4:-4, 4:-4], 2).flatten(1)
        return small - small.mean(1, keepdim=True)


def random_weights(name, folder):
    """A file of untrained weights for one of kornia's networks."""
    import kornia.feature as kf

    torch.manual_seed(0)
    make = {
        "disk": kf.DISK,
        "aliked": lambda: kf.ALIKED("aliked-n16"),
        "hardnet": lambda: kf.HardNet(pretrained=False),
        "tfeat": lambda: kf.TFeat(pretrained=False),
    }
    torch.save(make[name]().state_dict(), folder / f"{name}.pth")
    return folder / f"{name}.pth"


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=400,
        check=False,
        **options,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def two_ranks(*arguments):
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    return python(*launcher, "--nproc-per-node=2", *arguments)


def kill_when(condition, *arguments):
    """Run Python, and kill it without warning as soon as `condition()` holds."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        deadline = time.monotonic() + 200
        while not condition() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        assert process.poll() is None, "it ended before it could be killed"
        process.kill()


def run(main, *arguments):
    return main([str(argument) for argument in arguments])
