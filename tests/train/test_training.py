"""A run of training: resuming, budgets, processes and reports."""

import io
import re
import sys

import pytest
import torch

from boness_st import BoNeSSST
from boness_st.checkpoints.tensors import fingerprint, read_tensors, write_tensors
from boness_st.cli.train import main
from boness_st.networks.redetection import RedetectionNetwork
from boness_st.train import RunOptions, train
from boness_st.train.tasks.default import DefaultTask
from helpers import kill_when, run, two_ranks
from runs import FLAGS, preset, quick, tensors


def test_float16_learns_what_float32_does(photos, tmp_path):
    steps = {}
    for precision in ("float32", "float16"):
        options = RunOptions(precision=precision)
        train(
            photos, tmp_path / precision, quick(steps=3), options, weights="default", device="cpu"
        )
        before = BoNeSSST("cpu").network.state_dict()
        steps[precision] = torch.cat(
            [
                (value - before[name]).flatten()
                for name, value in tensors(tmp_path / precision).items()
            ]
        )
    assert torch.cosine_similarity(steps["float32"], steps["float16"], 0) > 0.9
    assert 0.9 < steps["float16"].norm() / steps["float32"].norm() < 1.1


@pytest.mark.parametrize("name", ["default", "paper"])
def test_a_killed_and_resumed_run_equals_an_unbroken_one(photos, tmp_path, capsys, name):
    command = [photos, *FLAGS, *preset(name), "--steps", 18, "--report-every", 6, "-o"]
    assert run(main, *command, tmp_path / "unbroken") == 0
    kill_when(
        (tmp_path / "killed/checkpoint.safetensors").exists,
        "-m",
        "boness_st.cli.train",
        *command,
        tmp_path / "killed",
    )
    (tmp_path / "killed/.model.draft.safetensors").write_text("half")
    assert run(main, *command, tmp_path / "killed", "--resume") == 0
    assert not list(tmp_path.glob("killed/.*"))
    assert "resuming at step 6" in capsys.readouterr().err
    torch.testing.assert_close(
        tensors(tmp_path / "killed"), tensors(tmp_path / "unbroken"), atol=0, rtol=0
    )
    assert len((tmp_path / "killed/log.jsonl").read_text().splitlines()) == 4


def test_an_earlier_run_is_not_overwritten_unasked(photos, tmp_path, capsys):
    command = [photos, *FLAGS, "--steps", 2, "-o", tmp_path / "run"]
    assert run(main, *command) == 0
    before = fingerprint(BoNeSSST("cpu", tmp_path / "run"))
    for flags, cause in (
        ([], "--resume or --overwrite"),
        (["--resume", "--seed", 1], "seed was 0, not 1"),
    ):
        assert run(main, *command, *flags) == 1
        assert cause in capsys.readouterr().err
    assert run(main, *command, "--resume") == 0
    assert fingerprint(BoNeSSST("cpu", tmp_path / "run")) == before
    assert run(main, *command, "--resume", "--steps", 3) == 0
    assert BoNeSSST("cpu", tmp_path / "run").provenance["figures"]["step"] == 3
    assert run(main, *command, "--overwrite", "--seed", 1) == 0
    assert fingerprint(BoNeSSST("cpu", tmp_path / "run")) != before

    saved, metadata = read_tensors(tmp_path / "run/checkpoint.safetensors")
    write_tensors(
        tmp_path / "run/checkpoint.safetensors", saved, metadata | {"format_version": "2"}
    )
    assert run(main, *command, "--resume") == 1
    assert "newer" in capsys.readouterr().err


def test_a_run_that_cannot_resume_says_so_before_reading_photographs(photos, tmp_path):
    train(photos, tmp_path / "run", quick())
    with pytest.raises(ValueError, match="seed was 0, not 1"):
        train(tmp_path / "missing", tmp_path / "run", quick(seed=1), RunOptions(resume=True))


def test_a_run_resumes_in_its_own_widths_when_the_defaults_change(photos, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(
            RedetectionNetwork.__init__, "__defaults__", ((8, 8, 8), (24,), 9, 0.0)
        )
        train(photos, tmp_path / "run", quick())
    train(photos, tmp_path / "run", quick(steps=6), RunOptions(resume=True))
    resumed = BoNeSSST("cpu", tmp_path / "run")
    assert resumed.provenance["figures"]["step"] == 6
    assert (
        resumed.network.config().items()
        >= {"channels": [8, 8, 8], "hidden": [24], "patch": 9}.items()
    )


def test_two_ranks_train_one_model_also_when_one_has_no_keypoints(photos, tmp_path, monkeypatch):
    """The second rank sees blank crops, so both must learn just what the first does alone."""
    script = f"""
import os, torch
from boness_st.cli.train import main
from boness_st.train import loop
from boness_st.train.data import crops
real, step, rank = crops.Crops.__getitem__, loop.Trainer._step, int(os.environ["RANK"])
def blanked(self, index):
    batch = real(self, index)
    return batch._replace(images=batch.images * (rank == 0))
crops.Crops.__getitem__ = blanked
def noting(self, *arguments):
    loss = step(self, *arguments)
    torch.save(self.state.network.state_dict(), {str(tmp_path)!r} + f"/rank{{rank}}.pt")
    return loss
loop.Trainer._step = noting
raise SystemExit(main())
"""
    (tmp_path / "script.py").write_text(script)
    command = [photos, *FLAGS, "--steps", 4, "--minutes", 999, "-o"]
    two_ranks(tmp_path / "script.py", *command, tmp_path / "two")
    assert run(main, *command, tmp_path / "one") == 0
    for rank in (0, 1):
        torch.testing.assert_close(
            torch.load(tmp_path / f"rank{rank}.pt"), tensors(tmp_path / "two"), atol=0, rtol=0
        )
    torch.testing.assert_close(
        tensors(tmp_path / "two"), tensors(tmp_path / "one"), atol=2e-4, rtol=0
    )


def test_a_loss_that_is_not_finite_stops_the_run(photos, tmp_path, monkeypatch):
    calls, real = [], DefaultTask.loss

    def failing(*arguments):
        calls.append(outcome := real(*arguments))
        return outcome._replace(total=outcome.total * (torch.nan if len(calls) > 5 else 1))

    monkeypatch.setattr(DefaultTask, "loss", failing)
    with pytest.raises(FloatingPointError, match="nan at step 3"):
        train(photos, tmp_path / "run", quick(), RunOptions(report_every=2))
    assert BoNeSSST("cpu", tmp_path / "run").provenance["figures"]["step"] == 2


def test_a_time_budget_ends_the_run(photos, tmp_path):
    history = train(photos, tmp_path / "run", quick(steps=10**9), RunOptions(minutes=0.002))
    assert history[-1]["minutes"] >= 0.002
    assert (tmp_path / "run/model.safetensors").exists()


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_bar_promises_the_time_that_a_budget_allows(photos, tmp_path, monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(sys, "stderr", Terminal())
    history = train(photos, tmp_path / "run", quick(steps=10**9), RunOptions(minutes=0.02))
    shown = re.findall(r"(\d+)/(\d+) \[", sys.stderr.getvalue())
    assert shown[-1] == (str(history[-1]["step"]),) * 2
    assert max(int(total) for _, total in shown) < 10**5


def test_a_log_gets_a_line_for_each_report(photos, tmp_path, capsys):
    train(photos, tmp_path / "run", quick())
    printed = capsys.readouterr().err
    assert re.findall(r"(?m)(?:^|\r)step (\d+), .*validation loss", printed) == ["0", "4"]


def test_validation_keeps_the_best_weights(photos, tmp_path):
    scores, seen = iter([40.0, 10.0, 30.0, 20.0]), []

    def judge(network):
        seen.append(fingerprint(network))
        return next(scores)

    train(photos, tmp_path / "run", quick(steps=3), RunOptions(report_every=1), judge=judge)
    assert fingerprint(BoNeSSST("cpu", tmp_path / "run").network) == seen[2] != seen[3]


def test_resuming_from_other_weights_names_both(photos, tmp_path):
    train(photos, tmp_path / "runs/mine", quick(steps=1))
    train(photos, tmp_path / "tuned", quick(steps=1), weights=tmp_path / "runs/mine")
    with pytest.raises(ValueError, match="was runs/mine, not default"):
        train(photos, tmp_path / "tuned", quick(), RunOptions(resume=True), weights="default")
