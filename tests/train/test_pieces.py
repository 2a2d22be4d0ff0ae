"""The pieces of a recipe, each against what it should do."""

import io
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

from boness_st._support.processes import Processes, joined_processes
from boness_st.image import ImageOptions
from boness_st.train import PRESETS, Recipe
from boness_st.train.data import photos, second_view
from boness_st.train.data.crops import CONTEXT, Crops, degrade
from boness_st.train.labels.beta_eme import seeded
from boness_st.train.labels.views import Homographies
from boness_st.train.optimizers import Muon, Optimizers
from boness_st.train.tasks.compact import warped_crop
from helpers import encode


@pytest.mark.parametrize("shape", [(16, 40), (40, 16), (16, 4, 3, 3)])
def test_muon_steps_along_the_gradients_polar_factor(shape):
    torch.manual_seed(0)
    weight = torch.nn.Parameter(torch.zeros(shape))
    weight.grad = torch.randn(shape) * torch.linspace(1, 9, shape[-1])
    Muon([weight], lr=0.01).step()
    left, _, right = torch.linalg.svd(weight.grad.flatten(1), full_matrices=False)
    inner = (
        left.T
        @ -weight.detach().flatten(1)
        @ right.T
        / (0.002 * max(left.shape + right.shape) ** 0.5)
    )
    torch.testing.assert_close(inner, inner.diag().diag(), atol=1e-3, rtol=0)
    assert 0.65 < inner.diag().min() < inner.diag().max() < 1.25


def test_muon_has_momentum_and_decay():
    weight = torch.nn.Parameter(torch.eye(16))
    optimizer = Muon([weight], lr=0.1)
    weight.grad = torch.zeros(16, 16)
    optimizer.step()
    assert weight[0, 0].item() == pytest.approx(1 - 0.1 * 0.03)
    for gradient in (torch.eye(16), torch.zeros(16, 16)):
        before, weight.grad = weight[0, 0].item(), gradient
        optimizer.step()
        assert before - weight[0, 0].item() > 0.05


def test_an_overflow_skips_both_optimisers():
    layer, scaler = torch.nn.Linear(16, 16), torch.amp.GradScaler("cpu")
    optimizers, before = Optimizers(layer, PRESETS["default"]), layer.weight.clone()
    assert len(optimizers) == 2
    scaler.scale(layer(torch.ones(16)).sum()).backward()
    layer.bias.grad[0] = torch.inf  # Adam's; the weight is Muon's
    scaler.step(optimizers)
    assert torch.equal(layer.weight, before)


class Dice:
    """Random numbers that choose only the n-th degradation, at its strongest or its weakest."""

    def __init__(self, chosen):
        self.rolls = iter([float(n != chosen) for n in range(4)])
        self.standard_normal = np.random.default_rng(0).standard_normal

    def random(self):
        return next(self.rolls)

    def uniform(self, low, high):
        return low if low < 0 else high

    def integers(self, low, high):
        return low


def test_each_degradation(gray):
    image = (gray / 255).astype(np.float32)
    clean, dull, soft, noisy, compressed = (degrade(image, Dice(n)) for n in (None, 0, 1, 2, 3))
    np.testing.assert_allclose(clean, image, atol=1e-6)
    assert dull.std() / image.std() == pytest.approx(math.exp(-0.7), abs=0.01)
    assert np.diff(soft).std() < 0.7 * np.diff(image).std()
    assert (noisy.squeeze() - image).std() == pytest.approx(0.02, rel=0.05)
    jpeg = Image.open(io.BytesIO(encode(gray, "JPEG", quality=55)))
    np.testing.assert_allclose(compressed * 255, jpeg, atol=2)


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_share_of_the_crops_is_inverted(tmp_path, share):
    Image.new("L", (200, 200), 51).save(tmp_path / "dark.png")
    recipe = Recipe(crop=32, margin=0, batch_size=200, invert=share)
    means = Crops([tmp_path / "dark.png"], recipe, ImageOptions())[0].mean((1, 2, 3))
    assert means.mean().item() == pytest.approx(0.2 + 0.6 * share, abs=0.05)


def test_a_second_views_labels_are_distances_back_in_the_crop():
    """The view halves the crop about its centre, at (32, 32)."""
    crop = [[42, 32], [32, 12], [10, 10], [50, 50]]
    view = [[37.5, 32], [32, 21], [21, 21]]  # 1 px right; 2 px up; exact, but scored too low
    keypoints = torch.tensor(crop + view)
    scores = torch.tensor([0.9, 0.9, 0.9, 0.9, 0.9, 0.5, 0.1])
    halving = Homographies(*torch.tensor([[0.5], [0.0], [0.5], [0.0]]))
    batch = torch.tensor([0] * 4 + [1] * 3)
    corners = SimpleNamespace(batch=batch, gray=torch.zeros(2, 65, 65))
    which, labels = second_view.redetect(keypoints, scores, corners, halving, 1)
    assert which.tolist() == [0, 1, 2, 3]
    assert labels.errors.tolist() == pytest.approx([1, 2, 4, 4])
    assert labels.successes.tolist() == [1, 1, 0, 0]
    assert labels.partners[:2].tolist() == [4, 5]
    assert labels.offsets[1].abs().tolist() == pytest.approx([0, 2], abs=1e-3)


def test_a_second_view_shows_the_crop_where_its_homography_says():
    crops = torch.zeros(1, 1, 65 + 2 * CONTEXT, 65 + 2 * CONTEXT)
    crops[..., 64 - 20 : 64 - 17, 64 + 9 : 64 + 12] = 1  # centred 10 right and 19 up
    view = second_view.warp(
        crops, Homographies(*torch.tensor([[0.5], [0.0], [0.5], [0.0]])), seeded(0)
    )
    y, x = (view[0, 0] > 0.2).nonzero().float().mean(0).tolist()
    assert (x, y) == pytest.approx((32 + 5, 32 - 9.5), abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_warped_crops_keypoints_and_targets_move_with_its_image(seed):
    spots = np.mgrid[20:200:30, 20:160:30].reshape(2, -1).T
    image = np.zeros((160, 200, 3), np.uint8)
    for x, y in spots:
        image[y - 2 : y + 3, x - 2 : x + 3] = 255
    crop = warped_crop(image, spots, spots + 1.0, 96, True, np.random.default_rng(seed))
    valid, brightness = crop.targets.any(1), crop.images.mean(0)
    x, y = crop.keypoints[valid].round().long().T
    assert len(x) >= 4
    assert brightness[y, x].min() > brightness.median() + 0.15
    distances = [torch.pdist(rows[valid]) for rows in (crop.keypoints, crop.targets)]
    assert torch.corrcoef(torch.stack(distances))[0, 1] > 0.8


def test_each_process_decodes_only_its_share(tmp_path, monkeypatch):
    paths = [tmp_path / f"{number}.png" for number in range(6)]
    for path in paths[1::2]:
        Image.effect_noise((40, 40), 50).save(path)
    monkeypatch.setattr(
        Processes, "sum", lambda _, values: values + torch.tensor([1, 0, 0, 0, 0, 0])
    )
    second = Processes(1, 2, torch.device("cpu"))
    assert photos.usable_photos(paths, 64, ImageOptions(), second) == paths[1:]


def test_without_nccl_gpus_use_gloo(monkeypatch):
    chosen = []
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr("boness_st._support.processes.choose_device", torch.device)
    monkeypatch.setattr(
        "torch.distributed.init_process_group", lambda name, **_: chosen.append(name)
    )
    monkeypatch.setattr("torch.distributed.get_rank", lambda: 0)
    for name in ("cuda.set_device", "distributed.barrier", "distributed.destroy_process_group"):
        monkeypatch.setattr(f"torch.{name}", lambda *_: None)
    for available in (True, False):
        monkeypatch.setattr("torch.distributed.is_nccl_available", lambda answer=available: answer)
        with joined_processes("cuda"):
            pass
    assert chosen == ["nccl", "gloo"]
