"""Networks that predict a corner's expected measurement error, all behind `Network`."""

from ..method.prediction import Prediction
from ..method.tiles import STRIDE
from .base import Network, autocast
from .baseline import ResponseRanking
from .light import LightNetwork
from .paper import PaperNetwork
from .refined import RefinedNetwork

NETWORKS: dict[str, type[Network]] = {
    kind.name: kind for kind in (LightNetwork, PaperNetwork, RefinedNetwork)
}

__all__ = [
    "NETWORKS",
    "STRIDE",
    "LightNetwork",
    "Network",
    "PaperNetwork",
    "Prediction",
    "RefinedNetwork",
    "ResponseRanking",
    "autocast",
]
