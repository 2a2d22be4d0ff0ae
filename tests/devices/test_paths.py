"""The paths that a GPU takes, on a stand-in for one."""

import copy
from dataclasses import replace
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
import torch

from boness_st import Extractor, LowContrastWarning, match
from boness_st._support import processes
from boness_st.image import ImageOptions
from boness_st.matching import mutual_matches
from boness_st.networks import NETWORKS, CompactNetwork
from boness_st.train import PRESETS, train
from boness_st.train.data.crops import to_device
from boness_st.train.data.view_pairs import ViewPairs
from boness_st.train.optimizers import Optimizers
from boness_st.train.run import choose_task
from boness_st.train.tasks.base import Inputs
from boness_st.train.tasks.compact import DescriptorBatch
from boness_st.train.tasks.invariant import RelitViews
from devices.stand_in import DEVICE, StandIn
from helpers import Thumbnail, assert_same_points, distances, random_weights


@pytest.fixture
def gpu():
    with StandIn().installed() as stand_in:
        yield stand_in
    assert not stand_in.objections


def moved(module):
    return copy.deepcopy(module).to(DEVICE)


@pytest.mark.parametrize("options", [{}, {"max_size": 300}, {"tile_size": 128, "border": 9}])
def test_a_device_gives_the_cpus_keypoints_and_waits_once(each_detector, stereo, gpu, options):
    images = [stereo[0][200:271, :600], stereo[1][100:171, :600, 0], stereo[0][:80, :90]]
    masks = [None, np.tri(71, 600, 400, bool), None]
    there = moved(each_detector)
    gpu.sent.clear()
    found = there.detect_batch(images, 100, masks, **options)
    assert (gpu.waits, gpu.fetched) == (1, 3)
    assert {dtype for dtype, size in gpu.sent if size > 2} == {torch.uint8, torch.bool}
    for each, image, mask in zip(found, images, masks, strict=True):
        assert_same_points(each.to("cpu"), each_detector.detect(image, 100, mask, **options), 2e-3)


def test_tensors_on_a_device_stay_there_and_are_still_checked(detector, photo, gpu):
    images = (torch.tensor(photo).permute(2, 0, 1) / 255).expand(8, -1, -1, -1).to(DEVICE)
    there = moved(detector)
    found = there.detect_batch(images, 50, images[:, 0] > 0.1, max_size=150)
    assert [each.keypoints.device for each in found] == [DEVICE] * 8
    assert gpu.waits == 1
    assert gpu.fetched < 8 * 20
    for bad, cause in ((images * 255, "divide by 255"), (images * torch.nan, "NaN")):
        with pytest.raises(ValueError, match=cause):
            there.detect(bad[0])
    assert len(there.detect(images[0] / 50, 50)) == 50  # it is found dim, and stretched
    with pytest.warns(LowContrastWarning):
        there.detect(images[0] / 20, value_range="full")


@pytest.mark.parametrize("dtype", ["uint16", ">u2", "int32", "float64"])
def test_types_that_mps_lacks_do_not_reach_it(detector, gray, gpu, dtype):
    image, options = (gray * 257.0).astype(dtype), {"value_range": (0, 65535)}
    found = moved(detector).detect(image, 50, **options)
    assert_same_points(found.to("cpu"), detector.detect(gray, 50))


@pytest.mark.parametrize("on_device", [False, True])
def test_eight_images_take_at_most_twice_the_calls_of_one(each_detector, photo, gpu, on_device):
    images = torch.tensor(photo[:96, :128]).permute(2, 0, 1).expand(8, -1, -1, -1) / 255
    chosen, images = (
        (moved(each_detector), images.to(DEVICE)) if on_device else (each_detector, images)
    )
    counts = []
    for batch in (images[:1], images):
        gpu.calls = 0
        chosen.detect_batch(batch, backend="torch")
        counts.append(gpu.calls)
    assert counts[1] <= 2 * counts[0]


def test_forward_never_waits(each_detector, photo, gpu):
    images = torch.tensor(photo).permute(2, 0, 1)[None] / 255
    padded = moved(each_detector)(images.to(DEVICE), 50)
    assert gpu.waits == 0
    torch.testing.assert_close(padded.scores.cpu(), each_detector(images, 50).scores)


def test_forward_on_a_frame_with_many_slots(detector, stereo, gpu):
    images = torch.tensor(cv2.resize(stereo[0], (1920, 1080))).permute(2, 0, 1)[None] / 255
    assert moved(detector)(images.to(DEVICE), 50).valid.cpu().all()


@pytest.mark.parametrize("name", ["compact", "disk", "hardnet", "tfeat", "patches"])
def test_describing_and_matching(name, photo, tmp_path, gpu):
    chosen = {"patches": [Thumbnail()], "compact": [name]}.get(name) or (
        name,
        random_weights(name, tmp_path),
    )
    extractor = Extractor(*chosen, device="cpu", top_k=40)
    there, expected = (
        model.extract(photo)["descriptors"][0] for model in (moved(extractor), extractor)
    )
    torch.testing.assert_close(there.cpu(), expected, atol=1e-3, rtol=0)
    gpu.waits = 0
    matches = mutual_matches(there, there.flip(0), 1)
    assert gpu.waits == 1
    assert matches.indices.tolist() == [[i, 39 - i] for i in range(40)]


def test_a_batch_of_features_waits_once_and_two_images_match(extractor, photo, gpu):
    there = moved(extractor)
    found = there.extract_batch(
        [photo, photo[::-1]], top_k=40, mask=photo[..., 0] > 30, mask_margin=2
    )
    assert (gpu.waits, found[1]["descriptors"].device) == (1, DEVICE)
    geometry = match(photo, photo[7:, 12:], "homography", extractor=there)
    np.testing.assert_allclose(geometry.matrix[:2, 2], [-12, -7], atol=0.2)


def test_the_callers_autocast_stays_outside_and_precision_goes_in(extractor, photo, gpu):
    there = moved(extractor)
    exact = there.extract(photo, top_k=40)
    with torch.autocast(DEVICE.type, torch.float16):
        found = there.extract(photo, top_k=40)
        mutual_matches(found["descriptors"], exact["descriptors"])
    assert not gpu.lowered
    assert torch.equal(found["keypoints"].cpu(), exact["keypoints"].cpu())
    halved = there.extract(photo, top_k=40, precision="bfloat16")
    assert gpu.lowered >= {"conv2d", "linear"}
    assert {value.dtype for value in halved.values()} == {torch.float32}


def test_coordinates_never_pass_through_tf32(extractor, stereo, gpu):
    """The photograph lies at the far end of a strip, where TF32's steps are 4 px."""
    strip = np.pad(stereo[0][150:250, 250:450], ((0, 0), (4100, 0), (0, 0)), mode="edge")
    images = strip[3:, :-12], strip[:-3, 12:]
    features = moved(extractor).extract_batch(images, top_k=200)
    exact = match(*features, "homography", images=images)
    gpu.tf32 = True
    rounded = match(*features, "homography", images=images)
    assert rounded.inliers.sum() >= 0.98 * exact.inliers.sum() > 100
    shifts = (rounded.points1 - rounded.points0)[rounded.inliers]
    assert np.median(np.abs(shifts - [-12, 3])) < 0.02


def test_forward_says_what_to_move(detector, gpu):
    with pytest.raises(ValueError, match="images are on cpu, and the detector is on meta"):
        moved(detector)(torch.zeros(1, 1, 32, 32))


@pytest.mark.parametrize("on_device", [False, True])
def test_another_default_device_changes_nothing(extractor, photo, gpu, on_device):
    chosen, mask = moved(extractor) if on_device else extractor, photo[..., 0] > 30
    options = {"top_k": 40, "mask": mask, "max_size": 180, "tile_size": 128}
    expected = extractor.extract(photo, **options)
    with torch.device(DEVICE):
        found = chosen.extract(photo, **options)
        described = chosen.describe(photo, found["keypoints"].cpu().numpy())
        spaced = chosen.extract(photo / 255, min_distance=9)
        geometry = match(photo, np.rot90(photo), "homography", extractor=chosen, mask=(mask, None))
    assert {x.device for x in (*found.values(), *spaced.values(), described)} == {
        chosen.detector.device
    }
    torch.testing.assert_close(found["keypoints"].cpu(), expected["keypoints"], atol=2e-3, rtol=0)
    np.testing.assert_allclose(geometry.matrix[:2], [[0, 1, 0], [-1, 0, 202]], atol=0.2)


@pytest.mark.parametrize(
    ("device", "cause"), [("cuda:1", "would share cuda:1"), ("mps", "torchrun")]
)
def test_torchrun_is_refused_where_it_cannot_work(photos, tmp_path, monkeypatch, device, cause):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(processes, "choose_device", torch.device)
    monkeypatch.setattr(processes, "dist", Mock(get_rank=lambda: 0))
    with pytest.raises(ValueError, match=cause):
        train([photos], tmp_path / "run", device=device)


def test_gloo_sums_on_the_cpu(monkeypatch, gpu):
    monkeypatch.setattr(processes, "dist", Mock(get_backend=lambda: "gloo"))
    processes.Processes(0, 2, DEVICE).sum(torch.ones(2).to(DEVICE))
    assert processes.dist.all_reduce.call_args.args[0].is_cpu


def test_a_training_step_of_default(gray, gpu):
    task = choose_task(PRESETS["default"], Inputs(), None)
    network = moved(task.first_network(None))
    vars(task)["descriptor"] = moved(task.descriptor)
    images = (torch.tensor(gray[:64, :64]) / 255).expand(2, 2, -1, -1)
    batch = ViewPairs(images, torch.eye(2, 3).expand(2, 2, 2, 3), torch.tensor([True, False]))
    task.loss(network, to_device(batch, DEVICE), None).total.backward()
    assert network.stem.weight.grad.any()


def test_a_min_distance_waits_once_more(detector, photo, gpu):
    found = moved(detector).detect_batch([photo, photo], 30, min_distance=10)
    assert gpu.waits == 2
    assert_same_points(found[1].to("cpu"), detector.detect(photo, 30, min_distance=10))


def test_a_training_step_of_the_descriptor(gpu):
    network = moved(CompactNetwork())
    batch = DescriptorBatch(
        torch.rand(2, 3, 48, 48), torch.rand(2, 9, 2) * 47, torch.rand(2, 9, 256)
    )
    choose_task(PRESETS["compact"], Inputs(), None).loss(
        network, to_device(batch, DEVICE), None
    ).total.backward()
    assert network.from_colour.weight.grad.any()


@pytest.mark.parametrize("preset", ["paper", "refined"])
def test_a_training_step(preset, gray, gpu):
    recipe = replace(PRESETS[preset], crop=64, margin=4)
    network = moved(NETWORKS[recipe.network]())
    crops = (torch.tensor(gray[:128, :128]) / 255).expand(2, 2 + (preset != "refined"), -1, -1)
    choose_task(recipe, Inputs(), None).loss(
        network, crops.to(DEVICE), torch.Generator()
    ).total.backward()
    before = next(network.parameters()).detach().cpu()
    Optimizers(network, recipe).step()
    assert not torch.equal(next(network.parameters()).detach().cpu(), before)


@pytest.mark.parametrize("descriptor", ["invariant", Thumbnail()])
def test_levels_and_angles(photo, gpu, descriptor):
    extractor = Extractor(descriptor, device="cpu", top_k=100, levels=3, oriented=True)
    there, (expected, theirs) = moved(extractor), extractor.detect_and_describe(photo)
    gpu.tf32 = True
    found, ours = there.detect_and_describe(photo)
    assert gpu.waits == 1 or descriptor != "invariant"
    misses, nearest = distances(found.keypoints.cpu(), expected.keypoints)
    assert misses.quantile(0.9) < 0.02
    for described in (ours, there.describe(photo, found)):
        assert (described.cpu() * theirs[nearest]).sum(1).quantile(0.1) > 0.99


def test_a_training_step_of_invariant(photos, gpu):
    task = choose_task(PRESETS["invariant"], Inputs(), None)
    network = moved(task.first_network(None))
    batch = RelitViews([photos / "a.png"], replace(task.recipe, batch_size=1), ImageOptions())[0]
    task.loss(network, to_device(batch, DEVICE), torch.Generator()).total.backward()
    assert network.compass.first.weight.grad.any()
    assert network.gray[3].weight.grad.any()
