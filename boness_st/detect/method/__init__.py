"""The steps of detection, a file each. `keypoints.py`, one level up, joins them."""
