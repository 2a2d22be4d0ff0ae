"""Each adapter, against its real client."""

import sys

import cv2
import kornia.feature as kf
import numpy as np
import onnxruntime
import pytest
import torch

from boness_st import BoNeSSST, Extractor
from boness_st.interop import KorniaDetector, OpenCVDetector, export_onnx, lightglue_input
from helpers import Thumbnail, distances, needs_export, needs_new_kornia


def test_kornias_local_feature(detector, gray):
    image = torch.tensor(gray)[None] / 255
    mask = torch.zeros(1, 1, 151, 203)
    mask[..., 20:-20, 20:100] = 1
    pipeline = kf.LocalFeature(KorniaDetector(detector, 400), kf.LAFDescriptor(Thumbnail()))
    lafs, scores, descriptors = pipeline(torch.stack([image, image * 0]), mask)
    expected = Extractor(Thumbnail(), device="cpu").extract(image, mask=mask)
    count = expected["keypoints"].shape[1]
    assert lafs.flatten(2).any(2).sum(1).tolist() == [count, 0]
    assert not scores[0, count:].any()
    assert torch.equal(kf.get_laf_center(lafs)[:1, :count], expected["keypoints"])
    ours = torch.nn.functional.normalize(descriptors[:1, :count], dim=2)
    tolerance = 1e-3 if sys.version_info >= (3, 11) else 0.15  # kornia 0.8 samples a little off
    torch.testing.assert_close(ours, expected["descriptors"], atol=tolerance, rtol=0)


@pytest.mark.parametrize("blank", [False, pytest.param(True, marks=needs_new_kornia)])
def test_kornias_lightglue(photo, blank):
    extractor = Extractor(Thumbnail(), device="cpu", top_k=60)
    matcher = kf.LightGlue(None, input_dim=144, n_layers=1, add_scale_ori=True).eval()
    with torch.no_grad():
        result = matcher(lightglue_input(extractor(photo), extractor(photo * (not blank))))
    assert result["matches0"].shape == (1, 60)
    assert result["matches1"].shape == (1, 0 if blank else 60)


def test_opencv_keypoints_that_sift_describes(detector, photo):
    adapter, sift = OpenCVDetector(detector, 200), cv2.SIFT.create()
    images = photo[..., ::-1].copy(), photo[9:, 14:, ::-1].copy()
    described = [sift.compute(image, adapter.detect(image)) for image in images]
    (first, _), (second, _) = described
    assert [list(point.pt) for point in first] == detector.detect(photo, 200).keypoints.tolist()
    matches = cv2.BFMatcher(crossCheck=True).match(described[0][1], described[1][1])
    shifts = np.array([np.subtract(first[m.queryIdx].pt, second[m.trainIdx].pt) for m in matches])
    assert (np.abs(shifts - [14, 9]).max(1) < 0.25).sum() > 120
    assert adapter.detect(photo, np.zeros((151, 203), np.uint8)) == ()


def test_numpy(detector, photo):
    for image, count in ((photo, 5), (photo * 0, 0)):
        arrays = detector.detect(image, 5).numpy()
        assert (arrays["keypoints"].shape, arrays["keypoints"].dtype) == ((count, 2), np.float32)
        assert arrays["image_size"].tolist() == [203, 151]


@pytest.mark.filterwarnings("ignore::boness_st.LowContrastWarning")  # of the smallest crops
@needs_export
@pytest.mark.parametrize("weights", ["default", "paper"])  # refined is under compact, below
def test_onnxruntime_gives_torchs_keypoints_at_other_sizes(weights, stereo, tmp_path):
    each_detector = BoNeSSST("cpu", weights)
    export_onnx(each_detector, tmp_path / "detector.onnx", 300)
    assert [path.name for path in tmp_path.iterdir()] == ["detector.onnx"]
    assert b"site-packages" not in (tmp_path / "detector.onnx").read_bytes()
    onnxruntime.disable_telemetry_events()
    session = onnxruntime.InferenceSession(
        tmp_path / "detector.onnx", providers=["CPUExecutionProvider"]
    )
    assert [output.name for output in session.get_outputs()] == [
        "keypoints",
        "scores",
        "errors",
        "valid",
    ]
    assert session.get_inputs()[0].shape == ["batch", 3, "height", "width"]
    assert session.get_outputs()[0].shape == ["batch", 300, 2]
    image = torch.tensor(stereo[0][100:, 200:]).permute(2, 0, 1) / 255
    for count, height, width in (
        (1, 333, 257),
        (3, 96, 128),
        (2, 24, 24),
        (1, 9, 301),
        (1, 1, 1),
        (1, 3, 50),
    ):
        crop = image[:, :height, :width]
        batch = torch.stack([crop, crop * 0, crop.flip(2)][:count])
        keypoints, scores, errors, valid = session.run(None, {"image": batch.numpy()})
        assert keypoints.shape == (count, 300, 2)
        for index, found in enumerate(each_detector.detect_batch(batch, 300)):
            assert valid[index].tolist() == [True] * len(found) + [False] * (300 - len(found))
            if len(found):
                distance, nearest = distances(keypoints[index][valid[index]], found.keypoints)
                assert distance.max() < 1e-2
                np.testing.assert_allclose(scores[index][valid[index]], found.scores, atol=1e-4)
                np.testing.assert_allclose(
                    errors[index][valid[index]], found.errors[nearest], rtol=1e-3
                )


@needs_export
def test_onnxruntime_gives_the_compact_descriptors(extractor, photo, tmp_path):
    export_onnx(extractor, tmp_path / "features.onnx", 100)
    onnxruntime.disable_telemetry_events()
    session = onnxruntime.InferenceSession(
        tmp_path / "features.onnx", providers=["CPUExecutionProvider"]
    )
    image = torch.tensor(photo).permute(2, 0, 1) / 255
    for batch in (torch.stack([image, image * 0, image.flip(2)]), image[None, :, :40, :33]):
        keypoints, _, _, valid, descriptors = session.run(None, {"image": batch.numpy()})
        assert not descriptors[~valid].any()
        for index, found in enumerate(extractor.extract_batch(batch, top_k=100)):
            assert valid[index].sum() == found["keypoints"].shape[1]
            if valid[index].any():
                nearest = distances(keypoints[index][valid[index]], found["keypoints"][0]).indices
                np.testing.assert_allclose(
                    descriptors[index][valid[index]], found["descriptors"][0, nearest], atol=1e-3
                )
    with pytest.raises(ValueError, match="only compact"):
        export_onnx(Extractor(Thumbnail()), tmp_path / "other.onnx")


def test_an_old_torch_says_that_it_cannot_export(detector, tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "__version__", torch.torch_version.TorchVersion("2.6.0+cpu"))
    with pytest.raises(ImportError, match=r"needs torch 2\.13"):
        export_onnx(detector, tmp_path / "detector.onnx")


def test_a_missing_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "kornia.feature", None)
    with pytest.raises(ImportError, match=r"boness-st\[descriptors\]"):
        Extractor("hardnet")
