import os
import socket
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import HealthCheck, settings
from PIL import Image

from boness_st import BoNeSSST, Extractor
from boness_st.checkpoints.weights import BUNDLED

os.environ["HF_HUB_OFFLINE"] = os.environ["OPENVINO_TELEMETRY_OPTOUT"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers have a core each
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    cv2.setNumThreads(1)

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _offline(monkeypatch):
    """No test may download anything, even by mistake."""

    def refuse(host, *_, **__):
        raise OSError(f"the tests are offline, and {host} was asked for")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)


@pytest.fixture(scope="session")
def data():
    """Reference values and third-party weights, which the repository cannot hold."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BONESS_ST_DATA", beside))
    if not (folder / "reference").is_dir():
        pytest.skip("needs the reference data: see docs/development.md")
    return folder


@pytest.fixture(scope="session")
def disk_weights(data):
    return data / "weights" / "disk.safetensors"


@pytest.fixture(scope="session")
def tfeat_weights(data):
    return data / "weights" / "tfeat-liberty.safetensors"


@pytest.fixture(scope="session")
def detector():
    return BoNeSSST("cpu")


@pytest.fixture(scope="session")
def extractor():
    return Extractor("compact", device="cpu", weights="refined")


@pytest.fixture(scope="session", params=[*BUNDLED, "default in torch"])
def each_detector(request):
    weights, _, backend = request.param.partition(" in ")
    return BoNeSSST("cpu", weights, backend=backend or "auto")


@pytest.fixture(scope="session")
def stereo():
    """Left, right, and the left image's disparity: (x, y) is (x - disparity, y) on the right."""
    return skimage.data.stereo_motorcycle()


@pytest.fixture(scope="session")
def photo(stereo):
    """A small RGB photograph whose sides are multiples of nothing."""
    crop = stereo[0][150:301, 280:483].copy()
    crop.flags.writeable = False
    return crop


@pytest.fixture(scope="session")
def gray(photo):
    return np.asarray(Image.fromarray(photo).convert("L"))


@pytest.fixture(scope="session")
def deep(photo):
    """16-bit colour whose low byte matters."""
    return photo.astype(np.uint16) * 256 + np.random.default_rng(0).integers(
        0, 256, photo.shape, np.uint16
    )


@pytest.fixture(scope="session")
def scene():
    """Two cameras with known poses, and a world of 3D points that both see."""
    random = np.random.default_rng(0)
    intrinsics = np.array(
        [[[400, 0, 160], [0, 410, 120], [0, 0, 1]], [[380, 0, 150], [0, 380, 125], [0, 0, 1.0]]]
    )
    poses = np.stack([np.eye(4)] * 2)
    poses[0, :3] = np.column_stack([cv2.Rodrigues(np.array([0.02, -0.03, 0.01]))[0], [0.1, 0, 0.2]])
    poses[1, :3] = np.column_stack(
        [cv2.Rodrigues(np.array([-0.03, 0.15, 0.04]))[0], [-0.9, 0.1, 0.3]]
    )
    world = random.uniform([-1.5, -1, 4], [1.5, 1, 8], (150, 3))

    def project(points):
        seen = [
            (points @ pose[:3, :3].T + pose[:3, 3]) @ k.T
            for pose, k in zip(poses, intrinsics, strict=True)
        ]
        return [x[:, :2] / x[:, 2:] for x in seen]

    motion = poses[1] @ np.linalg.inv(poses[0])
    return SimpleNamespace(
        intrinsics=intrinsics, poses=poses, motion=motion, world=world, project=project
    )


@pytest.fixture
def photos(tmp_path, stereo):
    """A folder of six photographs, one of them in a sub-folder."""
    folder = tmp_path / "photos"
    (folder / "more").mkdir(parents=True)
    for number, name in enumerate(["a", "b", "c", "d", "e", "more/f"]):
        left = 200 + 12 * number
        Image.fromarray(stereo[0][150:300, left : left + 200]).save(folder / f"{name}.png")
    return folder
