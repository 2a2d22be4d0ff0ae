"""The relative pose of two photographs."""

from boness_st import data, match

geometry = match(data.LEFT, data.RIGHT, "essential", intrinsics=data.INTRINSICS)
print(f"a {geometry.kind} pair: {geometry.inliers.sum()} of {len(geometry.matches)} matches agree")
print(f"rotation (truly none):\n{geometry.rotation.round(4)}")
print(f"translation (truly along -x): {geometry.translation.round(4)}")
