"""The library in other programs: fork pools, parent modules, and calls that are nearly right."""

import sys

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from boness_st import BoNeSSST, Extractor
from boness_st._support.devices import choose_device
from boness_st.checkpoints.weights import find_weights
from boness_st.collection import detect_collection, name_images, open_features
from helpers import needs_new_kornia, python, random_weights

FORKING = """
import multiprocessing, cv2, torch
from boness_st import BoNeSSST, match
from boness_st.data import LEFT, RIGHT

def work():
    found = BoNeSSST("cpu").detect(LEFT, 99, max_size=300)
    return match(LEFT, RIGHT, device="cpu").kind, len(found)

torch.set_num_threads(2)
cv2.setNumThreads(2)
work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.apply_async(work).get(100))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_fork_pool_works_after_torch_has_used_two_threads():
    assert python("-c", FORKING) == "general 99\n"


def test_a_card_without_kernels_is_passed_over(monkeypatch):
    def no_kernel(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", no_kernel)
    assert choose_device(None) == torch.device("cpu")
    with pytest.raises(ValueError, match="no working device cuda"):
        choose_device("cuda")


@pytest.mark.parametrize("name", [pytest.param("aliked", marks=needs_new_kornia), "hardnet"])
def test_a_parent_in_training_mode_changes_no_descriptor(name, photo, tmp_path):
    extractor = Extractor(name, random_weights(name, tmp_path), device="cpu", top_k=30)
    expected = extractor.extract(photo)["descriptors"]
    torch.nn.Sequential(extractor).train()
    assert torch.equal(extractor.extract(photo)["descriptors"], expected)
    assert torch.equal(extractor.eval().extract(photo)["descriptors"], expected)


def test_huge_weights_are_refused(tmp_path):
    source, path = find_weights("invariant"), tmp_path / "huge.safetensors"
    with safe_open(source, "pt") as stored:
        save_file({k: x * 1e20 for k, x in load_file(source).items()}, path, stored.metadata())
    with pytest.raises(ValueError, match="huge weights"):
        Extractor("invariant", path)
    state = torch.load(random_weights("tfeat", tmp_path))
    save_file({name: tensor * 1e20 for name, tensor in state.items()}, path)
    with pytest.raises(ValueError, match="huge weights"):
        Extractor("tfeat", path)


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
def test_a_closed_feature_file_says_so(detector, photos, suffix):
    detect_collection(detector, name_images(photos), photos.with_suffix(suffix), top_k=9)
    with open_features(photos.with_suffix(suffix)) as features:
        assert len(features.read("a.png")["keypoints"]) == 9
    with pytest.raises(ValueError, match="inside `with open_features"):
        features.read("a.png")


def test_errors_say_what_to_write(detector, photo):
    with pytest.raises(TypeError, match=r"write found\.keypoints"):
        detector.detect(photo)["keypoints"]
    with pytest.raises(TypeError, match=r"weights=detector\.network"):
        Extractor("invariant", weights=BoNeSSST("cpu"))
