"""A real stereo pair to try things on.

It is "Motorcycle" from the Middlebury 2014 stereo data sets (D. Scharstein, H. Hirschmüller,
Y. Kitajima, G. Krathwohl, N. Nešić, X. Wang and P. Westling, GCPR 2014), at the quarter size that
scikit-image distributes, saved as JPEG. The library's licence does not cover it.
"""

from pathlib import Path

LEFT = Path(__file__).with_name("motorcycle_left.jpg")
RIGHT = Path(__file__).with_name("motorcycle_right.jpg")
INTRINSICS = (
    ((994.978, 0, 311.193), (0, 994.978, 254.877), (0, 0, 1)),
    ((994.978, 0, 342.279), (0, 994.978, 254.877), (0, 0, 1)),
)
TRANSLATION = -1.0, 0.0, 0.0
"""The true direction. The pair is rectified, so there is no rotation."""
CREDIT = "Middlebury 2014 stereo data sets (Scharstein et al.)"
