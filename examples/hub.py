"""Save weights in the Hub's layout and load them again."""

import torch

from boness_st import BoNeSSST, data

detector = BoNeSSST()
detector.save_pretrained("my-detector")  # to share it: detector.push_to_hub("owner/name")
loaded = BoNeSSST.from_pretrained("my-detector")  # or "owner/name", with revision=

first, second = detector.detect(data.LEFT), loaded.detect(data.LEFT)
print("same keypoints:", torch.equal(first.keypoints, second.keypoints))
