"""Shi-Tomasi, against independent implementations and known geometry."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from boness_st import BoNeSSST
from boness_st.detect.method import corners as shi_tomasi
from boness_st.networks import ResponseRanking
from helpers import distances


@pytest.fixture(scope="module")
def corners():
    return BoNeSSST("cpu", ResponseRanking())


def test_response_is_the_smaller_eigenvalue(gray):
    image = gray / 255
    gx, gy = (ndimage.sobel(image, axis) / 2 for axis in (1, 0))
    window = np.exp(-(np.mgrid[-1:2, -1:2] ** 2).sum(0) / 4)
    tensor = [[ndimage.convolve(a * b, window / window.sum()) for a in (gx, gy)] for b in (gx, gy)]
    expected = np.linalg.eigvalsh(np.moveaxis(tensor, (0, 1), (2, 3)))[..., 0]
    found = shi_tomasi.response(torch.tensor(image).float()[None])[0]
    np.testing.assert_allclose(found[2:-2, 2:-2], expected[2:-2, 2:-2], atol=3e-6, rtol=1e-4)


@pytest.mark.parametrize("radius", [1, 2, 3, 7])
def test_maxima_equal_a_maximum_filter(radius):
    values = np.random.default_rng(0).random((60, 71), np.float32)
    expected = values == ndimage.maximum_filter(values, 2 * radius + 1, mode="constant")
    assert np.array_equal(shi_tomasi.maxima(torch.tensor(values)[None], radius)[0], expected)


def test_a_plateau_gives_its_first_pixel():
    values = torch.zeros(1, 20, 20)
    values[0, 5:9, 6:15] = 1
    assert shi_tomasi.maxima(values)[0].nonzero().tolist() == [[5, 6]]


@pytest.mark.parametrize(("top", "usable"), [((0.3, -0.2), True), ((0.6, 0.1), False)])
def test_newton_step_finds_the_top_of_a_quadratic(top, usable):
    y, x = np.mgrid[-1:2, -1:2] - np.array(top)[::-1, None, None]
    step, found = shi_tomasi.newton_step(torch.tensor(9 - 2 * x * x - x * y - y * y))
    assert found == usable
    assert step.tolist() == pytest.approx(top if usable else (0, 0))


def test_a_singular_hessian_drops_the_step():
    step, usable = shi_tomasi.newton_step(torch.tensor([[0.0, 1, 0]] * 3))
    assert not usable
    assert step.tolist() == [0, 0]


@pytest.mark.parametrize("centre", [(30.0, 20.0), (30.3, 19.8), (29.75, 20.35)])
def test_a_saddle_is_found_to_a_fraction_of_a_pixel(corners, centre):
    y, x = np.mgrid[:41, :64]
    spot = np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / 1.6)
    assert corners.detect(spot, 1).keypoints[0].tolist() == pytest.approx(centre, abs=0.15)


def test_a_rectangle_has_four_corners(each_detector):
    image = np.full((80, 100), 40, np.uint8)
    image[20:50, 30:80] = 220
    found = each_detector.detect(image)
    truth = [[29.5, 19.5], [79.5, 19.5], [29.5, 49.5], [79.5, 49.5]]
    assert len(found) == 4
    moved = 2**0.5 * each_detector.network.reach
    assert distances(truth, found.keypoints).values.max() < 1.5 + moved


def test_ties_break_by_position(corners):
    image = np.zeros((200, 200), np.uint8)
    image[10::30, 10::30] = 255
    expected = [[x, y] for y in range(10, 200, 30) for x in range(10, 200, 30)]
    for tile_size in (1024, 64):
        assert corners.detect(image, 30, tile_size=tile_size).keypoints.tolist() == expected[:30]
    assert corners(torch.tensor(image / 255)[None, None], 30).keypoints[0].tolist() == expected[:30]


def reference(data, name):
    """The authors pad with zeros, so only what is 5 px inside compares."""
    rows = np.loadtxt(data / "reference" / name, delimiter=",", skiprows=1)
    return rows[((rows[:, :2] >= 5) & (rows[:, :2] <= [570, 378])).all(1)]


def test_corners_equal_the_authors(data, corners):
    rows, found = (
        reference(data, "shi_tomasi.csv"),
        corners.detect(data / "reference/photo.png", 1010),
    )
    distance, nearest = distances(rows[:, :2], found.keypoints)
    assert distance.max() < 0.001
    np.testing.assert_allclose(found.responses[nearest], rows[:, 2], rtol=1e-4)


def test_the_authors_checkpoint_picks_their_keypoints(data):
    detector = BoNeSSST("cpu", data / "weights/ness-st-beta2.pt")
    rows, found = (
        reference(data, "ness_st.csv"),
        detector.detect(data / "reference/photo.png", 1010),
    )
    distance, nearest = distances(rows[:, :2], found.keypoints)
    assert distance.max() < 0.001
    np.testing.assert_allclose(found.errors[nearest], rows[:, 2], atol=1e-3)
