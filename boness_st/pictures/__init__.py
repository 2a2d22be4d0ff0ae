"""Draw keypoints and matches."""

from .draw import draw_keypoints, draw_matches

__all__ = ["draw_keypoints", "draw_matches"]
