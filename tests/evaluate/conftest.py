from types import SimpleNamespace

import cv2
import numpy as np
import pytest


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
