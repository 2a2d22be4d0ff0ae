"""The native back end, against the method in torch."""

import copy
import multiprocessing
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.utils import prune

from boness_st import BoNeSSST, Extractor
from boness_st.detect.native import backend, library
from boness_st.networks.redetection import RedetectionNetwork
from helpers import assert_identical, assert_same_points, distances, needs_native, python

pytestmark = [needs_native, pytest.mark.filterwarnings("ignore::boness_st.LowContrastWarning")]


@pytest.fixture(params=library.INSTRUCTIONS)
def _each_instruction_set(request, monkeypatch):
    level = library.INSTRUCTIONS.index(request.param)
    if level > library.load().boness_best_instructions():
        pytest.skip(f"needs a processor with {request.param}")
    monkeypatch.setattr(backend, "instructions", level)


def both(detector, image, *given, **options):
    return [detector.detect(image, *given, backend=name, **options) for name in ("native", "torch")]


def assert_agree(found, expected):
    assert (len(found), found.image_size) == (len(expected), expected.image_size)
    if len(found):
        misses, nearest = distances(found.keypoints, expected.keypoints)
        assert misses.max() < 0.01
        torch.testing.assert_close(found.scores, expected.scores, rtol=5e-3, atol=1e-6)
        for name in ("errors", "responses", "covariances", "scales"):
            ours, theirs = getattr(found, name), getattr(expected, name)[nearest]
            torch.testing.assert_close(ours, theirs, rtol=2e-3, atol=1e-3 * float(theirs.max()))
        assert (torch.cos(found.angles - expected.angles[nearest]) < 0.9999).sum() <= 1


@pytest.mark.usefixtures("_each_instruction_set")
def test_real_photographs_give_torchs_keypoints(detector, data):
    pairs = [both(detector, path) for path in sorted(data.glob("photos/**/*.jpg"))[::30]]
    misses = torch.cat([distances(a.keypoints, b.keypoints).values for b, a in pairs])
    assert len(misses) > 50_000
    assert (misses < 0.01).float().mean() >= 0.999


LAYOUTS = {
    "contiguous": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda x: x.repeat(2, 0).repeat(3, 1)[::2, ::3],
    "byte-swapped": lambda x: x.astype(x.dtype.newbyteorder()),
    "tensor": lambda x: torch.tensor(x.transpose(2, 0, 1).copy()),
}
WHITES = {"uint8": 255, "uint16": 65535, "int16": 32767, "float32": 1, "float64": 1}
OPTIONS = {
    "nms_radius": st.sampled_from([1, 3, 9]),
    "keep_corners": st.booleans(),
    "min_response": st.sampled_from([1e-5, 1e-3]),
    "crowding": st.sampled_from([0, 0.7]),
    "border": st.floats(0, 12),
    "min_distance": st.floats(0, 12),
    "mask_margin": st.floats(0, 3),
    "max_size": st.integers(20, 300),
    "tile_size": st.integers(64, 100),
    "levels": st.integers(2, 5),
    "oriented": st.booleans(),
    "bgr": st.booleans(),
    "value_range": st.just("auto"),
}


@pytest.mark.usefixtures("_each_instruction_set")
@settings(max_examples=150)
@given(
    height=st.integers(1, 12) | st.integers(13, 100),
    width=st.integers(1, 12) | st.integers(13, 100) | st.integers(300, 400),
    channels=st.integers(1, 4),
    dtype=st.sampled_from(list(WHITES)),
    layout=st.sampled_from(list(LAYOUTS)),
    allowed=st.none() | st.sampled_from([0.02, 0.5]),
    top_k=st.none() | st.integers(0, 100),
    options=st.fixed_dictionaries({}, optional=OPTIONS),
)
def test_any_image_and_options_give_torchs_keypoints(
    detector, stereo, height, width, channels, dtype, layout, allowed, top_k, options
):
    planes = np.dstack([stereo[0], 128 + stereo[1][..., 0] // 2])[200:, 250:][:height, :width]
    planes = planes[..., {1: [1], 2: [1, 3], 3: [0, 1, 2], 4: [0, 1, 2, 3]}[channels]]
    image = LAYOUTS[layout]((planes / 255 * WHITES[dtype]).astype(dtype))
    if channels >= 3 and (width if layout == "tensor" else height) in (3, 4):
        return  # either end could be the channels
    blocks = np.random.default_rng(width).random((20, 80)).repeat(5, 0).repeat(5, 1)
    mask = allowed and blocks[:height, :width] < allowed
    assert_agree(*both(detector, image, top_k, mask, **options))


@pytest.mark.usefixtures("_each_instruction_set")
@pytest.mark.parametrize("sizes", [((3, 5, 7), (9,), 4), ((17, 40, 8), (70, 3, 33), 15)])
def test_any_widths_of_the_architecture(photo, sizes):
    torch.manual_seed(0)
    network = RedetectionNetwork(*sizes, crowding=0.3)
    network.head.output.weight.data *= 30
    assert_agree(*both(BoNeSSST("cpu", network), photo, None))


@pytest.mark.usefixtures("_each_instruction_set")
@pytest.mark.parametrize("options", [{}, {"oriented": False}, {"max_size": 500, "tile_size": 64}])
def test_descriptors_are_torchs(stereo, options):
    native, plain = (
        Extractor("invariant", device="cpu", backend=name, **options)
        for name in ("native", "torch")
    )
    image = stereo[0][150:300]
    (found, ours), (expected, theirs) = (
        each.detect_and_describe(image) for each in (native, plain)
    )
    misses, nearest = distances(found.keypoints, expected.keypoints)
    assert ((ours * theirs[nearest]).sum(1) > 0.999)[misses < 0.01].sum() >= 0.99 * len(expected)

    random = np.random.default_rng(0)
    points, scales = random.uniform(-20, [760, 170], (300, 2)), 2 ** random.uniform(-1, 5, 300)
    angles = np.where(random.random(300) < 0.5, np.nan, random.uniform(-7, 7, 300))
    ours, theirs = (
        x.describe(image, points, scales=scales, angles=angles) for x in (native, plain)
    )
    assert ((ours * theirs).sum(1) > 0.999).float().mean() >= 0.99


def test_threads_tiles_and_masks_change_no_bit(detector, stereo):
    expected, threads = detector.detect(stereo[0], None), torch.get_num_threads()
    try:
        for count in (1, 2, 7):
            torch.set_num_threads(count)
            assert_identical(detector.detect(stereo[0], None, tile_size=100 * count), expected)
    finally:
        torch.set_num_threads(threads)
    x, y = expected.keypoints.round().long().T
    for top, left in ((0, 0), (203, 317), (440, 660)):
        mask = np.zeros((500, 741), bool)
        mask[top : top + 60, left : left + 81] = True
        assert_identical(detector.detect(stereo[0], None, mask), expected[mask[y, x]])


def test_threads_with_different_weights_do_not_mix(detector, photo):
    other = copy.deepcopy(detector)
    other.network.merge.bias.data += 1
    expected = [each.detect(photo) for each in (detector, other)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda each: each.detect(photo), [detector, other] * 20))
    for ours, theirs in zip(found, expected * 20, strict=True):
        assert_identical(ours, theirs)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_detects_on_several_threads(detector, stereo, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    expected = detector.detect(stereo[0]).keypoints.numpy()

    def check():
        assert np.array_equal(detector.detect(stereo[0]).keypoints.numpy(), expected)

    worker = multiprocessing.get_context("fork").Process(target=check, daemon=True)
    worker.start()
    worker.join(60)
    assert worker.exitcode == 0


def test_changed_weights_are_never_stale(detector, photo):
    changed, state = pickle.loads(pickle.dumps(detector)), detector.state_dict()
    for change in (
        lambda: changed.network.head.output.bias.data[4:].add_(0.5),
        lambda: changed.network.stem.weight.detach().numpy().__imul__(0.5),
        lambda: setattr(changed.network.lift, "bias", torch.nn.Parameter(torch.ones(24))),
        lambda: changed.load_state_dict(state),
        lambda: setattr(changed.network, "crowding", 1.0),
    ):
        before = changed.detect(photo, 50)
        change()
        found, expected = both(changed, photo, 50)
        assert_same_points(found, expected)
        assert not torch.equal(found.keypoints, before.keypoints)
    assert_same_points(*both(changed.to(memory_format=torch.channels_last), photo, 50))
    changed.network.merge.weight.data[3, 2] = torch.nan
    for _ in range(2):
        with pytest.raises(ValueError, match="NaN"):
            changed.detect(photo)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda network: network.bfloat16(), "float32"),
        (lambda network: network.head.register_forward_hook(print), "hooks"),
        (lambda network: prune.l1_unstructured(network.merge, "weight", 0.5), "hooks"),
        (lambda network: setattr(network, "lift", torch.nn.Conv2d(32, 24, 1)), "replaced"),
    ],
)
def test_torch_runs_what_the_library_cannot(photo, change, cause):
    detector = BoNeSSST("cpu")
    assert detector.backend == "native"
    change(detector.network)
    assert detector.backend == "torch"
    assert len(detector.detect(photo, 50)) == 50
    with pytest.raises(ValueError, match=cause):
        detector.detect(photo, backend="native")


def test_asking_for_native_refuses_at_once(photo, monkeypatch):
    assert BoNeSSST("cpu", backend="torch").backend == BoNeSSST("cpu", "refined").backend == "torch"
    assert Extractor("compact", device="cpu", backend="native").extract(photo)["keypoints"].numel()
    for options in ({"weights": "refined"}, {"precision": "bfloat16"}, {"device": "meta"}):
        with pytest.raises(ValueError, match="native back end cannot"):
            BoNeSSST(**{"device": "cpu", "backend": "native"} | options)
    monkeypatch.setattr(library, "load", lambda: None)
    assert BoNeSSST("cpu").backend == "torch"
    with pytest.raises(ValueError, match="not built"):
        BoNeSSST("cpu", backend="native")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_is_level_over_many_sizes_and_bounded_at_100_megapixels():
    script = """
import re, numpy as np, boness_st, boness_st.data, PIL.Image
def peak():
    return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) // 1024
photo, detector = np.array(PIL.Image.open(boness_st.data.LEFT))[..., 1], boness_st.BoNeSSST("cpu")
detector.detect(photo)
start = peak()
for height, width in np.random.default_rng(0).integers(200, 741, (200, 2)):
    detector.detect(photo[:height, :width])
print(peak() - start, len(detector.detect(np.tile(photo, (20, 14)))), peak() - start)
"""
    growth, count, large = map(int, python("-c", script).split())
    assert (growth < 8, count, large < 200) == (True, 2048, True), (growth, large)
