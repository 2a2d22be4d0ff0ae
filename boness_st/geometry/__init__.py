"""Two-view geometry on points alone: points in, matrices out, and no images."""
