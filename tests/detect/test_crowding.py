"""Crowding, against its definition."""

import numpy as np
import pytest
import torch

from boness_st import BoNeSSST


def test_errors_grow_with_the_number_of_better_corners_nearby(detector, photo):
    plain, crowded = (detector.detect(photo, None, crowding=value) for value in (0, 1))
    same = torch.cdist(plain.keypoints.double(), crowded.keypoints.double()).argmin(1)
    counted = crowded.errors[same] / plain.errors - 1
    weights = torch.exp(-torch.cdist(plain.keypoints, plain.keypoints).square() / (2 * 11**2))
    expected = (weights * (plain.errors < plain.errors[:, None])).sum(1)
    assert (counted / expected)[expected > 2].median() == pytest.approx(0.9, abs=0.12)
    assert np.corrcoef(counted, expected)[0, 1] > 0.97
    torch.testing.assert_close(crowded.scores.log()[:99], -crowded.errors[:99])


def test_a_lone_corner_keeps_its_error(detector):
    image = np.zeros((90, 200), np.uint8)
    image[41, [50, 151]] = 255, 200
    crowded, plain = (detector.detect(image, crowding=value).errors for value in (2, 0))
    torch.testing.assert_close(crowded, plain, atol=1e-3, rtol=0)


def test_refined_does_not_ignore_it(photo):
    with pytest.raises(ValueError, match="crowding"):
        BoNeSSST("cpu", "refined").detect(photo, crowding=0.5)
