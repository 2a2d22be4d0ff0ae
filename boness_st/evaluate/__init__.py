"""Evaluate detectors by the two-view geometry that their keypoints give."""

from ..features.descriptors import load_descriptor
from .datasets import read_pairs
from .methods import PEERS, peer
from .pairs import PairSet
from .report import draw_curves, table, to_json
from .runner import Result, evaluate

__all__ = [
    "PEERS",
    "PairSet",
    "Result",
    "draw_curves",
    "evaluate",
    "load_descriptor",
    "peer",
    "read_pairs",
    "table",
    "to_json",
]
