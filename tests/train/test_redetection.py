"""The task `default`: its views, its twins and its loss, against known geometry."""

import math
from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from boness_st.detect.method.corners import propose
from boness_st.image import ImageOptions
from boness_st.networks import Prediction
from boness_st.train import PRESETS
from boness_st.train.data.view_pairs import PairedCrops, ViewPairs
from boness_st.train.tasks.default import (
    DefaultTask,
    Detected,
    find_twins,
    soft_match,
    symmetric_copy,
)


def test_each_affine_map_takes_its_view_to_the_other(tmp_path, stereo):
    Image.fromarray(cv2.GaussianBlur(stereo[0], (0, 0), 1.5)).save(tmp_path / "a.png")
    recipe = replace(PRESETS["default"], batch_size=60, crop=64, augment=False)
    batch = PairedCrops([tmp_path / "a.png"], recipe, ImageOptions())[0]
    angles, misfits = [], []
    for (first, second), (forward, back) in zip(*(x.numpy() for x in batch[:2]), strict=True):
        np.testing.assert_allclose(
            back[:, :2] @ forward + back * [0, 0, 1], np.eye(2, 3), atol=1e-3
        )
        warped = cv2.warpAffine(first, forward, (64, 64), borderValue=np.nan)
        misfits.append(np.nanmean(np.abs(warped - second)))
        angles.append(abs(math.degrees(math.atan2(forward[1, 0], forward[0, 0]))))
    assert np.median(misfits) < 0.003  # a quarter of a pixel's shift gives more
    assert max(np.array(angles)[batch.upright]) < 45 < 120 < max(angles)


def detected(points, shift, logits, descriptors=None, suppressed=()):
    points, survives = torch.tensor(points).float(), torch.ones(len(points), dtype=torch.bool)
    survives[list(suppressed)] = False
    described = descriptors and torch.tensor(descriptors).float()
    in_other = points + torch.tensor([shift, 0])
    return Detected(points, in_other, torch.tensor(logits).float(), survives, described)


def test_a_twin_is_the_nearest_keypoint_that_passes_nms():
    first = detected([[20, 20], [40, 30], [55, 30]], 10, [1, 2, 3], [[1, 0], [0.6, 0.8], [0, 1]])
    second = detected(
        [[30, 20], [31, 21], [50, 31], [33, 21]],
        -10,
        [0, 5, 1, 0],
        [[1, 0], [0.8, 0.6], [0, 1], [1, 0]],
        suppressed=[0],
    )
    found, back = find_twins(first, second, 64)
    assert found.rows.tolist() == [0, 1]  # the third leaves the second view
    assert found.twins.tolist() == [1, 2]
    assert (found.selected.tolist(), found.twin_selected.tolist()) == ([False, True], [True, False])
    # The last point is too near to the first twin to be its rival.
    assert found.margins.tolist() == pytest.approx([0.8 - 0, 0.8 - 0.96])
    assert back.twins.tolist() == [0, 0, 1, 0]


def test_a_match_needs_a_twin_that_is_near_selected_and_distinct():
    offsets = torch.tensor([[0, 0], [3.0, 0], [0, 0], [0, 0]])
    selected, margins = torch.tensor([True, True, False, True]), torch.tensor([1, 1, 1, -0.2])
    perfect, *others = soft_match(offsets, selected, margins).tolist()
    assert perfect == pytest.approx(1, abs=1e-3)
    assert max(others) < 0.4


@pytest.mark.parametrize("seed", range(6))
def test_a_symmetric_copy_keeps_each_corner_on_its_pixel(gray, seed):
    corners = propose(torch.tensor(gray / 255).float()[None, None])
    copy = symmetric_copy(corners, 1, torch.Generator().manual_seed(seed))
    assert torch.equal(copy.responses(), corners.responses())
    assert torch.equal(copy.read(copy.gray[:, None]), 1 - corners.read(corners.gray[:, None]))
    assert not torch.equal(copy.pixels(), corners.pixels())


@pytest.fixture
def spots():
    """Two views of nine spots. The map between them says that each is 0.5 px off in x."""
    images = torch.zeros(1, 2, 64, 64)
    images[..., 16:49:16, 16:49:16] = 1
    affines = torch.eye(2, 3).repeat(1, 2, 1, 1)
    affines[0, :, 0, 2] = torch.tensor([0.5, -0.5])
    return ViewPairs(images, affines, [False])


def gradients(batch, variance):
    """Of the loss, by the offsets, logits and covariances of all candidates."""
    offsets, logits = torch.zeros(18, 2), torch.zeros(18)
    leaves = [
        x.requires_grad_() for x in (offsets, logits, variance * torch.eye(2).repeat(18, 1, 1))
    ]
    prediction = Prediction.from_errors(logits + 1, leaves[2])._replace(
        offsets=offsets, merits=logits
    )
    answers = iter([prediction, prediction._replace(merits=torch.zeros(1))])  # then for the copy
    loss = DefaultTask(PRESETS["default"]).loss(lambda _: next(answers), batch, None).total
    return torch.autograd.grad(loss, leaves)


def test_the_loss_pulls_twins_together(spots):
    by_offsets = gradients(spots, 1)[0]
    assert (by_offsets[:9, 0] > 0).all()
    assert (by_offsets[9:, 0] < 0).all()
    assert not by_offsets[:, 1].any()


def test_two_covariances_add_up_to_the_squared_distance(spots):
    too_small, too_large = (gradients(spots, v)[2][:, 0, 0] for v in (0.115, 0.135))
    assert (too_small < 0).all()
    assert (too_large > 0).all()


def test_views_without_corners_count_for_nothing(spots):
    task = DefaultTask(PRESETS["default"])
    network = task.first_network(None)
    for blank in (1, 0):
        spots.images[0, blank] = 0
        outcome = task.loss(network, spots, None)
        outcome.total.backward()
        assert outcome.total == outcome.images == 0
        assert all(p.grad is not None and not p.grad.any() for p in network.parameters())
