"""Our detector in kornia's LocalFeature. Needs the extra `descriptors`."""

import kornia.feature as kf
import torch

from boness_st import data
from boness_st.image import load_image
from boness_st.interop import KorniaDetector

pipeline = kf.LocalFeature(KorniaDetector(top_k=1024), kf.LAFDescriptor(kf.SIFTDescriptor(32)))
images = torch.stack([load_image(path).window() for path in (data.LEFT, data.RIGHT)])
lafs, scores, descriptors = pipeline(images)

_, matches = kf.match_smnn(descriptors[0], descriptors[1], 0.9)
left, right = kf.get_laf_center(lafs)
level = (left[matches[:, 0], 1] - right[matches[:, 1], 1]).abs() < 1
print(f"{len(matches)} matches of a rectified pair, {level.sum()} on their row")
