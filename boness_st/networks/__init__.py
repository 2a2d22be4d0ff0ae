"""Networks that predict a corner's error, all behind `Network`; and two descriptors."""

from .._support.devices import autocast
from ..detect.method.corners import Candidates
from .base import STRIDE, Network, Prediction, ResponseRanking
from .compact import CompactNetwork
from .early import LeanNetwork, LightNetwork
from .invariant import InvariantNetwork
from .paper import PaperNetwork
from .redetection import RedetectionNetwork
from .refined import RefinedNetwork

NETWORKS: dict[str, type[Network]] = {
    kind.name: kind
    for kind in (RedetectionNetwork, LeanNetwork, LightNetwork, PaperNetwork, RefinedNetwork)
}

Trainable = Network | CompactNetwork | InvariantNetwork
TRAINABLE: dict[str, type[Trainable]] = {**NETWORKS}
TRAINABLE |= {"compact": CompactNetwork, "invariant": InvariantNetwork}

__all__ = [
    "NETWORKS",
    "STRIDE",
    "TRAINABLE",
    "Candidates",
    "CompactNetwork",
    "LeanNetwork",
    "LightNetwork",
    "Network",
    "PaperNetwork",
    "Prediction",
    "RefinedNetwork",
    "ResponseRanking",
    "Trainable",
    "autocast",
]
