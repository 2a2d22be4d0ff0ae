"""Let a feature file grow that was begun with an earlier release's `default` weights."""

import copy
import warnings
from dataclasses import asdict
from itertools import islice
from pathlib import Path

from ..checkpoints.settings import Settings, bundled_names
from ..checkpoints.tensors import fingerprint
from ..checkpoints.weights import EARLIER_DEFAULTS
from ..detect.detector import BoNeSSST
from ..features import Extractor
from .formats import FORMAT, VERSION, open_features
from .journal import Journal


def legacy_model(model: Extractor, output: Path) -> Extractor:
    """The model; or, if that has `default`, a copy with the earlier `default` of the output."""
    detector = model.detector
    if detector.weights_name != "default":
        return model
    begun_with = _settings(output).get("weights")
    if begun_with in (None, fingerprint(detector.network)):
        return model
    name = bundled_names().get(begun_with)
    if name not in EARLIER_DEFAULTS:
        return model
    warnings.warn(
        f"{output} was begun with the weights {name}, so it goes on with those. "
        "For the new default weights, pass --overwrite",
        stacklevel=3,
    )
    earlier = BoNeSSST(detector.device, name, **asdict(detector.options))
    extractor = copy.deepcopy(model)
    extractor.detector = earlier
    return extractor


def _settings(output: Path) -> Settings:
    """Of the file, or of a killed run's journal."""
    for entry in islice(Journal(output, (FORMAT, VERSION)).entries(), 1):
        return entry.settings
    if not output.is_file():
        return {}
    with open_features(output) as features:
        return features.settings or {}
