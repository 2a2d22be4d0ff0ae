"""Monocular visual odometry: frames in, a trajectory out. KLT tracks our keypoints.

Each line of the output is a frame's camera-to-world matrix, 3x4 by rows, as KITTI writes poses.
The first move has the length 1. There is no bundle adjustment, so the scale drifts.
"""

import argparse
from pathlib import Path

import cv2
import numpy as np

from boness_st import BoNeSSST, match

TRACKS = 500
MIN_DISTANCE = 10  # pixels between tracks
KLT = {"winSize": (11, 11), "maxLevel": 4}  # a larger window is biased where the view expands
MIN_SHARED = 10  # triangulated tracks that carry the scale from one keyframe to the next


def replenish(detector: BoNeSSST, frame: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """The tracks, followed by new keypoints that keep their distance from all others."""
    mask = np.ones(frame.shape, np.uint8)
    for point in tracks.round().astype(int).tolist():
        cv2.circle(mask, point, MIN_DISTANCE, 0, cv2.FILLED)
    found = detector.detect(frame, TRACKS - len(tracks), mask, min_distance=MIN_DISTANCE)
    return np.vstack([tracks, found.keypoints.cpu().numpy()])


def track(before: np.ndarray, after: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The points in the next frame, and which of them pass the forward-backward check."""
    if not len(points):
        return points, np.zeros(0, bool)
    moved, found, _ = cv2.calcOpticalFlowPyrLK(before, after, points, None, **KLT)
    back, returned, _ = cv2.calcOpticalFlowPyrLK(after, before, moved, None, **KLT)
    return moved, (found & returned)[:, 0].astype(bool) & (np.hypot(*(back - points).T) < 1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("frames", type=Path, nargs="+", help="undistorted images, in order")
parser.add_argument("--camera", type=float, nargs=3, required=True, metavar=("F", "CX", "CY"))
parser.add_argument("--output", type=Path, default=Path("trajectory.txt"))
arguments = parser.parse_args()
if missing := [path for path in arguments.frames if not path.is_file()]:
    parser.error(f"there is no frame {missing[0]}")
focal, cx, cy = arguments.camera
camera = np.array([[focal, 0, cx], [0, focal, cy], [0, 0, 1]])

detector, previous, poses, stopped = BoNeSSST(), None, [], None
keyframe, scale = np.eye(4), None  # the keyframe's camera-to-world matrix
for path in arguments.frames:
    frame = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
    if frame is None:
        stopped = f"cannot read {path}"
        break
    if previous is None:
        tracks = anchors = replenish(detector, frame, np.zeros((0, 2), np.float32))
        depths, previous = np.full(len(tracks), np.nan), frame  # both as of the keyframe
        poses.append(keyframe)
        continue

    tracks, kept = track(previous, frame, tracks)
    tracks, anchors, depths, previous = tracks[kept], anchors[kept], depths[kept], frame
    views = ({"keypoints": x, "image_size": frame.shape[::-1]} for x in (anchors, tracks))
    same = np.arange(len(tracks)).repeat(2).reshape(-1, 2)
    geometry = match(*views, "essential", intrinsics=camera, matches=same)
    if geometry.rotation is None:
        stopped = f"lost at {path}. {geometry.reason}"
        break
    motion = np.eye(4)
    motion[:3] = np.column_stack([geometry.rotation, geometry.translation])

    if geometry.kind != "rotation":  # there is a baseline, so triangulate
        inliers = geometry.matches[geometry.inliers, 0]
        tracks, anchors, depths = tracks[inliers], anchors[inliers], depths[inliers]
        points = cv2.triangulatePoints(
            camera @ np.eye(3, 4), camera @ motion[:3], anchors.T, tracks.T
        )
        points /= points[3]
        ratios = (depths / points[2])[(depths > 0) & (points[2] > 0)]
        if scale and len(ratios) < MIN_SHARED:
            stopped = f"lost at {path}. Too few tracks are left to keep the scale."
            break
        scale = np.median(ratios) if scale else 1.0
        depths = scale * (motion @ points)[2]
        motion[:3, 3] *= scale
    poses.append(keyframe @ np.linalg.inv(motion))

    if geometry.kind != "rotation" or len(tracks) < TRACKS // 2:  # a new keyframe
        keyframe, tracks = poses[-1], replenish(detector, frame, tracks)
        anchors, depths = tracks, np.append(depths, np.full(len(tracks) - len(depths), np.nan))

if stopped and len(poses) < 2:  # an earlier trajectory stays
    raise SystemExit(stopped)
np.savetxt(arguments.output, [pose[:3].ravel() for pose in poses], "%.6f")
print(f"{len(poses)} of {len(arguments.frames)} poses are in {arguments.output}")
raise SystemExit(stopped)
