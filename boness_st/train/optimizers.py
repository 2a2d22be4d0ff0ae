"""Optimisers and the learning rate's schedule."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .recipe import Recipe

WARM_UP = 0.02


class Muon(torch.optim.Optimizer):
    """Momentum whose matrix is orthogonalised before each step (Jordan et al., 2024).

    torch's own takes no convolutions. Steps are scaled to Adam's size, to share a learning rate.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr, "momentum": 0.95, "weight_decay": 0.03})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                average = self.state[weight].setdefault("average", torch.zeros_like(weight))
                average.lerp_(weight.grad, 1 - group["momentum"])
                update = _orthogonalised(weight.grad.lerp(average, group["momentum"]).flatten(1))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                size = 0.2 * max(update.shape) ** 0.5
                weight.sub_(update.reshape(weight.shape), alpha=group["lr"] * size)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz iterations, which bring every singular value near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


class Optimizers(list[torch.optim.Optimizer]):
    """Optimisers that between them cover a network. An overflow in float16 skips all, or none."""

    def __init__(self, network: nn.Module, recipe: Recipe) -> None:
        hidden: list[Tensor] = []
        others: list[Tensor] = []
        for parameter in (p for p in network.parameters() if p.requires_grad):
            is_hidden = parameter.ndim > 1 and len(parameter) >= 16  # output layers are narrower
            (hidden if is_hidden and recipe.optimizer == "muon" else others).append(parameter)
        self.append(torch.optim.Adam(others, recipe.learning_rate))
        self.extend([Muon(hidden, recipe.learning_rate)] if hidden else [])

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for optimizer in self for group in optimizer.param_groups]

    def step(self) -> None:
        for optimizer in self:
            optimizer.step()


def learning_rate(recipe: Recipe, progress: float) -> float:
    """The rate when the share `progress` of the run is done."""
    if recipe.schedule == "constant":
        return recipe.learning_rate
    return recipe.learning_rate * min(0.05 + progress / WARM_UP, 1 - progress)
