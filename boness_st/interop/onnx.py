"""ONNX: the whole detector as one graph."""

import copy
import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._support.atomic import atomic_path
from .._support.extras import require
from .._support.options import check_number
from ..detector import TOP_K, BoNeSSST

OUTPUTS = ("keypoints", "scores", "errors", "valid")
LEAST_TORCH = "2.9"


class _Exported(nn.Module):
    def __init__(self, detector: BoNeSSST, top_k: int) -> None:
        super().__init__()
        self.detector, self.top_k = detector, top_k

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        found = self.detector(image, self.top_k)
        return tuple(getattr(found, name) for name in OUTPUTS)


def export_onnx(detector: BoNeSSST, path: str | os.PathLike[str], top_k: int = TOP_K) -> None:
    """Write one file that takes `image` (B, 3, H, W) in [0, 1], with B, H and W free, and gives
    `keypoints` (B, K, 2), and `scores`, `errors` and `valid` (B, K).
    """
    top_k = check_number("top_k", top_k, int, least=1)
    require("onnxscript", "onnx")
    if torch.__version__ < LEAST_TORCH:
        raise ImportError(f"exporting needs torch {LEAST_TORCH} or newer, not {torch.__version__}")
    detector = copy.deepcopy(detector).cpu().float()
    detector.options = replace(detector.options, precision="float32")
    free = torch.export.Dim.DYNAMIC
    with atomic_path(path) as draft:
        program: Any = torch.onnx.export(
            _Exported(detector, top_k).eval(),
            (torch.zeros(2, 3, 101, 147),),
            input_names=["image"],
            output_names=OUTPUTS,
            dynamic_shapes={"image": {0: free, 2: free, 3: free}},
            custom_translation_table={torch.ops.aten.sort.stable: _stable_sort},
            opset_version=18,
            dynamo=True,
            verbose=False,
        )
        batch, _, height, width = program.model.graph.inputs[0].shape
        program.rename_axes({str(batch): "batch", str(height): "height", str(width): "width"})
        for node in program.model.graph:
            node.metadata_props.clear()  # stack traces, with the exporting machine's paths
        program.save(draft, external_data=False)


def _stable_sort(x: Any, *, stable: bool = True, dim: int = -1, descending: bool = False) -> Any:
    """ONNX's TopK breaks ties by index, so over a whole axis it is a stable sort."""
    op = require("onnxscript", "onnx").opset18
    length = op.Gather(op.Shape(x), op.Constant(value_ints=[dim]))
    return op.TopK(x, length, axis=dim, largest=int(descending))
