"""`boness_st.h` for ctypes, which releases the GIL during each call."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import c_bool, c_char_p, c_double, c_float, c_int, c_ssize_t, c_void_p
from functools import cache

import numpy as np
import torch

from .build import library_path

TYPES = np.dtype("uint8"), np.dtype("uint16"), np.dtype("float32")
INSTRUCTIONS = "baseline", "avx2", "avx512"
NO_MEMORY = 3


class Image(ctypes.Structure):
    _fields_ = (
        ("pixels", c_void_p),
        *((name, c_int) for name in ("type", "width", "height", "channels")),
        *((name, c_ssize_t) for name in ("row_stride", "pixel_stride", "channel_stride")),
        *((name, c_double) for name in ("black", "white", "opaque")),
        ("bgr", c_bool),
    )


class Options(ctypes.Structure):
    _fields_ = (
        ("top_k", c_int),
        ("mask", c_void_p),
        ("nms_radius", c_int),
        ("keep_corners", c_bool),
        *((name, c_float) for name in ("min_response", "crowding", "border")),
        ("min_distance", c_double),
        ("min_score", c_float),
        ("levels", c_int),
        *((name, c_bool) for name in ("oriented", "described")),
        *((name, c_int) for name in ("original_width", "original_height", "tile_size")),
        *((name, c_int) for name in ("threads", "instructions")),
    )


class Features(ctypes.Structure):
    _fields_ = (("count", c_int), ("keypoints", c_void_p), ("descriptors", c_void_p))


class NamedTensor(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("values", c_void_p), ("shape", c_int * 4))


@cache
def load() -> ctypes.CDLL | None:
    """The library, or None if it was not built, or not for this platform."""
    try:
        library = ctypes.CDLL(str(library_path()))
    except OSError:
        return None
    library.boness_create.restype, library.boness_error.restype = c_void_p, c_char_p
    return library


class Detector:
    """A `boness_detector`, whose calls raise their errors."""

    def __init__(self) -> None:
        library = load()
        assert library
        self.library, self.handle = library, c_void_p(library.boness_create())

    def __del__(self) -> None:
        self.library.boness_destroy(self.handle)

    def call(self, function: str, *arguments: object) -> None:
        if status := getattr(self.library, f"boness_{function}")(self.handle, *arguments):
            error = torch.OutOfMemoryError if status == NO_MEMORY else ValueError
            raise error(self.library.boness_error(self.handle).decode())


_idle: list[Detector] = []


@contextmanager
def borrowed() -> Iterator[Detector]:
    """A detector that no other thread is using. Its buffers serve later calls too.

    A list's `pop` and `append` are atomic, so there is no lock that a fork could leave held.
    """
    try:
        detector = _idle.pop()
    except IndexError:
        detector = Detector()
    try:
        yield detector
    finally:
        _idle.append(detector)
