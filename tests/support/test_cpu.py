"""Each fast path for the CPU, against its portable version."""

import copy
import inspect
from functools import partial
from unittest import mock

import pytest
import torch

from boness_st._support import ops


def rand(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(sum(shape)))


def portable(function, *arguments):
    with mock.patch.object(ops, "on_host", lambda _: False):
        return function(*arguments)


MAPS = rand(2, 4, 9, 12)
CASES = {
    "windows": [(rand(30 * 40), torch.tensor([0, 7, 25 * 40 + 35]), 5, 40)],
    "argmax": [(rand(50, 9),)],
    "convolve": [
        (MAPS, rand(5, 4, 3, 3) - 0.6, rand(5), 2, 1),
        (MAPS, rand(5, 4, 1, 1) - 0.6, None, 1, 0),
    ],
    "linear": [(rand(count, 7), rand(5, 7), rand(5)) for count in (0, 3, 128, 300)],
    "blend_rows": [(rand(20, 6), (rand(9, 4) * 20).long(), rand(9, 4))],
    "shrink": [(rand(3, 61, 83), size) for size in ((20, 31), (61, 50), (1, 1), (60, 82))],
}


@pytest.mark.parametrize("name", CASES)
def test_a_fast_path_equals_its_portable_version(name):
    either = getattr(ops, name)
    for arguments in CASES[name]:
        fast, plain = (f(*copy.deepcopy(arguments)) for f in (either, partial(portable, either)))
        torch.testing.assert_close(fast, plain)


@pytest.mark.parametrize("name", ["convolve", "linear", "blend_rows"])
def test_a_fast_path_has_its_portable_versions_gradient(name):
    either, (first, *others) = getattr(ops, name), CASES[name][-1]
    first = first.clone().requires_grad_()
    fast, plain = (
        torch.autograd.grad(f(first, *others).square().sum(), first)[0]
        for f in (either, partial(portable, either))
    )
    assert plain.any()
    torch.testing.assert_close(fast, plain, atol=1e-4, rtol=1e-4)


def test_all_kinds_of_slots_hold_the_same_peaks():
    heights = rand(3, 900)
    peaks = heights > torch.tensor([[0.8], [2], [0.95]])
    kinds = [
        either(peaks, heights, 300)
        for either in (ops.peak_slots, partial(portable, ops.peak_slots))
    ]
    for slots in (*kinds, ops.counted_slots(peaks)):
        for index, valid, own in zip(*slots, peaks, strict=True):
            assert index[valid].tolist() == own.nonzero()[:, 0].tolist()


def test_no_fast_path_is_left_out():
    functions = inspect.getmembers(ops, inspect.isfunction)
    assert {name for name, f in functions if "on_host" in f.__code__.co_names} == {
        *CASES,
        "peak_slots",
    }
