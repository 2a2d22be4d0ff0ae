"""Metrics that both training and its pictures report."""

import math

import torch
from torch import Tensor


def rank_correlation(a: Tensor, b: Tensor) -> float:
    """Spearman's, with ties sharing their rank. NaN where it has no meaning."""
    if len(a) < 2:
        return math.nan
    return float(torch.corrcoef(torch.stack([_ranks(a.cpu()), _ranks(b.cpu())]))[0, 1])


def _ranks(values: Tensor) -> Tensor:
    _, which, counts = values.unique(return_inverse=True, return_counts=True)
    return (counts.cumsum(0).double() - (counts + 1) / 2)[which]
