"""`boness-st evaluate` on a folder of plain images."""

import json

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import BoNeSSST
from boness_st.cli.main import main
from boness_st.evaluate import evaluate, load_descriptor, metrics, read_pairs
from boness_st.evaluate.report import by_photograph
from boness_st.evaluate.warps import warped_pairs
from boness_st.image import ImageOptions
from helpers import run, shift


@pytest.fixture(autouse=True)
def _few_pairs(monkeypatch):
    monkeypatch.setattr("boness_st.evaluate.warps.MAX_WARPS", 2)


def test_the_pairs_are_seeded_and_their_homographies_are_true(photos, tmp_path, monkeypatch):
    monkeypatch.setattr("boness_st.evaluate.warps.LOG_SHADE", 0)  # which would mislead ECC
    first, again = (
        warped_pairs("x", sorted(photos.glob("*.png")), tmp_path / name, ImageOptions())
        for name in "12"
    )
    for (a, b, truth), other in zip(first.pairs, again.pairs, strict=True):
        assert b.path.read_bytes() == other.second.path.read_bytes()
        photo, warp = (cv2.imread(str(x.path), cv2.IMREAD_GRAYSCALE) for x in (a, b))
        expected, middle = (
            cv2.warpPerspective(photo, truth, warp.shape[::-1], borderMode=cv2.BORDER_REPLICATE),
            np.s_[20:-20, 20:-20],
        )
        left = cv2.findTransformECC(expected[middle], warp[middle], None, cv2.MOTION_TRANSLATION)[1]
        assert np.abs(left[:, 2]).max() < 0.15


def test_the_localisation_error_is_the_mean_miss_of_the_repeated_keypoints():
    first = np.array([[10.0, 10], [40, 40], [70, 70]])
    second = first + np.array([[5.3, 0], [5, 0.5], [15, 0]])
    found = metrics.repeatability(first, second, shift(5, 0), ((100, 100), (100, 100)))
    assert found == pytest.approx((2 / 3, 0.4), abs=1e-5)


def test_default_ranks_over_shuffled_scores(detector, photos, tmp_path):
    def shuffled(image, top_k):
        points = detector.detect(image, None).keypoints
        return points[torch.randperm(len(points), generator=torch.Generator().manual_seed(0))]

    pairs = warped_pairs("x", sorted(photos.glob("*.png")), tmp_path / "pairs", ImageOptions())
    models = {"shuffled": shuffled, "default": detector}
    results = evaluate([pairs], models, load_descriptor("compact", None), top_k=[100], seeds=1)
    for metric, better in (("repeatability", 1), ("localisation error", -1)):
        _, difference, error = by_photograph(metric, *results[::-1])
        assert better * difference > 3 * error


def test_two_copies_of_the_same_weights_are_equal(detector, photos, tmp_path, capsys):
    detector.save_pretrained(tmp_path / "copy")
    (photos / "broken.png").write_text("no image")
    flags = "--weights", "default", tmp_path / "copy", "--json", tmp_path / "r.json", "--seeds", 1
    assert run(main, "evaluate", photos, *flags) == 0
    printed = capsys.readouterr()
    assert "12 warps of 6 images, 512 keypoints" in printed.out
    assert (printed.out.count("+0.0 ± 0.0"), printed.out.count("+0.000 ± 0.000")) == (2, 1)
    assert "broken.png" in printed.err
    summary = json.loads((tmp_path / "r.json").read_text())["results"][1]["summary"]
    assert summary["localisation error, difference"] == 0 < summary["localisation error"] < 1


@pytest.mark.parametrize(("count", "cause"), [(0, "no images"), (2, "fewer than two usable")])
def test_too_few_images_leave_the_output_alone(photo, tmp_path, capsys, count, cause):
    (tmp_path / "few").mkdir()
    for number, image in enumerate([photo, photo * 0][:count]):
        Image.fromarray(image).save(tmp_path / f"few/{number}.png")
    (tmp_path / "r.json").write_text("earlier")
    assert run(main, "evaluate", tmp_path / "few", "--json", tmp_path / "r.json") == 1
    assert cause in capsys.readouterr().err
    assert (tmp_path / "r.json").read_text() == "earlier"


def test_a_detectors_value_range_is_honoured(gray, tmp_path):
    inliers = []
    for factor, options in ((np.uint8(1), {}), (np.uint16(16), {"value_range": (0, 4080)})):
        for name, image in (("a.png", gray[:, :-12]), ("b.png", gray[:, 12:])):
            Image.fromarray(image.astype(factor.dtype) * factor).save(tmp_path / name)
        (tmp_path / "pairs.txt").write_text("a.png b.png 1 0 -12 0 1 0 0 0 1")
        given = [read_pairs(tmp_path)], {"": BoNeSSST("cpu", **options)}, None
        inliers.append(evaluate(*given, seeds=1, protocol="full")[0].scores["inliers"].item())
    assert inliers[0] == inliers[1] > 300
