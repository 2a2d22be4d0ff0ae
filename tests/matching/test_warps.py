"""Registration: the three warps, their verdict, and images that are hard to lay on each other."""

import cv2
import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from boness_st import data, match
from boness_st.cli.main import main
from boness_st.evaluate.metrics import corner_error
from helpers import assert_stereo_pose, run, shift

SIZE = 448, 400
TRUTHS = {
    "similarity": np.array([[0.9, -0.2, 70], [0.2, 0.9, -20], [0, 0, 1]]),
    "affine": np.array([[0.9, 0.15, 5], [-0.05, 1.1, -9], [0, 0, 1]]),
    "homography": np.array([[0.95, 0.1, 9], [-0.03, 1.05, 4], [2e-4, 1e-4, 1]]),
}


@pytest.fixture(scope="module")
def slide():
    return skimage.data.immunohistochemistry()[:400, :448]


def warped(image, matrix, size=SIZE):
    return cv2.warpPerspective(image, matrix, size, flags=cv2.INTER_LANCZOS4)


def register(first, second, model):
    return match(first, second, model, top_k=1024)


@pytest.mark.parametrize("model", TRUTHS)
def test_each_model_finds_its_warp_and_has_no_doubt_about_a_flat_scene(slide, model):
    second = warped(slide, TRUTHS[model])
    found = register(slide, second, model)
    assert corner_error(found.matrix, TRUTHS[model], SIZE) < 0.05
    assert found.reason is None and found.confidence > 0.95 and found.rotation is None
    assert model == "homography" or found.matrix[2].tolist() == [0, 0, 1]
    laid = found.warp(slide)
    assert np.abs(laid.astype(int) - second)[laid.any(2)].mean() < 1.5


@pytest.mark.parametrize(("model", "truth"), [("similarity", "affine"), ("affine", "homography")])
def test_a_model_that_is_too_simple_says_so(slide, model, truth):
    found = register(slide, warped(slide, TRUTHS[truth]), model)
    assert found.confidence < 0.5 and "a homography would fit" in found.reason


def test_depth_is_a_doubt_about_a_warp(stereo):
    found = register(*stereo[:2], "homography")
    assert found.confidence < 0.5 and "has depth" in found.reason


def test_a_similarity_holds_far_from_a_thin_overlap(stereo):
    second = warped(stereo[0], shift(-330.4, -0.3), (380, 500))
    found = match(stereo[0][:, :380], second, "similarity")
    assert found.reason is None
    assert corner_error(found.matrix, shift(-330.4, -0.3), (380, 500)) < 0.05


def test_warp_keeps_types_and_channels(slide, tmp_path):
    found = register(slide, slide[20:, 30:], "similarity")
    bands = np.dstack([slide] * 3).astype(np.int32) * 1000 - 5
    assert np.array_equal(found.warp(bands, nearest=True), bands[20:, 30:])
    assert np.array_equal(found.warp(slide[..., 0] > 99), slide[20:, 30:, 0] > 99)
    tensor = torch.tensor(slide).permute(2, 0, 1) / 255
    torch.testing.assert_close(found.warp(tensor), tensor[:, 20:, 30:], atol=0.01, rtol=0)
    with pytest.raises(ValueError, match="448x400"):
        found.warp(slide[1:])
    with pytest.raises(ValueError, match="nothing to warp"):
        register(slide[:60, :60], slide[:60, :60] * 0, "affine").warp(slide[:60, :60])
    with pytest.raises(ValueError, match="not fundamental"):
        register(slide, slide, "fundamental").warp(slide)


def test_the_command_writes_the_warped_image_at_its_depth(slide, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    deep = slide[..., 1].astype(np.uint16) * 16
    Image.fromarray(deep).save("a.png")
    Image.fromarray(deep[20:, 30:]).save("b.png")
    command = "match", "a.png", "b.png", "--top-k", 512, "--warped", "laid.png"
    assert run(main, *command) == 1  # a fundamental matrix warps nothing
    assert run(main, *command, "--model", "similarity") == 0
    assert np.abs(np.asarray(Image.open("laid.png"), int) - deep[20:, 30:]).mean() < 2
    assert run(main, *command, "--model", "similarity") == 1


def test_stripes_of_no_data_do_not_hide_the_grounds_shift(slide):
    y, x = np.mgrid[:360, :400]
    stripes = (y - x // 8) % 45 < 9
    first, second = (
        np.where(stripes, 0, g[..., 2]) for g in (slide[9:369, 14:414], slide[:360, :400])
    )
    assert corner_error(match(first, second, "similarity").matrix, shift(14, 9), (400, 360)) < 0.3


def page(seed):
    """A drawing's frame and title block, around symbols at places of their own."""
    sheet, random = np.full((420, 600), 255, np.uint8), np.random.default_rng(seed)
    cv2.rectangle(sheet, (25, 25), (575, 395), 0, 2)
    for number, x in enumerate(range(50, 560, 50)):
        for y in (18, 412):
            cv2.putText(sheet, f"{number}|", (x, y), cv2.FONT_HERSHEY_PLAIN, 1, 0)
    for row, text in enumerate(
        ["PUMP CONTROLLER 4471-B", "DRAWING 0815, REVISION C", "SHEET OF 9, NO SCALE"]
    ):
        cv2.putText(sheet, text, (300, 335 + 24 * row), cv2.FONT_HERSHEY_PLAIN, 1.2, 0)
    for x, y in random.integers([40, 50], [520, 300], (45, 2)).tolist():
        cv2.putText(
            sheet, random.choice(["-|K-", "[#]", "~R"]), (x, y), cv2.FONT_HERSHEY_PLAIN, 1.2, 0
        )
    return sheet


def test_pages_that_share_a_frame_are_not_one_page():
    scanner = np.vstack([cv2.getRotationMatrix2D((290, 200), 0.8, 1), [0, 0, 1]])
    again, other = (255 - warped(255 - page(seed), scanner, (600, 420)) for seed in (0, 1))
    same = match(page(0), again, "homography")
    assert same.reason is None and corner_error(same.matrix, scanner, (600, 420)) < 0.2
    for model in ("homography", "similarity"):
        assert "a page's frame" in match(page(0), other, model).reason


@pytest.mark.parametrize("motion", [(1, 1), (31, 12)])
def test_a_planet_on_a_noisy_sky_is_no_logo(motion):
    planet = skimage.data.gravel()[:200, :200] * (np.hypot(*np.mgrid[-100:100, -100:100]) < 70)
    skies, random = np.full((2, 420, 560), 10.0), np.random.default_rng(0)
    for sky, (x, y) in zip(skies, [(0, 0), motion], strict=True):
        sky[100 + y : 300 + y, 150 + x : 350 + x] += planet
    geometry = match(*np.uint8(random.normal(skies, 4).clip(0, 255)), "similarity")
    assert corner_error(geometry.matrix, shift(*motion), (560, 420)) < 0.3


@pytest.mark.parametrize("gain", [3, 0.2])
def test_what_a_bracket_on_a_tripod_has_lost_is_no_content_that_differs(stereo, gain):
    first, second = (
        stereo[0][:400, :600],
        np.uint8((stereo[0][3:403, 5:605] * 1.0 * gain).clip(0, 255)),
    )
    for images, sign in (((first, second), -1), ((second, first), 1)):
        geometry = match(*images, "similarity")
        assert geometry.reason is None
        assert corner_error(geometry.matrix, shift(5 * sign, 3 * sign), (600, 400)) < 0.2


def test_noise_is_no_content_that_differs(stereo):
    soft, random = cv2.GaussianBlur(stereo[0][..., 1], (0, 0), 1.5), np.random.default_rng(0)
    noisy = np.uint8(random.normal([soft[:400, :600], soft[3:403, 5:605]], 20).clip(0, 255))
    geometry = match(*noisy, "similarity")
    assert geometry.reason is None
    assert corner_error(geometry.matrix, shift(-5, -3), (600, 400)) < 0.5


def test_inverted_contrast_is_found(slide):
    second = 255 - warped(slide, TRUTHS["similarity"])
    found = register(slide, second, "similarity")
    assert corner_error(found.matrix, TRUTHS["similarity"], SIZE) < 0.1


def test_a_bracket_of_sun_and_deep_shade_gives_the_pose(stereo):
    light = np.where(np.arange(500) < 170, 1, 1 / 300)[:, None, None]
    images = (
        np.uint8(255 * (gain * light * (image / 255) ** 2.2).clip(0, 1) ** (1 / 2.2))
        for image, gain in zip(stereo, (1, 16), strict=False)
    )
    assert_stereo_pose(match(*images, intrinsics=data.INTRINSICS))


@pytest.mark.parametrize("level", [0, 3])
def test_frames_of_mere_noise_get_no_geometry(level):
    frames = np.random.default_rng(0).normal(200, level, (2, 200, 260)).astype(np.uint16)
    assert match(*frames, "homography").kind == "none"
