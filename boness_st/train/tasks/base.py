"""The interface of every training task."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._support.processes import Processes
from ...checkpoints.tensors import Weights
from ...detect.detector import BoNeSSST
from ...features import Extractor
from ...image import ImageOptions
from ...networks import TRAINABLE, Network, Trainable
from ..data.crops import Crops
from ..recipe import Recipe, flattened

Predict = Callable[..., Any]
"""The network, under mixed precision and `DistributedDataParallel` if the run has them."""


class Outcome(NamedTuple):
    """The loss on a batch, and what a report needs beside it."""

    total: Tensor  # the sum over images of their mean loss
    images: Tensor  # how many have a keypoint
    predicted: Tensor  # (N,) errors of the salient keypoints
    labels: Tensor  # (N,)


@dataclass(frozen=True)
class Inputs:
    """The files that a run was given beside its photographs."""

    weights: Weights | None = None
    teacher: Weights | None = None
    disk_teacher: Weights | None = None


@dataclass(frozen=True)
class Data:
    """A run's photographs, how to read them, and where to cache labels."""

    training: Sequence[Path]
    validation: Sequence[Path]
    options: ImageOptions
    folder: Path
    processes: Processes

    @property
    def photos(self) -> list[Path]:
        return list(dict.fromkeys([*self.training, *self.validation]))


@dataclass(frozen=True)
class Task:
    """What a run trains, on which samples, and with which loss."""

    recipe: Recipe
    inputs: Inputs = Inputs()

    needs: ClassVar[Sequence[str]] = ()
    """The fields of `Inputs` that the task reads, beside `weights`."""
    usage: ClassVar[str] = "weights={!r}"
    """How to load the folder that it leaves."""
    has_descriptor: ClassVar[bool] = False
    crops: ClassVar[type[Crops]] = Crops

    @property
    def fields(self) -> list[str]:
        """The fields of `Recipe` and `LabelOptions` that the task reads, and records."""
        return "network steps batch_size crop augment optimizer learning_rate schedule seed".split()

    @property
    def settings(self) -> dict[str, Any]:
        """The values of those fields."""
        return {
            name: value for name, value in flattened(self.recipe).items() if name in self.fields
        }

    def first_network(self, given: Trainable | None) -> Trainable:
        """The network to start from, if `given` is the one of `inputs.weights`."""
        with seeded_initialisation(self.recipe.seed):
            network = given or TRAINABLE[self.recipe.network]()
        if isinstance(network, Network) and "crowding" in self.fields:
            network.crowding = self.recipe.crowding
        return network

    def samples(self, data: Data, network: Trainable) -> Crops:
        """The batches. Any labels that need a cache are made here."""
        return self.crops(data.training, self.recipe, data.options, data.processes.number)

    def loss(self, predict: Predict, batch: Any, generator: torch.Generator) -> Outcome:
        raise NotImplementedError

    def for_validation(self) -> "Task":
        """The task whose loss is reported on the validation set."""
        return self

    def model(self, network: Trainable) -> BoNeSSST | Extractor:
        """What validation by pose accuracy evaluates."""
        assert isinstance(network, Network)
        return BoNeSSST(next(network.parameters()).device, network)


@contextmanager
def seeded_initialisation(seed: int) -> Iterator[None]:
    """New layers draw from `seed`, and leave the caller's random numbers alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
