"""What the model card says of the bundled weights."""

import cv2
import numpy as np
import pytest
from scipy.stats import chi2

from boness_st import Extractor
from boness_st.matching import mutual_matches
from helpers import distances


def stars(seed):
    """2,000 small bright spots on a dark, noisy sky."""
    random = np.random.default_rng(seed)
    sky = np.zeros((480, 640), np.float32)
    sky[random.integers(480, size=2000), random.integers(640, size=2000)] = random.uniform(
        1, 6, 2000
    )
    sky = 0.05 + cv2.GaussianBlur(sky, (0, 0), 0.9 + 0.3 * seed) + random.normal(0, 0.01, sky.shape)
    return (255 * sky.clip(0, 1)).round().astype(np.uint8)


@pytest.mark.parametrize("name", ["photograph", 0, 1, 2])
def test_default_prefers_neither_dark_nor_bright(detector, stereo, name):
    image = stereo[0] if name == "photograph" else stars(name)
    found, inverted = (detector.detect(each, 500).keypoints for each in (image, 255 - image))
    assert len(found) == len(inverted) == 500
    assert (distances(found, inverted).values < 1).float().mean() >= 0.75


def test_default_finds_the_same_points_after_a_half_turn(detector, stereo):
    found, turned = (detector.detect(x, 500).keypoints for x in (stereo[0], stereo[0][::-1, ::-1]))
    assert (distances(found, [740, 499] - turned.numpy()).values < 1).float().mean() >= 0.8


def test_default_leaves_a_noisy_sky_alone(detector, stereo):
    image = np.vstack([np.linspace(120, 220, 300)[:, None].repeat(741, 1), stereo[0][300:, :, 1]])
    image[:300] += np.random.default_rng(0).normal(0, 5, (300, 741))
    assert (detector.detect(image.astype(np.uint8), 512).keypoints[:, 1] < 295).sum() <= 10


@pytest.mark.parametrize("weights", ["default", "refined"])
def test_covariances_have_the_size_of_real_errors(stereo, weights):
    """The pair is rectified, so a match's step in y is its error. The second image is shrunk."""
    extractor, scale = Extractor("compact", device="cpu", weights=weights), 0.8
    second = cv2.resize(stereo[1], None, None, scale, scale, cv2.INTER_AREA)
    (left, of_left), (right, of_right) = map(extractor.detect_and_describe, (stereo[0], second))
    first, other = mutual_matches(of_left, of_right).indices.T
    left, right = left[first], right[other]
    errors = (right.keypoints[:, 1] + 0.5) / scale - 0.5 - left.keypoints[:, 1]
    variances = left.covariances[:, 1, 1] + right.covariances[:, 1, 1] / scale**2
    factor = (errors**2 / variances)[errors.abs() < 4].median() / chi2.median(1)
    assert 0.3 < factor < 2
