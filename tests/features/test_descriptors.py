"""Descriptors, matches and geometry."""

import kornia.feature as kf
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.spatial.distance import cdist

from boness_st import Extractor, match
from boness_st.features.descriptors.aliked import AlikedDescriptor
from boness_st.features.descriptors.disk import DiskDescriptor
from boness_st.features.descriptors.patches import cut_patches
from boness_st.image import load_image
from boness_st.matching import MatchOptions, estimate, mutual_matches
from helpers import Thumbnail, disparity_errors, distances, needs_new_kornia

pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture(scope="module")
def random_disk(tmp_path_factory):
    """Random weights, in the layout of the upstream checkpoint."""
    torch.manual_seed(0)
    disk, path = kf.DISK().eval(), tmp_path_factory.mktemp("disk") / "depth-save.pth"
    torch.save({"extractor": disk.state_dict()}, path)
    return disk, path


def test_disk_equals_kornias_dense_map(random_disk, photo):
    disk, path = random_disk
    raster, ours = load_image(photo), DiskDescriptor(path)
    inner = torch.rand(600, 2, generator=torch.Generator().manual_seed(0)) * torch.tensor(
        [202, 150]
    )
    keypoints = torch.cat([inner, torch.tensor([[0, 0], [202, 150], [0.4, 149.7]])])
    heatmap, dense = disk.heatmap_and_dense_descriptors(F.pad(raster.window(), (0, 5, 0, 9))[None])
    grid = keypoints / torch.tensor([207, 159]) * 2 - 1
    expected = F.normalize(F.grid_sample(dense, grid[None, None], align_corners=True)[0, :, 0].T)
    trunk = ours.prepare(raster)
    torch.testing.assert_close(ours.describe(trunk, keypoints), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(ours.heatmap(trunk), heatmap[0, 0], atol=1e-3, rtol=0)


def test_disk_describes_a_large_image_at_a_bounded_size(random_disk, photo):
    raster = load_image(photo[:150, :200])
    bounded, keypoints = DiskDescriptor(random_disk[1], max_size=100), torch.tensor([[60.5, 40.5]])
    assert bounded.prepare(raster).skip.shape[2:] == (80, 112)
    expected = bounded.describe(bounded.prepare(raster.shrunk(100)), torch.tensor([[30.0, 20.0]]))
    torch.testing.assert_close(bounded.describe(bounded.prepare(raster), keypoints), expected)


@needs_new_kornia
def test_aliked_equals_kornias(tmp_path, photo):
    torch.manual_seed(0)
    aliked = kf.ALIKED("aliked-n16", 50, detection_threshold=0).eval()
    torch.save(aliked.state_dict(), tmp_path / "aliked.pth")
    raster, ours = load_image(photo), AlikedDescriptor(tmp_path / "aliked.pth")
    image, levels = raster.window()[None], ours.prepare(raster)
    torch.testing.assert_close(ours.heatmap(levels), aliked.extract_dense_map(image)[1][0, 0])
    theirs = aliked(image)[0]
    assert distances(theirs.keypoints, ours.detect(levels, 60)).values.max() < 1e-3
    described = ours.describe(levels, theirs.keypoints)
    torch.testing.assert_close(described, theirs.descriptors, atol=1e-3, rtol=0)


def test_patches_are_centred_upright_and_one_to_one():
    y, x = np.mgrid[:1100, :1200]
    keypoints = torch.tensor([[40.0, 50.0], [1023.75, 1024.5], [1100.25, 30.5]])
    patches = cut_patches(load_image((x + 3 * y) / 5000), keypoints)[:, 0] * 5000
    steps = torch.arange(32) - 15.5
    expected = (keypoints @ torch.tensor([1.0, 3.0]))[:, None, None] + steps + 3 * steps[:, None]
    torch.testing.assert_close(patches, expected, atol=0.01, rtol=0)


@needs_new_kornia
def test_hardnet_equals_kornias_own_pipeline(tmp_path, gray):
    torch.manual_seed(0)
    hardnet = kf.HardNet(pretrained=False).eval()
    torch.save({"epoch": 9, "state_dict": hardnet.state_dict()}, tmp_path / "liberty.pth")
    extractor = Extractor(
        "hardnet", tmp_path / "liberty.pth", device="cpu", top_k=40, border=18
    ).train()
    features = extractor.extract(gray)
    assert {key: tuple(value.shape) for key, value in features.items()} == {
        "keypoints": (1, 40, 2),
        "keypoint_scores": (1, 40),
        "descriptors": (1, 40, 128),
        "image_size": (1, 2),
        "scales": (1, 40),
        "oris": (1, 40),
    }
    assert features["image_size"].tolist() == [[203.0, 151.0]]
    # As LightGlue's own DoGHardNet makes its frames.
    lafs = kf.laf_from_center_scale_ori(
        features["keypoints"], 6 * features["scales"][..., None, None]
    )
    expected = kf.get_laf_descriptors(torch.tensor(gray)[None, None] / 255, lafs, hardnet)
    torch.testing.assert_close(features["descriptors"], expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("image", [np.zeros((40, 50)), np.zeros((1, 1))])
def test_no_keypoints_are_a_result(random_disk, photo, image):
    for extractor, length in (
        (Extractor("disk", random_disk[1]), 128),
        (Extractor(Thumbnail()), 144),
    ):
        empty = extractor.extract(image)
        assert empty["descriptors"].shape == (1, 0, length)
        geometry = match(empty, extractor.extract(photo))
        assert geometry.matrix is None
        assert geometry.matches.shape == geometry.points0.shape == (0, 2)


def test_wrong_and_missing_descriptor_weights(random_disk, monkeypatch):
    def offline(*_, **__):
        raise RuntimeError("no route")

    monkeypatch.setattr(kf.DISK, "from_pretrained", offline)
    with pytest.raises(OSError, match="descriptor_weights="):
        Extractor("disk")
    with pytest.raises(ValueError, match="does not hold HardNet"):
        Extractor("hardnet", random_disk[1])
    with pytest.raises(ValueError, match="disk, hardnet"):
        Extractor("sift")


@pytest.mark.parametrize(
    ("name", "least", "share"), [("disk", 500, 0.85), ("tfeat", 400, 0.8), ("plain", 400, 0.75)]
)
def test_matches_agree_with_the_true_disparity(request, stereo, name, least, share):
    chosen = (
        [Thumbnail()] if name == "plain" else [name, request.getfixturevalue(f"{name}_weights")]
    )
    extractor = Extractor(*chosen, device="cpu", top_k=1024)
    geometry = match(*map(extractor.extract, stereo[:2]), ratio=0.9, guided=False)
    errors = disparity_errors(geometry.points0, geometry.points1, stereo[2])
    assert len(errors) > least
    assert (errors < 2).mean() > share
    assert np.median(errors) < 0.4
    # The pair is rectified, so each epipolar line is the point's own row.
    lines = np.column_stack([geometry.points0, np.ones(len(geometry.points0))]) @ geometry.matrix.T
    rows = -(lines[:, 0] * geometry.points1[:, 0] + lines[:, 2]) / lines[:, 1]
    assert np.median(np.abs(rows - geometry.points0[:, 1])) < 0.2


@pytest.mark.parametrize("ratio", [0.9, 1.0])
def test_matches_equal_a_brute_force_search(monkeypatch, ratio):
    monkeypatch.setattr("boness_st.matching.neighbours.CHUNK_CELLS", 2000)
    torch.manual_seed(0)
    first, second = F.normalize(torch.randn(200, 8)), F.normalize(torch.randn(150, 8))
    table = cdist(first, second)
    expected = [
        [i, j]
        for i, j in enumerate(table.argmin(1))
        if table[:, j].argmin() == i
        and table[i, j] <= ratio * min(np.sort(table[i])[1], np.sort(table[:, j])[1])
    ]
    assert len(expected) > 20
    assert mutual_matches(first, second, ratio).indices.tolist() == expected


@pytest.mark.parametrize("estimator", ["poselib", "degensac"])
def test_a_shift_is_found_as_a_homography(photo, estimator):
    extractor = Extractor(Thumbnail(), device="cpu")
    geometry = match(extractor(photo), extractor(photo[7:, 12:]), "homography", estimator=estimator)
    np.testing.assert_allclose(
        geometry.matrix / geometry.matrix[2, 2], [[1, 0, -12], [0, 1, -7], [0, 0, 1]], atol=0.1
    )


def test_too_few_or_degenerate_points_give_no_matrix():
    camera = [[100, 0, 50], [0, 100, 50], [0, 0, 1]]
    for model in ("homography", "fundamental", "essential"):
        few = np.random.default_rng(0).random((4, 2))
        assert estimate(few, few, MatchOptions(model=model), (camera, camera)).matrix is None
        same = estimate(
            np.ones((30, 2)), np.ones((30, 2)), MatchOptions(model=model), (camera, camera)
        )
        assert same.matrix is None and not same.inliers.any()
    with pytest.raises(ValueError, match="intrinsics"):
        estimate(few, few, MatchOptions(model="essential"))
