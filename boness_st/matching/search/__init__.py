"""Other views of a pair that matches poorly: rotated, rescaled, tilted or denser."""
