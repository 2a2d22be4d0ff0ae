"""Exported files in ONNX Runtime, OpenCV and OpenVINO, and against TensorRT's documentation."""

import cv2
import numpy as np
import onnx
import onnxruntime
import pytest

from boness_st import BoNeSSST, Extractor
from boness_st.cli.main import main
from boness_st.interop import export_onnx
from helpers import distances, needs_export, run

pytestmark = needs_export

EXPORTS = {
    "free": [],
    # This holds default at a fixed size too, with more slots than TensorRT's TopK takes.
    "invariant": ["--size", "400x300", "--descriptor", "invariant", "--top-k", 500, "--levels", 2],
}
# Of the operators that TensorRT 10.15 supports, by docs/operators.md of onnx-tensorrt.
FOR_FLOATS = """Clip Conv Cos Exp Gemm GridSample Log LogSoftmax MatMul NonZero Reciprocal Resize
    Round Sigmoid Sin Softmax Sqrt Tanh TopK""".split()
FOR_NUMBERS = """Abs Add ArgMax Div Equal Greater GreaterOrEqual Less LessOrEqual Max Min Mod Mul
    Neg Pad Pow Range ReduceL2 ReduceMax ReduceMean ReduceSum Relu ScatterElements Sub""".split()
FOR_ALL = """And Cast CastLike Concat Constant ConstantOfShape Expand Gather GatherElements GatherND
    Identity Not Or Reshape Shape Slice Split Squeeze Tile Transpose Unsqueeze Where""".split()


@pytest.fixture(scope="module", params=EXPORTS)
def exported(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("onnx") / f"{request.param}.onnx"
    assert run(main, "export", "-o", path, "--gray", "--mask", *EXPORTS[request.param]) == 0
    return path


def in_onnxruntime(path, inputs, names):
    onnxruntime.disable_telemetry_events()
    return onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"]).run(names, inputs)


def in_opencv(path, inputs, names):
    if int(cv2.__version__.split(".")[0]) < 5:
        pytest.skip("needs OpenCV 5")
    network = cv2.dnn.readNetFromONNX(str(path))
    for name, value in inputs.items():
        network.setInput(value, name)
    return network.forward(names)


def in_openvino(path, inputs, names):
    core = pytest.importorskip("openvino").Core()
    outputs = core.compile_model(path, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})(inputs)
    return [outputs[name] for name in names]


def check_keypoints(engine, path, photograph):
    described = path.stem == "invariant"
    gray = photograph[:300, 200:600, 1] if described else photograph[:480, :640, 1]
    mask = ~np.tri(*gray.shape, -100, dtype=bool)
    inputs = {"image": gray[None, None] / np.float32(255), "mask": np.float32(mask[None, None])}
    names = ["keypoints", "valid", *(["descriptors", "scales", "angles"] if described else [])]
    keypoints, valid, *more = (output[0] for output in engine(path, inputs, names))
    if described:
        extractor = Extractor("invariant", device="cpu", top_k=500, levels=2)
        expected, descriptors = extractor.detect_and_describe(gray, mask=mask)
    else:
        expected = BoNeSSST("cpu").detect(gray, mask=mask)
    misses, nearest = distances(expected.keypoints, keypoints)
    assert valid.all()
    assert (misses < 0.02).float().mean() >= 0.98
    if described:
        ours, scales, angles = (x[nearest] for x in more)
        agree = ((ours * descriptors.numpy()).sum(1) > 0.999) & (scales == expected.scales.numpy())
        assert np.mean(agree & (np.cos(angles - expected.angles.numpy()) > 0.999)) >= 0.98


def check_tensorrts_limits(path):
    graph = onnx.shape_inference.infer_shapes(onnx.load(path)).graph
    types = {x.name: x.type.tensor_type.elem_type for x in (*graph.value_info, *graph.input)}
    constants = {x.name: onnx.numpy_helper.to_array(x) for x in graph.initializer}
    for node in graph.node:
        kind = types.get(node.input[0]) if node.input else None
        allowed = {onnx.TensorProto.BOOL: [], onnx.TensorProto.INT64: FOR_NUMBERS}
        assert node.op_type in FOR_ALL + allowed.get(kind, FOR_NUMBERS + FOR_FLOATS), node
        if node.op_type == "TopK":
            assert constants[node.input[1]] <= 3840
        assert node.op_type != "NonZero" or path.stem == "free"


def test_every_engine_gives_detects_keypoints(exported, stereo):
    """In one test, so that parallel workers export each file once."""
    check_tensorrts_limits(exported)
    check_keypoints(in_onnxruntime, exported, stereo[0])
    check_keypoints(in_opencv, exported, stereo[0])
    check_keypoints(in_openvino, exported, stereo[0])


@pytest.mark.parametrize(
    ("options", "given", "cause"),
    [
        ({"levels": 2}, {}, "fixed size"),
        ({"mask_margin": 2}, {}, "with a mask"),
        ({}, {"size": (640, 0)}, "size must be"),
        ({}, {"size": "640x480"}, "width, height"),
    ],
)
def test_what_a_graph_cannot_do_is_refused(tmp_path, options, given, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        export_onnx(BoNeSSST("cpu", **options), tmp_path / "a.onnx", **given)
