"""The method in plain torch: `corners.py` proposes, and `keypoints.py` has the other steps."""
