"""Code that was written for LightGlue's extractors, for OpenCV's Feature2D, and for hloc."""

import inspect
import sys
from types import ModuleType

import cv2
import kornia.feature as kf
import numpy as np
import pytest
import torch

from boness_st import Extractor
from boness_st.interop import OpenCVDetector, lightglue_input, register_with_hloc, to_lafs
from helpers import Thumbnail


@pytest.fixture
def image(photo):
    return torch.tensor(photo).permute(2, 0, 1) / 255


def test_lightglues_options(image):
    extractor = Extractor("compact", max_num_keypoints=40, remove_borders=9).eval().to("cpu")
    expected = Extractor("compact", device="cpu").extract(image, top_k=40, border=9, max_size=150)
    torch.testing.assert_close(extractor.extract(image, resize=150), expected)
    assert extractor.extract(image, resize=None)["keypoints"].shape == (1, 40, 2)
    extractor.conf.max_num_keypoints = None
    scores = extractor.extract(image)["keypoint_scores"]
    strong = extractor.extract(image, detection_threshold=float(scores[0, 70]))
    assert strong["descriptors"].shape == (1, 70, 128)
    with pytest.raises(TypeError, match="another name"):
        Extractor("compact", top_k=9, max_num_keypoints=9)


def test_lightglues_batches(extractor, image):
    stacked = extractor({"image": torch.stack([image, image.flip(2)])}, top_k=30)
    assert stacked["descriptors"].shape == (2, 30, 128)
    torch.testing.assert_close(
        stacked["keypoints"][1:], extractor(image.flip(2), top_k=30)["keypoints"]
    )
    unequal = extractor({"image": torch.stack([image, image * 0])}, top_k=30)
    assert [len(points) for points in unequal["keypoints"]] == [30, 0]


def test_scales_are_opencvs_size_for_lightglue_and_a_radius_for_kornia(image):
    features = Extractor(Thumbnail(), device="cpu", top_k=5).extract(image)
    radii = lightglue_input(features, features)["image1"]["scales"]
    assert radii.tolist() == [[16] * 5]
    torch.testing.assert_close(
        radii * kf.LightGlue.features["doghardnet"]["scale_coef"], features["scales"]
    )


def test_oris_are_the_orientations_of_kornias_frames(image):
    extractor = Extractor("invariant", device="cpu", top_k=50)
    features, found = extractor.extract(image), extractor.detect_and_describe(image)[0]
    expected = kf.get_laf_orientation(to_lafs(found)[None])[..., 0].deg2rad() % (2 * torch.pi)
    oris = lightglue_input(features, features)["image0"]["oris"]
    torch.testing.assert_close(oris, expected, atol=1e-3, rtol=0)


def test_disks_other_checkpoint(image, tmp_path):
    state = kf.DISK().state_dict()
    for key in ("disk", "extractor"):
        torch.save({key: state}, tmp_path / key)
    first, second = (Extractor("disk", tmp_path / key)(image) for key in ("disk", "extractor"))
    torch.testing.assert_close(first, second)


def test_hardnet_ps(gray, tmp_path):
    """The layers are those of `pretrained/3rd_party/HardNetPS` in HardNet's repository."""
    torch.manual_seed(0)
    widths, layers = [1, 32, 32, 64, 64, 128, 128], []
    for inputs, outputs, stride in zip(widths, widths[1:], [1, 1, 2, 1, 2, 1], strict=False):
        layers += [
            torch.nn.Conv2d(inputs, outputs, 3, stride, 1),
            torch.nn.BatchNorm2d(outputs),
            torch.nn.ReLU(),
        ]
        torch.nn.init.uniform_(layers[-2].weight, 1, 4)
    hardnet = kf.HardNet(pretrained=False)
    hardnet.features = torch.nn.Sequential(*layers, torch.nn.Conv2d(128, 128, 8))
    torch.save(
        {k: v for k, v in hardnet.state_dict().items() if "tracked" not in k}, tmp_path / "ps.pth"
    )
    ours = Extractor("hardnet", tmp_path / "ps.pth", device="cpu", top_k=9).extract(gray)
    torch.testing.assert_close(
        ours, Extractor(hardnet, device="cpu", top_k=9).extract(gray), atol=1e-4, rtol=0
    )


def test_opencvs_feature2d(photo):
    images, ours = (photo[..., ::-1].copy(), photo[9:, 14:, ::-1].copy()), OpenCVDetector(top_k=200)
    (first, of_first), (second, of_second) = (
        ours.detectAndCompute(image, None) for image in images
    )
    pairs = cv2.BFMatcher(ours.defaultNorm()).knnMatch(of_first, of_second, k=2)
    good = [best for best, other in pairs if best.distance < 0.75 * other.distance]
    points = np.float32([(first[m.queryIdx].pt, second[m.trainIdx].pt) for m in good])
    homography = cv2.findHomography(points[:, 0], points[:, 1], cv2.RANSAC)[0]
    np.testing.assert_allclose(homography[:2, 2], [-14, -9], atol=0.25)

    expected = Extractor("compact", device="cpu", top_k=200).extract(photo)["descriptors"][0]
    np.testing.assert_allclose(of_first, expected, atol=1e-5)
    described = ours.compute(images, ours.detect(images))[1]
    np.testing.assert_allclose(described[1], of_second, atol=1e-5)
    sift = cv2.SIFT.create()
    for method in ("descriptorSize", "descriptorType", "defaultNorm"):
        assert getattr(ours, method)() == getattr(sift, method)()
    keypoints, descriptors = ours.detectAndCompute(images[0], np.zeros((151, 203), np.uint8))
    assert (keypoints, descriptors.shape) == ((), (0, 128))


def test_hloc_finds_us_as_it_finds_its_own(image, monkeypatch):
    """hloc is no package that can be installed. This does what its `dynamic_load` and `main` do."""

    class BaseModel(torch.nn.Module):
        def __init__(self, conf):
            super().__init__()
            self._init(self.default_conf | conf)

    for name in (
        "",
        ".extractors",
        ".extractors.boness_st",
        ".extract_features",
        ".utils",
        ".utils.base_model",
    ):
        monkeypatch.setitem(sys.modules, f"hloc{name}", ModuleType(f"hloc{name}"))
    sys.modules["hloc.utils.base_model"].BaseModel = BaseModel
    sys.modules["hloc.extract_features"].confs = confs = {}
    assert register_with_hloc() is confs["boness_st"]
    conf = confs["boness_st"]["model"] | {"max_keypoints": 30}
    module = __import__(f"hloc.extractors.{conf['name']}", fromlist=[""])
    (kind,) = (
        c for _, c in inspect.getmembers(module, inspect.isclass) if c.__module__ == module.__name__
    )
    found = {
        key: value[0].numpy() for key, value in kind(conf)._forward({"image": image[None]}).items()
    }
    expected = Extractor("invariant", device="cpu").extract(image, top_k=30)
    assert found["keypoints"].dtype == np.float64  # which hloc's `as_half` does not round
    assert np.array_equal(found["keypoints"], expected["keypoints"][0])
    assert np.array_equal(found["descriptors"], expected["descriptors"][0].T)
    assert found["scores"].shape == (30,)
