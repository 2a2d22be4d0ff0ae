"""The paper's loss, and the figures that a run reports."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import spearmanr

from boness_st._support.statistics import rank_correlation
from boness_st.method.beta_eme import seeded
from boness_st.networks import Prediction
from boness_st.train import LabelOptions, Recipe
from boness_st.train.crops import SURROUND
from boness_st.train.loss import consistency_loss, covariance_loss, stability_loss
from boness_st.train.second_view import Labels


def test_the_loss_is_the_papers():
    """With β = 1 a lone spot's label is 0, and a noise corner's is 2.5·√2."""
    crops = torch.zeros(3, 1, 64 + 2 * SURROUND, 64 + 2 * SURROUND)
    inner = crops[:, 0, SURROUND:, SURROUND:]
    inner[0, 20, 20], inner[0, 20, 40], inner[0, 40, 20], inner[0, 3, 30] = 1, 0.01, 0.06, 1
    inner[1, 30, 50] = 1  # the first has a salient, a noise, an in-between and an edge corner

    def network(candidates):
        return Prediction.from_errors(candidates.x / 10)

    recipe = Recipe(crop=64, margin=8, labels=LabelOptions(beta=1))
    outcome = stability_loss(network, crops, recipe, seeded(0))
    assert outcome.images == 2
    assert outcome.total.item() == pytest.approx(
        (2**2 + (4 - 2.5 * 2**0.5) ** 2) / 2 + 5**2, abs=1e-2
    )
    for changes in ({"best": 1}, {"noise": 0}):
        total = stability_loss(network, crops, replace(recipe, **changes), seeded(0)).total
        assert total.item() == pytest.approx(2**2 + 5**2, abs=1e-2)


def test_the_covariance_loss_is_least_at_the_true_covariance():
    truth = torch.tensor([[[2.0, 0.7], [0.7, 1.0]]])
    labels = Labels(torch.zeros(1), truth, torch.ones(1), torch.zeros(1))
    for other in (truth * 1.2, truth * 0.8, truth * torch.eye(2), truth.flip(1, 2)):
        assert covariance_loss(truth, labels) < covariance_loss(other, labels)


def test_consistency_counts_changes_of_rank_among_the_better_half():
    errors = torch.tensor([1.0, 2, 3, 4, 8, 8, 9, 9])
    assert consistency_loss(errors, 2 * (1 + errors) - 1) == pytest.approx(0, abs=1e-9)
    assert consistency_loss(errors, errors[[0, 1, 2, 3, 7, 6, 5, 4]]) == 0
    swapped = consistency_loss(errors, errors[[2, 1, 0, 3, 4, 5, 6, 7]])
    assert swapped == pytest.approx(16 * 2 * np.log(4 / 2) ** 2 / 4)
    assert consistency_loss(errors[:0], errors[:0]) == 0


def test_rank_correlation_with_ties():
    a, b = np.random.default_rng(0).integers(0, 9, (2, 50))
    assert rank_correlation(torch.tensor(a), torch.tensor(a + b)) == pytest.approx(
        spearmanr(a, a + b).statistic
    )
