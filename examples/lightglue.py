"""Our keypoints with DISK's descriptors and kornia's LightGlue. Needs the extra `descriptors`."""

import argparse

import torch
from kornia.feature import LightGlue

from boness_st import Extractor, data
from boness_st.interop import lightglue_input

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--disk-weights", help="without it, kornia downloads them")
parser.add_argument("--untrained", action="store_true", help="offline: only run the plumbing")
arguments = parser.parse_args()

extractor = Extractor("disk", arguments.disk_weights, top_k=512)
matcher = LightGlue(None, input_dim=128) if arguments.untrained else LightGlue("disk")
matcher = matcher.to(extractor.detector.device).eval()
with torch.no_grad():
    result = matcher(lightglue_input(extractor.extract(data.LEFT), extractor.extract(data.RIGHT)))
print(len(result["matches"][0]), "matches", "(untrained)" if arguments.untrained else "")
