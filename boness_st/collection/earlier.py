"""Let a feature file that release 0.2's `default` began grow, though `default` has changed."""

import copy
import warnings
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

from ..checkpoints.settings import bundled_names
from ..checkpoints.tensors import fingerprint
from ..checkpoints.weights import EARLIER_DEFAULT
from ..detector import BoNeSSST
from ..features import Extractor
from .formats import FORMAT, VERSION, open_features
from .journal import Journal


def as_begun(model: BoNeSSST | Extractor, output: Path) -> BoNeSSST | Extractor:
    """The model; or a copy with 0.2's weights, if it has `default` and the output has those."""
    detector = model.detector if isinstance(model, Extractor) else model
    if detector.weights_name != "default":
        return model
    begun_with = _settings(output).get("weights")
    if begun_with in (None, fingerprint(detector.network)):
        return model
    if bundled_names().get(begun_with) != EARLIER_DEFAULT:
        return model
    warnings.warn(
        f"{output} was begun with the weights {EARLIER_DEFAULT}, so it goes on with those. "
        "For the new default weights, pass --overwrite",
        stacklevel=3,
    )
    earlier = BoNeSSST(detector.device, EARLIER_DEFAULT, **asdict(detector.options))
    if isinstance(model, BoNeSSST):
        return earlier
    extractor = copy.deepcopy(model)
    extractor.detector = earlier
    return extractor


def _settings(output: Path) -> dict[str, Any]:
    """Of the file, or of a killed run's journal."""
    for _, _, settings in islice(Journal(output, {}, (FORMAT, VERSION)).entries(), 1):
        return settings
    if not output.is_file():
        return {}
    with open_features(output) as features:
        return features.settings or {}
