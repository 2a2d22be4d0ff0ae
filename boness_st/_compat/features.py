"""Let a feature file grow that was begun with an earlier release's `default` weights."""

import copy
import warnings
from dataclasses import asdict
from itertools import islice
from pathlib import Path

from ..checkpoints.tensors import fingerprint
from ..checkpoints.weights import Settings, bundled_names
from ..collection.formats import FORMAT, VERSION, open_features
from ..collection.journal import Journal
from ..detect.detector import BoNeSSST
from ..features import Extractor
from . import WEIGHTS


def with_earlier_weights(model: Extractor, output: Path) -> Extractor:
    """A model with `default` weights; or a copy with the earlier ones that began the output."""
    detector = model.detector
    begun_with = _settings(output).get("weights")
    if begun_with in (None, fingerprint(detector.network)):
        return model
    name = bundled_names().get(begun_with)
    if name not in WEIGHTS:
        return model
    warnings.warn(
        f"{output} was begun with the weights {name}, so it goes on with those. "
        "For the new default weights, pass overwrite=True",
        stacklevel=4,
    )
    extractor = copy.deepcopy(model)
    extractor.detector = BoNeSSST(detector.device, name, **asdict(detector.options))
    return extractor


def _settings(output: Path) -> Settings:
    """The settings of the output, or of a killed run's journal."""
    for entry in islice(Journal(output, (FORMAT, VERSION)).entries(), 1):
        return entry.settings
    if not output.is_file():
        return {}
    with open_features(output) as features:
        return features.settings or {}
