"""The extractor for glue-factory: on its `BaseModel` if that is installed, else on a stand-in."""

import importlib
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import torch

from boness_st import Extractor

NAME = "boness_st.interop.gluefactory"


class Configuration(dict):
    __getattr__ = dict.__getitem__


class BaseModel(torch.nn.Module):
    default_conf = Configuration(name=None, trainable=True, timeit=False)

    def __init__(self, conf):
        super().__init__()
        self.conf = Configuration(BaseModel.default_conf | self.default_conf | conf)
        self._init(self.conf)

    def forward(self, data):
        return self._forward(data)

    def set_initialized(self):
        self.is_initialized = lambda: True


@pytest.fixture
def make(monkeypatch):
    monkeypatch.delitem(sys.modules, NAME, raising=False)
    if find_spec("gluefactory"):
        kind = importlib.import_module("gluefactory.models").get_model(NAME)
    else:
        module = SimpleNamespace(BaseModel=BaseModel)
        monkeypatch.setitem(sys.modules, "gluefactory.models.base_model", module)
        kind = importlib.import_module(NAME).BoNeSSST
    return lambda **conf: kind({"name": NAME, "descriptor": "invariant"} | conf)


def test_a_padded_batch_with_overshoot(make, photo):
    image = torch.tensor(photo).permute(2, 0, 1) / 255 * 1.3
    batch, sizes = torch.stack([image, image]), torch.tensor([[203.0, 151], [60, 50]])
    batch[1, :, 50:] = batch[1, :, :, 60:] = 0
    model = make(max_num_keypoints=300, force_num_keypoints=True, nms_radius=3)
    found = model({"image": batch, "image_size": sizes})
    assert model.is_initialized()
    assert found["descriptors"].shape == (2, 300, 64)
    assert ((found["keypoints"] > 0) & (found["keypoints"] < sizes[:, None])).all()
    alone = Extractor("invariant", device="cpu", nms_radius=3).extract(
        image[:, :50, :60].clamp(0, 1)
    )
    count = alone["keypoints"].shape[1]
    torch.testing.assert_close(found["keypoints"][1, :count], alone["keypoints"][0] + 0.5)
    assert found["keypoint_scores"][1].count_nonzero() == count
    with pytest.raises(ValueError, match="force_num_keypoints"):
        make()({"image": batch, "image_size": sizes})


def test_a_misspelt_or_impossible_setting_is_refused(make):
    with pytest.raises(TypeError, match="did you mean nms_radius"):
        make(nms_raduis=3)
    with pytest.raises(ValueError, match="boness-st-train"):
        make(trainable=True)
