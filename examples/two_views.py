"""The relative pose of two images. Needs the extra `match`."""

import argparse

from boness_st import Extractor, data, match

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--disk-weights", help="without it, kornia downloads them")
extractor = Extractor("disk", parser.parse_args().disk_weights)

intrinsics = (
    [[994.978, 0, 311.193], [0, 994.978, 254.877], [0, 0, 1]],
    [[994.978, 0, 342.279], [0, 994.978, 254.877], [0, 0, 1]],
)
left, right = extractor.extract(data.LEFT), extractor.extract(data.RIGHT)
geometry = match(left, right, "essential", intrinsics=intrinsics)
print(f"{geometry.inliers.sum()} of {len(geometry.matches)} matches agree")
print(f"rotation (truly none):\n{geometry.rotation.round(4)}")
print(f"translation (truly along -x): {geometry.translation.round(4)}")
