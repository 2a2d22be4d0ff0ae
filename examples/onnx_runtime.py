"""Run an exported detector without torch or this package, and space its keypoints for a tracker.

boness-st export --output detector.onnx --gray --mask
"""

import argparse

import cv2
import numpy as np
import onnxruntime

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("model", help="exported with --gray and --mask")
parser.add_argument("image")
parser.add_argument("--min-distance", type=float, default=10)
arguments = parser.parse_args()

gray = cv2.imread(arguments.image, cv2.IMREAD_GRAYSCALE)
if gray is None:
    raise SystemExit(f"cannot read {arguments.image}")
image = gray[None, None] / np.float32(255)
mask = np.ones_like(image)  # zero excludes: a tracker would draw a disc around each track

onnxruntime.disable_telemetry_events()
session = onnxruntime.InferenceSession(arguments.model, providers=["CPUExecutionProvider"])
keypoints, valid = session.run(["keypoints", "valid"], {"image": image, "mask": mask})

# The graph cannot keep a distance, so export more keypoints than you need. They come best first.
spaced = np.zeros((0, 2), np.float32)
for point in keypoints[valid]:
    if (np.linalg.norm(spaced - point, axis=1) >= arguments.min_distance).all():
        spaced = np.vstack([spaced, point])
print(f"{valid.sum()} valid keypoints, and {len(spaced)} after spacing; the best: {spaced[:1]}")
