"""glue-factory: an extractor that a configuration names as `boness_st.interop.gluefactory`."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..features import Extractor

try:
    from gluefactory.models.base_model import BaseModel
except ImportError as error:
    raise ImportError(f"this needs glue-factory, from its own repository. {error}") from error

TO_GLUE_FACTORY = 0.5
"""It has the centre of the top-left pixel at (0.5, 0.5)."""


class BoNeSSST(BaseModel):  # type: ignore[misc]
    """An extractor whose configuration also takes any other argument of `Extractor`."""

    default_conf: ClassVar = {
        "descriptor": "disk",
        "max_num_keypoints": 2048,
        "force_num_keypoints": False,
        "trainable": False,
    }
    required_data_keys: ClassVar = ["image"]

    def _init(self, conf: Any) -> None:
        if conf.trainable:
            raise ValueError("these features are not trainable here: use boness-st-train")
        if conf.force_num_keypoints and (conf.max_num_keypoints or 0) <= 0:
            raise ValueError("force_num_keypoints needs a positive max_num_keypoints")
        theirs = {*BaseModel.default_conf, "force_num_keypoints"}
        options = {name: value for name, value in conf.items() if name not in theirs}
        options.setdefault("device", "cpu")  # it moves its models itself
        self.extractor = Extractor(**options)
        self.set_initialized()

    def _forward(self, data: dict[str, Tensor]) -> dict[str, Tensor]:
        """Padding is cut off, and the overshoot of a bicubic resize is clipped."""
        images = list(data["image"].clamp(0, 1))
        if "image_size" in data:
            sizes = data["image_size"].round().long().tolist()
            images = [x[:, :h, :w] for x, (w, h) in zip(images, sizes, strict=True)]
        force = self.conf.force_num_keypoints
        result = self.extractor({"image": images}, force_num_keypoints=force)
        keypoints, last = result["keypoints"], result.pop("image_size")[:, None] - 1
        if isinstance(keypoints, list):
            raise ValueError("the images differ in their counts: set force_num_keypoints")
        if force:  # its own extractors pad with points at random places
            valid = result.pop("valid")[..., None]
            keypoints = torch.where(valid, keypoints, last * torch.rand_like(keypoints))
        return dict(result, keypoints=keypoints + TO_GLUE_FACTORY)

    def loss(self, pred: Any, data: Any) -> Any:
        raise NotImplementedError  # which its pipeline takes to mean that there is none
