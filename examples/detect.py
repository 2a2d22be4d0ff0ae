"""Find keypoints, in a whole image and in a part of it."""

import numpy as np

from boness_st import BoNeSSST, data

detector = BoNeSSST()
found = detector.detect(data.LEFT, top_k=2048)
print(f"{len(found)} keypoints; the best is at {found.keypoints[0].tolist()}")
print(f"{len(found[found.errors < 2])} are expected within 2 px from another viewpoint")

width, height = found.image_size
mask = np.zeros((height, width), bool)
mask[height // 2 :] = True
arrays = detector.detect(data.LEFT, top_k=500, mask=mask).numpy()
print(f"in the lower half, the topmost has y = {arrays['keypoints'][:, 1].min():.1f}")
