"""ONNX: the whole detector as one graph, with the compact descriptor if wanted."""

import copy
import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._support.atomic import atomic_path
from .._support.extras import require
from .._support.options import check_number
from ..detect.detector import MAX_SLOTS, TOP_K, BoNeSSST, check_fixed_shapes
from ..features import Extractor
from ..features.descriptors import CompactDescriptor
from ..features.extractor import as_extractor, budget

OUTPUTS = ("keypoints", "scores", "errors", "valid")
MIN_TORCH = "2.13"


class _Exported(nn.Module):
    def __init__(self, model: Extractor, top_k: int) -> None:
        super().__init__()
        self.top_k, self.detector, self.outputs = top_k, model.detector, list(OUTPUTS)
        check_fixed_shapes(self.detector.options)
        if self.detector.options.gives_frames:
            raise ValueError("an export gives no scales or angles: leave out levels and oriented")
        self.detector.options = replace(self.detector.options, precision="float32")
        self.descriptor = None
        if model.describes:
            if not isinstance(model.descriptor, CompactDescriptor):
                raise ValueError("of the descriptors, only compact can be exported")
            self.descriptor = model.descriptor.network
            self.outputs.append("descriptors")

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        found = self.detector.run_padded(image, self.top_k, None, self.descriptor)
        outputs = found.keypoints, found.scores, found.errors, found.valid()
        return outputs if found.descriptors is None else (*outputs, found.descriptors)


def export_onnx(
    detector: BoNeSSST | Extractor, path: str | os.PathLike[str], top_k: int = TOP_K
) -> None:
    """Write one file that takes `image` (B, 3, H, W) in [0, 1], with B, H and W free, and gives
    `keypoints` (B, K, 2), and `scores`, `errors` and `valid` (B, K).

    For an `Extractor` with `compact`, it also gives `descriptors` (B, K, 128).
    """
    model = as_extractor(detector)
    top_k = check_number("top_k", budget(model, top_k) or top_k, int, minimum=1, maximum=MAX_SLOTS)
    require("onnxscript", "onnx")
    if torch.__version__ < MIN_TORCH:
        raise ImportError(f"exporting needs torch {MIN_TORCH} or newer, not {torch.__version__}")
    exported = _Exported(copy.deepcopy(model).cpu().float(), top_k).eval()
    free = torch.export.Dim.DYNAMIC
    with atomic_path(path) as draft:
        program: Any = torch.onnx.export(
            exported,
            (torch.zeros(2, 3, 101, 147),),
            input_names=["image"],
            output_names=exported.outputs,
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
