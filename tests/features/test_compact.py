"""The bundled descriptor."""

import sys

import numpy as np
import pytest
import torch

from boness_st import BoNeSSST, Extractor
from boness_st.checkpoints.weights import BUNDLED, load_any, save_network
from boness_st.matching import mutual_matches
from boness_st.networks import RefinedNetwork
from boness_st.networks.compact import _cells
from helpers import (
    assert_identical,
    assert_same_points,
    disparity_errors,
    distances,
    random_weights,
)


@pytest.mark.parametrize("weights", BUNDLED)
def test_its_matches_agree_with_the_true_disparity_at_any_weights_keypoints(stereo, weights):
    extractor = Extractor("compact", device="cpu", weights=weights, top_k=600)
    crops = [image[100:400] for image in stereo]
    (left, of_left), (right, of_right) = map(extractor.detect_and_describe, crops[:2])
    assert_identical(left, BoNeSSST("cpu", weights).detect(crops[0], 600))
    torch.testing.assert_close(of_left.norm(dim=1), torch.ones(600))
    first, second = mutual_matches(of_left, of_right).indices.T
    errors = disparity_errors(
        left.keypoints[first].numpy(), right.keypoints[second].numpy(), crops[2]
    )
    assert len(errors) > 300
    assert (errors < 2).mean() > 0.8


@pytest.mark.parametrize(("weights", "passes"), [("refined", 1), ("default", 1), ("retrained", 2)])
def test_with_refined_one_pass_gives_both(photo, monkeypatch, weights, passes):
    calls, features = [], RefinedNetwork.features
    monkeypatch.setattr(
        RefinedNetwork, "features", lambda *given: calls.append(1) or features(*given)
    )
    if weights == "retrained":
        weights = BoNeSSST("cpu", "refined").network
        weights.mix.bias.data += 0.1
    extractor = Extractor("compact", device="cpu", weights=weights)
    found, descriptors = extractor.detect_and_describe(photo)
    assert len(calls) == passes
    alone = Extractor("compact", device="cpu").describe(photo, found.keypoints)
    torch.testing.assert_close(descriptors, alone, atol=1e-5, rtol=0)


@pytest.mark.parametrize("upright", [False, True])
def test_tiles_give_the_untiled_descriptors(extractor, stereo, monkeypatch, upright):
    strip = stereo[0][200:271].swapaxes(0, 1) if upright else stereo[0][200:271]
    whole, expected = extractor.detect_and_describe(strip, top_k=300)
    tiled, descriptors = extractor.detect_and_describe(strip, top_k=300, tile_size=150)
    assert_same_points(tiled, whole)
    nearest = distances(tiled.keypoints, whole.keypoints).indices
    torch.testing.assert_close(descriptors, expected[nearest], atol=1e-4, rtol=0)
    monkeypatch.setattr("boness_st.detect.options.Options.tile_size", 150)
    torch.testing.assert_close(
        extractor.describe(strip, whole.keypoints), expected, atol=1e-4, rtol=0
    )


def test_a_batch_equals_one_by_one(extractor, photo, gray):
    images = [photo, gray, photo * 0, photo[:70, :90], photo[:1, :1]]
    for found, image in zip(extractor.extract_batch(images), images, strict=True):
        torch.testing.assert_close(found, extractor.extract(image), atol=1e-5, rtol=0)
    assert found["descriptors"].shape == (1, 0, 128)


@pytest.mark.parametrize("name", ["compact", "disk", "tfeat"])
def test_under_max_size_it_describes_what_it_detected_on(photo, tmp_path, name):
    large = torch.tensor(photo[:150, :200] / 255).float().permute(2, 0, 1)[None]
    small = torch.nn.functional.interpolate(large, (75, 100), mode="bilinear", antialias=True)
    weights = None if name == "compact" else random_weights(name, tmp_path)
    extractor = Extractor(name, weights, device="cpu", top_k=20)
    found, expected = extractor.extract(large, max_size=100), extractor.extract(small)
    torch.testing.assert_close(found["descriptors"], expected["descriptors"], atol=2e-3, rtol=0)


def test_bfloat16_changes_little(extractor, photo):
    found, descriptors = extractor.detect_and_describe(photo, top_k=50, precision="bfloat16")
    assert (descriptors * extractor.describe(photo, found.keypoints)).sum(1).min() > 0.99


def test_cells_are_read_bilinearly():
    y, x = np.mgrid[:9, :11]
    maps = torch.tensor(np.stack([x + 100 * y, -x])).float().expand(2, -1, -1, -1)
    read = _cells(
        maps * torch.tensor([1, 2]).view(2, 1, 1, 1), torch.tensor([[[3.25, 4.5]]] * 2), 2
    )
    expected = [[x + 100 * y, -x] for y in (4, 5) for x in (2.75, 3.75)]
    assert read.view(2, 4, 2).tolist() == [expected, (2 * np.array(expected)).tolist()]


def test_a_detectors_file_and_a_descriptors_are_told_apart(tmp_path):
    save_network(load_any("compact")[0], tmp_path / "model.safetensors", {})
    with pytest.raises(ValueError, match="descriptor_weights="):
        BoNeSSST("cpu", tmp_path)
    with pytest.raises(ValueError, match="is a detector"):
        Extractor("compact", "refined")


@pytest.mark.parametrize("descriptor", ["disk", "hardnet"])
def test_without_kornia_the_error_offers_the_bundled_descriptor(monkeypatch, descriptor):
    for name in ("kornia", "kornia.feature"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"extra 'descriptors'.*'compact' needs no extra"):
        Extractor(descriptor)
