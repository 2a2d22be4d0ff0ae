"""The supervision, against geometry and the authors' values."""

import math

import cv2
import numpy as np
import pytest
import torch
from scipy.stats import spearmanr

from boness_st import BoNeSSST
from boness_st.image import load_image
from boness_st.image.raster import to_gray
from boness_st.train import LabelOptions, SyntheticStability, beta_eme
from boness_st.train.labels.beta_eme import bound_of, seeded
from boness_st.train.labels.views import Homographies, draw_views, measure


def homographies(views):
    p, q, r, g = (x.double().numpy() for x in (views.p, views.q, views.r, views.g))
    return np.stack([p, 0 * p, q, 0 * p, r, 0 * p, g, 0 * p, 0 * p + 1], 1).reshape(-1, 3, 3)


@pytest.mark.parametrize("draws", ["boness", "ness"])
def test_views_map_the_square_to_trapezoids(draws):
    square = np.array([[[-1, -1], [-1, 1], [1, -1], [1, 1]]]) * 18.5
    views = draw_views(500, 2.828, draws=draws, generator=seeded(0))
    corners = (
        np.concatenate([cv2.perspectiveTransform(square, h) for h in homographies(views)]) / square
    )
    np.testing.assert_allclose(corners[:, 0], corners[:, 1], atol=1e-5)
    np.testing.assert_allclose(corners[:, 2], corners[:, 3], atol=1e-5)
    factors = corners[:, [0, 2]].transpose(0, 2, 1).reshape(-1, 4)  # left, right, and their heights
    exponents = -np.log(factors[:, : 4 if draws == "boness" else 3]) / np.log(2.828)
    assert np.abs(np.sort(exponents, 0) - np.linspace(0, 1, 500)[:, None]).max() < 0.08  # uniform
    if draws == "ness":
        np.testing.assert_allclose(factors[:, 2] + factors[:, 3], 2 / math.sqrt(2.828), atol=1e-5)


def test_projection_inverts_the_view():
    views, point = draw_views(20, 2.828, generator=seeded(1)), np.array([[[1.5, -2.0]]])
    expected = [
        cv2.perspectiveTransform(point + np.array([h[0, 2], 0]), np.linalg.inv(h))[0, 0]
        for h in homographies(views)
    ]
    np.testing.assert_allclose(
        views.project(torch.tensor(point[0]).expand(20, 2)), expected, atol=1e-4
    )


def test_the_four_bounds():
    cloud = torch.tensor([[[3.0, 4.0], [-3.0, -4.0], [0.0, 0.0], [6.0, 8.0]]])
    trace = np.trace(np.cov(cloud[0].numpy().T)) + 2.5**2
    expected = {
        "trace": trace,
        "sqrt_trace": trace**0.5,
        "mean_distance": 5,
        "spectral": 2 * 150 / 4,
    }
    assert {name: bound_of(cloud, name).item() for name in expected} == pytest.approx(expected)
    assert LabelOptions().max_error == pytest.approx(10, abs=0.01)
    assert LabelOptions(bound="trace").max_error == pytest.approx(100, abs=0.1)


def test_a_keypoint_beside_its_corner_is_off_by_that_distance():
    y, x = np.mgrid[:60, :60]
    spot = torch.tensor(np.exp(-((x - 30) ** 2 + (y - 30) ** 2) / 1.6))
    labels = beta_eme(
        spot, torch.tensor([[30.0, 30.0], [31.0, 30.0], [29.0, 32.0]]), beta=1, seed=0
    )
    assert labels.tolist() == pytest.approx([0, 1, 5**0.5], abs=1e-3)


def test_without_a_corner_the_measurement_is_the_failure_value():
    halving = Homographies(*torch.tensor([[0.5], [0.0], [0.5], [0.0]]))
    measured, found = measure(torch.full((40, 40), 0.3), torch.tensor([[20.0, 20.0]]), halving)
    assert not found.any()
    assert halving.project(measured).tolist() == [[[-4, -4]]]
    assert beta_eme(torch.zeros(9, 9), torch.zeros(0, 2)).shape == (0,)


def test_labels_need_no_host():
    labels = beta_eme(torch.empty(50, 50, device="meta"), torch.empty(7, 2, device="meta"), views=5)
    assert (labels.shape, labels.device.type) == ((7,), "meta")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_labels_on_cuda_equal_the_cpus(detector, gray):
    image, keypoints = torch.tensor(gray) / 255, detector.detect(gray).keypoints
    on_gpu = beta_eme(image.cuda(), keypoints.cuda(), seed=0).cpu()
    assert (on_gpu - beta_eme(image, keypoints, seed=0)).abs().mean() < 0.01


@pytest.mark.parametrize(
    ("column", "bound"), list(enumerate(["sqrt_trace", "mean_distance", "trace", "spectral"], 2))
)
def test_labels_equal_the_authors(data, column, bound):
    rows = np.loadtxt(data / "reference/beta_eme.csv", delimiter=",", skiprows=1)
    gray = to_gray(load_image(data / "reference/photo.png").window())
    labels = beta_eme(gray, torch.tensor(rows[:, :2]), views=2000, bound=bound, seed=0).numpy()
    assert spearmanr(labels, rows[:, column]).statistic > 0.995
    assert labels.mean() == pytest.approx(rows[:, column].mean(), rel=0.03)


def test_bad_arguments():
    image, keypoints = torch.zeros(20, 30), torch.tensor([[5.0, 25.0]])
    for arguments, options, cause in (
        ((image, keypoints), {}, "inside the 30x20"),
        ((image[None], keypoints), {}, r"\(H, W\)"),
        ((image, keypoints[0]), {}, r"\(N, 2\)"),
        ((image, keypoints), {"bound": "max"}, "sqrt_trace"),
        ((image, keypoints), {"beta": 0.5}, "beta"),
    ):
        with pytest.raises(ValueError, match=cause):
            beta_eme(*arguments, **options)


def test_the_synthetic_score_prefers_a_lone_spot_to_texture():
    image = np.zeros((60, 120))
    image[:, 60:] = np.random.default_rng(0).random((60, 60))
    image[29:32, 29:32] = 0.4
    found = BoNeSSST("cpu", SyntheticStability()).detect(image)
    assert found.keypoints[0].tolist() == pytest.approx([30, 30], abs=0.1)
    assert found.responses[0] < found.responses.max()
