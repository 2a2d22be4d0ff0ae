"""hloc: register `Extractor` as one of its extractors. Its files are in `collection`."""

import sys
from types import ModuleType
from typing import Any, ClassVar

from torch import Tensor

from ..checkpoints.weights import BUNDLED_DESCRIPTOR, MATCH_WEIGHTS
from ..features import Extractor

NAME = "boness_st"


def register_with_hloc() -> dict[str, Any]:
    """Let hloc's configurations name `boness_st`, and return one that does.

    Its `model` takes `max_keypoints`, and any argument of `Extractor`. The features are invariant
    by default, as hloc ignores EXIF orientations.
    """
    try:
        from hloc import extract_features
        from hloc.utils.base_model import BaseModel
    except ImportError as error:
        raise ImportError(f"this needs hloc, from its own repository. {error}") from error

    class BoNeSSST(BaseModel):  # type: ignore[misc]
        default_conf: ClassVar = {"max_keypoints": 4096}
        required_inputs: ClassVar = ["image"]

        def _init(self, conf: dict[str, Any]) -> None:
            options = {key: value for key, value in conf.items() if key != "name"}
            budget = options.pop("max_keypoints")
            is_upright = options.get("weights") == MATCH_WEIGHTS
            options.setdefault("descriptor", BUNDLED_DESCRIPTOR if is_upright else "invariant")
            if options["descriptor"] != "invariant":
                options.setdefault("weights", MATCH_WEIGHTS)
            self.extractor = Extractor(**{"device": "cpu", "max_num_keypoints": budget} | options)

        def _forward(self, data: dict[str, Tensor]) -> dict[str, Any]:
            result = self.extractor(data)
            del result["image_size"]  # hloc writes its own, from before it resized the image
            descriptors = [rows.T for rows in result["descriptors"]]
            # hloc's `as_half` would round float32 to half a pixel or more. It spares float64.
            keypoints = [points.cpu().double() for points in result["keypoints"]]
            return result | {
                "keypoints": keypoints,
                "descriptors": descriptors,
                "scores": result["keypoint_scores"],
            }

    # hloc imports `hloc.extractors.<name>`, and takes the class that was defined there.
    module: Any = ModuleType(f"hloc.extractors.{NAME}")
    BoNeSSST.__module__, module.BoNeSSST = module.__name__, BoNeSSST
    sys.modules[module.__name__] = module
    reading = {"grayscale": False, "resize_max": 1600}
    conf = {"output": "feats-boness-st", "model": {"name": NAME}, "preprocessing": reading}
    return extract_features.confs.setdefault(NAME, conf)
