"""Our keypoints with OpenCV's SIFT descriptor and matcher."""

import cv2

from boness_st import data
from boness_st.interop import OpenCVDetector

detector, sift = OpenCVDetector(top_k=1024), cv2.SIFT.create()
images = [cv2.imread(str(path)) for path in (data.LEFT, data.RIGHT)]
(left, first), (right, second) = (sift.compute(image, detector.detect(image)) for image in images)

matches = cv2.BFMatcher(crossCheck=True).match(first, second)
level = sum(abs(left[m.queryIdx].pt[1] - right[m.trainIdx].pt[1]) < 1 for m in matches)
print(f"{len(matches)} matches of a rectified pair, {level} on their row")
