"""A pose from our keypoints, DISK and kornia's LightGlue. Needs the extra `descriptors`."""

import argparse

import torch
from kornia.feature import LightGlue

from boness_st import Extractor, data, match
from boness_st.interop import lightglue_input

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--disk-weights", help="without it, kornia downloads them")
parser.add_argument("--untrained", action="store_true", help="offline: only run the plumbing")
arguments = parser.parse_args()

extractor = Extractor("disk", arguments.disk_weights, top_k=512)
matcher = LightGlue(None, input_dim=128) if arguments.untrained else LightGlue("disk")
matcher = matcher.to(extractor.detector.device).eval()
images = data.LEFT, data.RIGHT
first, second = map(extractor.extract, images)
with torch.no_grad():
    indices = matcher(lightglue_input(first, second))["matches"][0]
print(len(indices), "matches", "(untrained)" if arguments.untrained else "")

geometry = match(
    first, second, "essential", intrinsics=data.INTRINSICS, matches=indices, images=images
)
print(geometry.reason or f"rotation\n{geometry.rotation}\ntranslation {geometry.translation}")
