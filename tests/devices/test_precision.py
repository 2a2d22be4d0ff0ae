"""Fixed shapes, compilation, precision, and real GPUs where there are any."""

import copy
import sys
from functools import partial

import pytest
import torch

from boness_st import BoNeSSST, Extractor
from boness_st._support.devices import _works
from helpers import assert_identical, distances, random_weights

GPUS = [
    pytest.param("cuda", marks=pytest.mark.skipif(not _works("cuda"), reason="needs CUDA")),
    pytest.param("mps", marks=pytest.mark.skipif(not _works("mps"), reason="needs MPS")),
]


@pytest.fixture
def batch(photo):
    image = torch.tensor(photo).permute(2, 0, 1) / 255
    return torch.stack([image, image * 0, image.flip(2)])


def test_forward_equals_the_cpu_path(each_detector, batch):
    mask = torch.ones(3, 1, 151, 203)
    mask[2, :, :70] = 0
    padded = each_detector(batch, 2000, mask)
    assert padded.keypoints.shape == (3, 2000, 2)
    for index, found in enumerate(each_detector.detect_batch(batch, 2000, mask)):
        count = len(found)
        assert padded.valid[index].tolist() == [True] * count + [False] * (2000 - count)
        assert not padded.keypoints[index, count:].any()
        assert not padded.scores[index, count:].any()
        torch.testing.assert_close(padded.scores[index, :count], found.scores, atol=1e-4, rtol=1e-4)
        if count:
            assert distances(padded.keypoints[index, :count], found.keypoints).values.max() < 1e-3


@pytest.mark.parametrize("size", [(1, 1), (4, 90), (24, 24)])
def test_forward_on_tiny_images(each_detector, size):
    padded = each_detector(torch.full((2, 1, *size), 0.5), 7, torch.ones(2, *size))
    assert padded.valid.tolist() == [[False] * 7] * 2


def test_forward_compiles_as_one_graph(each_detector, batch):
    torch.compiler.reset()
    compiled = torch.compile(each_detector, backend="eager", fullgraph=True)(batch, 50)
    torch.testing.assert_close(compiled, each_detector(batch, 50), atol=1e-3, rtol=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a C++ compiler that torch finds")
def test_the_real_compiler_gives_the_same_keypoints(detector, batch):
    torch.compiler.reset()
    compiled = torch.compile(detector, fullgraph=True)(batch[:1, :, :48, :64], 20)
    expected = detector.detect(batch[0, :, :48, :64], 20)
    assert distances(expected.keypoints, compiled.keypoints[0]).values.max() < 1e-3


def test_autocast_changes_nothing(each_detector, photo):
    with torch.autocast("cpu", torch.bfloat16):
        found = each_detector.detect(photo)
    assert_identical(found, each_detector.detect(photo))


def test_a_half_precision_network_keeps_float32_points(each_detector, photo):
    exact = each_detector.detect(photo, None).keypoints
    halved = copy.deepcopy(each_detector).bfloat16()
    for found in (
        each_detector.detect(photo, 100, precision="bfloat16"),
        halved.detect(photo, 100),
    ):
        assert found.keypoints.dtype == found.errors.dtype == torch.float32
        assert distances(found.keypoints, exact[:130]).values.quantile(0.9) < 0.05


def test_the_default_dtype_changes_nothing(detector, photo):
    torch.set_default_dtype(torch.float64)
    try:
        found = BoNeSSST("cpu").detect(photo)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_identical(found, detector.detect(photo))


@pytest.mark.parametrize("name", ["compact", "disk", "tfeat"])
def test_an_extractor_in_other_types(photo, tmp_path, name):
    weights = None if name == "compact" else random_weights(name, tmp_path)
    make = partial(Extractor, name, weights, device="cpu")
    exact = make().extract(photo[:64, :80])
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(make().extract(photo[:64, :80]), exact)
    finally:
        torch.set_default_dtype(torch.float32)
    halved = make().half().extract(photo[:64, :80])
    assert {value.dtype for value in halved.values()} == {torch.float32}
    nearest = distances(halved["keypoints"][0], exact["keypoints"][0]).indices
    assert (halved["descriptors"][0] * exact["descriptors"][0, nearest]).sum(1).min() > 0.99


@pytest.mark.parametrize("device", GPUS)
def test_a_gpu_gives_the_cpus_keypoints(each_detector, stereo, device):
    on_gpu = copy.deepcopy(each_detector).to(device)
    with torch.autocast(device, torch.float16):
        found = on_gpu.detect(
            torch.tensor(stereo[0], device=device).permute(2, 0, 1), 500, tile_size=256
        )
    assert found.keypoints.device.type == device
    expected = each_detector.detect(stereo[0], 550).keypoints
    assert distances(found.keypoints.cpu(), expected).values.quantile(0.98) < 0.02
