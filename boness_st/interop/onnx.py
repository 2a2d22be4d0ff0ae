"""ONNX: the whole detector as one graph, with one of our descriptors if wanted."""

import copy
import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._support.extras import require
from .._support.files import atomic_path
from .._support.options import check_number
from ..detect.detector import MAX_SLOTS, TOP_K, BoNeSSST, make_request, orient_by
from ..detect.options import check_fixed_shapes
from ..features import Extractor
from ..features.extractor import as_extractor, top_k_defaults_to_the_extractors

MIN_TORCH = "2.13"


class _Exported(nn.Module):
    def __init__(self, model: Extractor, top_k: int) -> None:
        super().__init__()
        self.top_k, self.detector = top_k, model.detector
        self.descriptor = model.descriptor.exported()
        options = self.detector.options = replace(self.detector.options, precision="float32")
        check_fixed_shapes(options)
        self.outputs = ["keypoints", "scores", "errors", "valid"]
        self.outputs += ["descriptors"] * model.describes
        self.outputs += ["scales"] * (options.levels > 1) + ["angles"] * options.oriented
        if options.oriented:  # as a submodule, so that its weights are part of the graph
            self.invariant = make_request(self.detector, options, top_k, self.descriptor).invariant
            orient_by(self.detector, self.invariant)

    def forward(self, image: Tensor, mask: Tensor | None = None) -> tuple[Tensor, ...]:
        found = self.detector.run_padded(image, self.top_k, mask, self.descriptor)
        return tuple(found.valid() if x == "valid" else getattr(found, x) for x in self.outputs)


@top_k_defaults_to_the_extractors
def export_onnx(
    detector: BoNeSSST | Extractor,
    path: str | os.PathLike[str],
    top_k: int = TOP_K,
    *,
    gray: bool = False,
    mask: bool = False,
    size: tuple[int, int] | None = None,
) -> None:
    """Write one file that takes `image` (B, 3, H, W) in [0, 1], with B, H and W free, and gives
    `keypoints` (B, K, 2), and `scores`, `errors` and `valid` (B, K).

    An `Extractor` with `compact` or `invariant` adds `descriptors` (B, K, D). `levels` adds
    `scales`, and `oriented` adds `angles`, both (B, K).

    Args:
        gray: the image has one channel.
        mask: it also takes `mask`, (B, 1, H, W) floats. Zero excludes.
        size: fix the (width, height), and B at 1. Every shape in the graph is then a constant, as
            TensorRT prefers. `levels` needs it.
    """
    model = as_extractor(detector)
    top_k = TOP_K if top_k is None and model.top_k is None else top_k
    top_k = check_number("top_k", top_k, int, minimum=1, maximum=MAX_SLOTS)
    if size is not None and (not isinstance(size, tuple | list) or len(size) != 2):
        raise TypeError(f"size must be (width, height), not {size!r}")
    width, height = (check_number("size", x, int, 8, 2**14) for x in size or (147, 101))
    if not size and model.detector.options.levels > 1:
        raise ValueError("an export with levels needs a fixed size")
    if not mask and model.detector.options.mask_margin:
        raise ValueError("mask_margin needs an export with a mask")
    require("onnxscript", "onnx")
    if torch.__version__ < MIN_TORCH:
        raise ImportError(f"exporting needs torch {MIN_TORCH} or newer, not {torch.__version__}")

    exported = _Exported(copy.deepcopy(model).cpu().float(), top_k).eval()
    channels = {"image": 1 if gray else 3} | ({"mask": 1} if mask else {})
    free = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    with atomic_path(path) as draft:
        program: Any = torch.onnx.export(
            exported,
            tuple(torch.zeros(1 if size else 2, c, height, width) for c in channels.values()),
            input_names=list(channels),
            output_names=exported.outputs,
            dynamic_shapes=None if size else dict.fromkeys(channels, free),
            custom_translation_table=TRANSLATIONS,
            opset_version=18,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
        _simplify(program.model)
        if not size:
            batch, _, rows, columns = program.model.graph.inputs[0].shape
            program.rename_axes({str(batch): "batch", str(rows): "height", str(columns): "width"})
        for node in program.model.graph:
            node.metadata_props.clear()  # stack traces, with the exporting machine's paths
        program.save(draft, external_data=False)


def _simplify(model: Any) -> None:
    """Fold constants. The exporter's own optimiser takes minutes over a graph with levels."""
    optimizer = require("onnxscript.optimizer", "onnx")
    passes = require("onnx_ir.passes.common", "onnx")
    passes.InlinePass()(model)
    optimizer.fold_constants(model, onnx_shape_inference=True)
    optimizer.remove_unused_nodes(model)
    passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    passes.DeduplicateInitializersPass()(model)
    passes.CommonSubexpressionEliminationPass()(model)
    passes.NameFixPass()(model)


def _divide(x: Any, y: Any) -> Any:
    """Only indices are divided. The general form compares booleans, which OpenCV cannot."""
    op = require("onnxscript", "onnx").opset18
    return op.Div(x, op.CastLike(y, x))


def _clamp(x: Any, low: Any = None, high: Any = None) -> Any:
    """TensorRT's Clip takes no integers, and Max with Min would be fused into one."""
    op = require("onnxscript", "onnx").opset18
    for limit, beyond in ((low, op.Less), (high, op.Greater)):
        if limit is not None:
            x = op.Where(beyond(x, op.CastLike(limit, x)), op.CastLike(limit, x), x)
    return x


TRANSLATIONS: dict[Any, Any] = {
    torch.ops.aten.floor_divide.default: _divide,
    torch.ops.aten.clamp.default: _clamp,
    torch.ops.aten.clamp_max.default: lambda x, high: _clamp(x, None, high),
}
