"""The paper's loss, and the metrics that a run reports."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import spearmanr

from boness_st.networks import Prediction
from boness_st.train import Recipe, beta_eme, paper_loss
from boness_st.train.data.crops import CONTEXT
from boness_st.train.data.second_view import gaussian_loss
from boness_st.train.labels.beta_eme import seeded
from boness_st.train.report import rank_correlation
from boness_st.train.tasks.paper import PaperTask


def predict_x(candidates):
    return Prediction.from_errors(candidates.x / 10)


def test_equation_14_by_hand():
    """Two salient keypoints, one of noise, and one between the thresholds."""
    predicted = torch.tensor([1.0, 4.0, 7.0, 50.0], requires_grad=True)
    labels = torch.tensor([3.0, 1.0, torch.nan, torch.nan])
    responses = torch.tensor([0.1, 0.006, 0.00005, 0.001])
    loss, noise = paper_loss(predicted, labels, responses), 7 - 2.5 * 2**0.5 * 2.828
    assert loss.item() == pytest.approx((2**2 + 3**2 + noise**2) / 3)
    gradient = torch.autograd.grad(loss, predicted)[0]
    assert gradient.tolist() == pytest.approx([-4 / 3, 2, 2 * noise / 3, 0])
    other = paper_loss(predicted, labels, responses, salient=0.01, noise=0.002, max_error=8)
    assert other.item() == pytest.approx((2**2 + 1 + 42**2) / 3)
    assert paper_loss(predicted[3:], labels[3:], responses[3:]) == 0
    with pytest.raises(ValueError, match=r"\(4, 1\)"):
        paper_loss(predicted[:, None], labels, responses)


def test_the_papers_task_trains_on_equation_14():
    """The first crop has a salient, a noise, an in-between and an edge corner. The last, none."""
    crops = torch.zeros(3, 1, 64 + 2 * CONTEXT, 64 + 2 * CONTEXT)
    inner = crops[:, 0, CONTEXT:, CONTEXT:]
    inner[0, 20, 20], inner[0, 20, 40], inner[0, 40, 20], inner[0, 3, 30] = 1, 0.01, 0.06, 1
    inner[1, 30, 50] = 1
    # Both salient corners are the same lone spot, so they have the same label.
    (label,) = beta_eme(crops[1, 0], torch.tensor([[50.0, 30.0]]) + CONTEXT, seed=0).tolist()
    assert label > 0.3
    first, noise, second = (2 - label) ** 2, (4 - 2.5 * 2**0.5 * 2.828) ** 2, (5 - label) ** 2

    recipe = Recipe(crop=64, margin=8)
    outcome = PaperTask(recipe).loss(predict_x, crops, seeded(0))
    assert outcome.images == 2
    assert outcome.total.item() == pytest.approx((first + noise) / 2 + second, abs=1e-2)
    for changes in ({"best": 1}, {"noise": 0}):
        total = PaperTask(replace(recipe, **changes)).loss(predict_x, crops, seeded(0)).total
        assert total.item() == pytest.approx(first + second, abs=1e-2)


def test_the_covariance_loss_is_least_at_the_true_covariance():
    truth = torch.tensor([[[2.0, 0.7], [0.7, 1.0]]])
    offsets = 2**0.5 * torch.linalg.cholesky(truth[0]).T  # their mean outer product is the truth
    for other in (truth * 1.2, truth * 0.8, truth * torch.eye(2), truth.flip(1, 2)):
        assert gaussian_loss(offsets, truth).sum() < gaussian_loss(offsets, other).sum()


def test_rank_correlation_with_ties():
    a, b = np.random.default_rng(0).integers(0, 9, (2, 50))
    assert rank_correlation(torch.tensor(a), torch.tensor(a + b)) == pytest.approx(
        spearmanr(a, a + b).statistic
    )
