"""What a newcomer tries first either works, or says what to write instead."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from boness_st import BoNeSSST, Extractor, match
from boness_st._support.devices import choose_device
from boness_st.cli.main import main
from boness_st.collection import detect_collection, name_images, open_features
from boness_st.interop import OpenCVDetector
from boness_st.matching import mutual_matches
from boness_st.networks import Candidates, LeanNetwork, Network, Prediction
from boness_st.train.explain import examples
from helpers import Thumbnail, assert_identical, needs_new_kornia, random_weights, run


@pytest.mark.parametrize("descriptor", ["compact", Thumbnail()])
def test_the_detection_threshold_applies_at_the_size_of_detection(photo, descriptor):
    large = torch.tensor(photo[:150, :200].repeat(4, 0).repeat(4, 1)).permute(2, 0, 1)[None] / 255
    small = torch.nn.functional.interpolate(large, (150, 200), mode="bilinear", antialias=True)
    extractor = Extractor(descriptor, device="cpu")
    threshold = float(extractor.extract(small)["keypoint_scores"][0, 99:101].mean())
    found = extractor.extract(large, resize=200, detection_threshold=threshold)
    assert found["keypoints"].shape == (1, 100, 2)


@pytest.mark.parametrize(
    ("given", "count"), [({}, 100), ({"top_k": 30}, 30), ({"top_k": 2048}, None)]
)
def test_an_extractor_keeps_its_top_k_unless_another_is_given(
    photos, photo, tmp_path, given, count
):
    extractor = Extractor("compact", device="cpu", top_k=100)
    keypoints = OpenCVDetector(extractor, **given).detectAndCompute(photo)[0]
    summary = detect_collection(extractor, photos / "a.png", tmp_path / "f.npz", **given)
    for found in (len(keypoints), summary.keypoints):
        assert found == count if count else found > 300


def test_points_and_descriptors_in_any_usual_form(extractor, photo):
    features = extractor.extract(photo, top_k=40)
    keypoints, descriptors = features["keypoints"], features["descriptors"]
    torch.testing.assert_close(extractor.describe(photo, keypoints), descriptors, atol=1e-5, rtol=0)
    for points in (keypoints[0].double().numpy(), keypoints[0].tolist()):
        torch.testing.assert_close(
            extractor.describe(photo, points), descriptors[0], atol=1e-5, rtol=0
        )
    for reversed_ in (descriptors.flip(1), descriptors[0].numpy()[::-1]):
        assert mutual_matches(descriptors, reversed_).indices.tolist() == [
            [i, 39 - i] for i in range(40)
        ]
    with pytest.raises(ValueError, match=r"\(N, 2\)"):
        extractor.describe(photo, keypoints[0].T)


def test_strings_name_folders_and_masks(detector, photos, tmp_path):
    Image.fromarray(np.tile(np.arange(200) < 60, (150, 1))).save(tmp_path / "mask.png")
    assert name_images(str(photos)) == name_images([photos])
    for images in (str(photos), [str(photos)], {"a.png": str(photos / "a.png")}):
        output, mask = str(tmp_path / "f.npz"), str(tmp_path / "mask.png")
        assert not detect_collection(detector, images, output, mask=mask, overwrite=True).failed
        with open_features(output) as file:
            assert 50 < file.keypoints("a.png")[:, 0].max() <= 59.5


def test_an_option_in_the_wrong_place_says_where_it_goes(detector, photo):
    for call, message in (
        (lambda: BoNeSSST(top_k=512), r"BoNeSSST\(\).*detect\(image, top_k="),
        (lambda: match(photo, photo, weights="paper"), r"match\(\).*extractor="),
        (lambda: detector.detect(photo, nms_raduis=3), r"detect\(\).*did you mean nms_radius"),
        (lambda: Extractor("compact", maxsize=9), r"Extractor\(\).*did you mean max_size"),
    ):
        with pytest.raises(TypeError, match=message):
            call()


def test_a_network_of_ones_own_ranks_the_corners(photo):
    class Darkest(Network):
        halo = 16

        def forward(self, candidates: Candidates):
            return Prediction.from_errors(candidates.read(candidates.gray[:, None])[:, 0])

    found = BoNeSSST("cpu", Darkest()).detect(photo[..., 1], 50)
    x, y = found.keypoints.round().long().T
    np.testing.assert_allclose(found.errors, photo[y, x, 1] / 255, atol=1e-6)
    with pytest.raises(TypeError, match=r"Conv2d.*networks\.Network"):
        BoNeSSST("cpu", torch.nn.Conv2d(1, 1, 1))


def test_a_state_dict_gives_its_keypoints_or_an_error(photo, tmp_path):
    older, newer = (Path(__file__).parent / f"released/0.{n}.0/default.safetensors" for n in (2, 3))
    torch.save(BoNeSSST("cpu", newer).state_dict(), tmp_path / "state.pt")
    state = torch.load(tmp_path / "state.pt")
    for other, cause in ((older, "crowding"), ("default", "size mismatch")):
        with pytest.raises(RuntimeError, match=cause):
            BoNeSSST("cpu", other).load_state_dict(state)
    untrained = BoNeSSST("cpu", LeanNetwork(crowding=0.7))
    untrained.load_state_dict(state)
    assert_identical(untrained.detect(photo), BoNeSSST("cpu", newer).detect(photo))


@pytest.mark.parametrize("descriptor", ["compact", Thumbnail()])
def test_force_num_keypoints_stacks_any_batch(photo, descriptor):
    extractor = Extractor(descriptor, device="cpu", top_k=300)
    images = torch.tensor(np.stack([photo[:60, :70], photo[:60, :70] * 0])).permute(0, 3, 1, 2)
    batch = extractor({"image": images}, force_num_keypoints=True)
    alone = extractor.extract(images[0])
    count = alone["keypoints"].shape[1]
    assert batch.pop("valid").tolist() == [[i < count for i in range(300)], [False] * 300]
    assert batch.pop("image_size").tolist() == [[70, 60]] * 2
    for name, value in batch.items():
        assert value.shape[:2] == (2, 300)
        torch.testing.assert_close(value[:1, :count], alone[name])
        assert not value[0, count:].any()
    assert extractor(photo, force_num_keypoints=True, top_k=9)["valid"].shape == (1, 9)
    with pytest.raises(ValueError, match="force_num_keypoints needs a top_k"):
        extractor({"image": images}, force_num_keypoints=True, top_k=None)


def test_a_ceiling_of_2048_holds_for_a_template(stereo):
    extractor = Extractor("compact", device="cpu", weights="refined", top_k=2048)
    large = np.hstack([np.vstack([stereo[0], stereo[1][::-1]]), np.vstack(stereo[:2])[:, ::-1]])
    found = match(stereo[0][200:280, 300:380], large, "similarity", extractor=extractor)
    assert len(found.keypoints1) <= 2048
    np.testing.assert_allclose(found.matrix[:2, 2], [300, 200], atol=0.2)


def test_adding_with_other_weights_names_both(photos, tmp_path, capsys):
    mine = BoNeSSST("cpu")
    mine.network.head.output.bias.data += 1
    mine.save_pretrained(tmp_path / "runs/mine")
    command = "detect", photos, "-o", tmp_path / "f.npz", "--weights"
    assert run(main, *command, tmp_path / "runs/mine") == 0
    assert run(main, *command, "refined") == 1
    assert "weights was runs/mine, not refined" in capsys.readouterr().err


def test_explain_shows_corners_that_differ():
    """The predictions are poor: the errors at the usual places in their order are alike."""
    measured = torch.full((400,), 2.0)
    measured[20:40], measured[350:370] = 0.5, 8.0
    assert measured[list(examples(measured))].tolist() == [0.5, 8.0]


def test_a_device_that_is_reported_but_cannot_allocate_does_not_count(monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("MPS backend out of memory")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", refuse)
    assert choose_device(None).type == "cpu"
    with pytest.raises(ValueError, match="no working device"):
        choose_device("mps")


@needs_new_kornia
def test_aliked_is_a_descriptor_like_the_others(photo, tmp_path):
    extractor = Extractor(
        "aliked",
        random_weights("aliked", tmp_path),
        device="cpu",
        weights="refined",
        disk_max_size=100,
    )
    image = photo[:150, :200]
    small = torch.nn.functional.interpolate(
        torch.tensor(image).permute(2, 0, 1)[None] / 255, (75, 100), mode="bilinear", antialias=True
    )
    expected = extractor.describe(small, [[30.25, 20.25]])
    torch.testing.assert_close(extractor.describe(image, [[61, 41]]), expected, atol=1e-4, rtol=0)
    assert extractor.extract(image, top_k=9)["descriptors"].shape == (1, 9, 128)
    for blank in (np.zeros((1, 1)), np.zeros((40, 50))):
        assert extractor.extract(blank)["descriptors"].shape == (1, 0, 128)
