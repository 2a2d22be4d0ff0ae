"""Weights files, the paper's network, and the Hub."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import huggingface_hub
import pytest
import torch
from safetensors.torch import save_file

from boness_st import BoNeSSST
from boness_st.checkpoints.tensors import read_tensors
from boness_st.checkpoints.weights import find_weights
from boness_st.detect.method.corners import propose
from boness_st.networks import PaperNetwork
from helpers import assert_identical


def test_the_folded_network_equals_the_published_one_with_its_gradients():
    torch.manual_seed(0)
    network, image = PaperNetwork(), torch.rand(2, 3, 48, 64)
    assert sum(parameter.numel() for parameter in network.parameters()) == 926_001
    candidates = propose(image)
    candidates = candidates[candidates.valid]
    folded, plain = network(candidates).errors, candidates.read(network.dense(image))[:, 0]
    torch.testing.assert_close(folded, plain, atol=1e-4, rtol=1e-4)
    last = list(network.up_layers[-1].parameters())
    gradients = [torch.autograd.grad(x.square().mean(), last) for x in (folded, plain)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)


def test_the_authors_formats_load(tmp_path, photo):
    paper = BoNeSSST("cpu", "paper")
    state = paper.network.state_dict()
    torch.save({f"unet.{k}": v for k, v in state.items()}, tmp_path / "ness.pt")
    prefixes = "sample_detector.neur_beta_eme_model.", "ness_detector.neur_beta_eme_model."
    lightning = {"epoch": 15, "state_dict": {p + k: v for p in prefixes for k, v in state.items()}}
    torch.save(lightning, tmp_path / "boness.ckpt")
    for name in ("ness.pt", "boness.ckpt"):
        assert_identical(BoNeSSST("cpu", tmp_path / name).detect(photo), paper.detect(photo))


def test_a_checkpoint_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"state_dict": {}, "extra": Trap()}, tmp_path / "trap.ckpt")
    with pytest.raises(ValueError, match="never unpickled"):
        BoNeSSST("cpu", tmp_path / "trap.ckpt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("length", [0, 5, 100, -100])
def test_truncated_weights(tmp_path, length):
    (tmp_path / "cut").write_bytes(find_weights("default").read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        BoNeSSST("cpu", tmp_path / "cut")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda tensors, metadata: metadata.update(format_version="2"), "newer"),
        (lambda tensors, metadata: metadata.update(network="future"), "upgrade"),
        (lambda tensors, metadata: metadata.update(config="{"), "does not fit"),
        (lambda tensors, metadata: metadata.clear(), "another model"),
        (lambda tensors, metadata: tensors.popitem(), "does not fit"),
        (lambda tensors, metadata: tensors.update(more=torch.ones(1)), "does not fit"),
        (lambda tensors, metadata: tensors["head.output.bias"].fill_(torch.nan), "NaN"),
    ],
)
def test_wrong_weights(tmp_path, change, cause):
    tensors, metadata = read_tensors(find_weights("default"))
    change(tensors, metadata)
    save_file(tensors, tmp_path / "changed.safetensors", metadata)
    with pytest.raises(ValueError, match=cause):
        BoNeSSST("cpu", tmp_path / "changed.safetensors")


def test_an_unknown_name_lists_the_known():
    with pytest.raises(FileNotFoundError, match="default, paper"):
        BoNeSSST("cpu", "defualt")


def test_a_saved_folder_loads_and_names_no_device(each_detector, tmp_path, photo):
    each_detector.save_pretrained(tmp_path)
    assert "cpu" not in (tmp_path / "config.json").read_text()
    assert json.loads((tmp_path / "config.json").read_text())["training"]["recipe"]["steps"] > 1
    for loaded in (BoNeSSST.from_pretrained(tmp_path, device="cpu"), BoNeSSST("cpu", tmp_path)):
        found = loaded.detect(photo, backend=each_detector.backend)
        assert_identical(found, each_detector.detect(photo))


def test_a_cached_repository_loads_offline_by_revision(tmp_path):
    repository = tmp_path / "models--owner--weights"
    (repository / "refs").mkdir(parents=True)
    for reference, commit, name in (("main", "a" * 40, "default"), ("v2", "b" * 40, "paper")):
        (repository / "refs" / reference).write_text(commit)
        (repository / "snapshots" / commit).mkdir(parents=True)
        shutil.copy(find_weights(name), repository / "snapshots" / commit / "model.safetensors")
    offline = {"cache_dir": tmp_path, "local_files_only": True}
    assert BoNeSSST.from_pretrained("owner/weights", **offline).network.name == "redetection"
    assert (
        BoNeSSST.from_pretrained("owner/weights", revision="v2", **offline).network.name == "paper"
    )
    with pytest.raises(OSError, match="cache"):
        BoNeSSST.from_pretrained("owner/absent", **offline)


@pytest.mark.parametrize("has_card", [False, True])
def test_pushing_uploads_a_folder_that_loads(detector, photo, tmp_path, monkeypatch, has_card):
    kind = mock.create_autospec(huggingface_hub.HfApi)  # holds our calls to the real signatures
    api = kind.return_value
    api.create_repo.return_value = SimpleNamespace(repo_id="owner/weights")
    api.file_exists.return_value = has_card
    api.upload_folder.side_effect = lambda folder_path, **_: shutil.copytree(
        folder_path, tmp_path / "up"
    )
    monkeypatch.setattr(huggingface_hub, "HfApi", kind)
    detector.push_to_hub("weights", branch="next")
    assert api.upload_folder.call_args.kwargs["repo_id"] == "owner/weights"
    assert (tmp_path / "up/README.md").exists() != has_card
    assert_identical(BoNeSSST("cpu", tmp_path / "up").detect(photo), detector.detect(photo))
