"""Networks that predict a corner's error, all behind `Network`; and two descriptors."""

from .._support.devices import autocast
from ..detect.method.candidates import Candidates
from ..detect.method.prediction import Prediction
from .base import STRIDE, Network
from .baseline import ResponseRanking
from .compact import CompactNetwork
from .invariant import InvariantNetwork
from .lean import LeanNetwork
from .light import LightNetwork
from .paper import PaperNetwork
from .redetection import RedetectionNetwork
from .refined import RefinedNetwork

NETWORKS: dict[str, type[Network]] = {
    kind.name: kind
    for kind in (RedetectionNetwork, LeanNetwork, LightNetwork, PaperNetwork, RefinedNetwork)
}

Trainable = Network | CompactNetwork | InvariantNetwork
TRAINABLE: dict[str, type[Trainable]] = {
    **NETWORKS,
    CompactNetwork.name: CompactNetwork,
    InvariantNetwork.name: InvariantNetwork,
}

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
