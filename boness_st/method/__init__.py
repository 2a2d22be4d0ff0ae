"""The paper, a file for each step: from corners to keypoints, and from views to labels."""
