"""`measurement.measure` as a compiled loop for the CPU. A test holds the two equal.

All keypoints share the views, so they all sample the same offsets. With a block of keypoints on
the last axis, every inner loop runs over contiguous memory and compiles to vector instructions.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from ...detect.method.corners import RESPONSE_SCALE, ROUNDING_FLOOR, ROUNDING_SHARE, WINDOW_CENTRE
from .views import FAILURE, HORIZON, Homographies

LANES = 64
SIDE = 2 * HORIZON + 3

compiled = numba.njit(
    nogil=True, cache=True, error_model="numpy", fastmath={"contract", "nnan", "nsz"}
)


def measure_compiled(
    gray: Tensor, keypoints: Tensor, views: Homographies, *, subpixel: bool, failure: bool
) -> tuple[Tensor, Tensor]:
    """Measure (N, 2) keypoints of an (H, W) image in every view: (N, V, 2) and (N, V)."""
    offsets, blend = (np.ascontiguousarray(x.numpy()) for x in views.lattice())
    image, points = np.ascontiguousarray(gray.numpy()), np.ascontiguousarray(keypoints.numpy())
    plan = _plan(offsets)
    measured = np.empty((len(points), len(views), 2), float32)
    found = np.empty((len(points), len(views)), bool)

    def work(part: slice) -> None:
        _measure(image, points[part], *plan, blend, subpixel, failure, measured[part], found[part])

    share = -(-len(points) // (LANES * torch.get_num_threads())) * LANES or LANES
    with ThreadPoolExecutor() as pool:
        others = pool.map(work, [slice(i, i + share) for i in range(share, len(points), share)])
        work(slice(0, share))
        list(others)
    return torch.from_numpy(measured), torch.from_numpy(found)


@compiled
def _plan(offsets: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """List the pixels that any sample can touch, as (x, y) from the keypoint's pixel.

    A sample's fraction and a keypoint's add up to less than two, so a sample touches 3x3 pixels.
    Also returns where each of those three rows starts in the list, and the samples' fractions.
    """
    samples = offsets.reshape(-1, 2)
    whole = np.floor(samples)
    cells = whole.astype(np.int64) + HORIZON
    touched = np.zeros((SIDE, SIDE), np.int64)
    for x, y in cells:
        touched[y : y + 3, x : x + 3] = 1
    place = np.cumsum(touched).reshape(SIDE, SIDE) - 1
    rows = np.empty((len(cells), 3), np.int64)
    for i, (x, y) in enumerate(cells):
        for row in range(3):
            rows[i, row] = place[y + row, x]
    ys, xs = np.nonzero(touched)
    pixels = np.stack((xs, ys), 1) - HORIZON
    return pixels, rows.reshape(-1, 13, 14, 3), (samples - whole).reshape(offsets.shape)


@compiled
def _measure(
    gray: ndarray,
    keypoints: ndarray,
    pixels: ndarray,
    rows: ndarray,
    fractions: ndarray,
    blend: ndarray,
    subpixel: bool,
    failure: bool,
    measured: ndarray,
    found: ndarray,
) -> None:
    source = np.zeros((len(pixels), LANES), float32)
    shift = np.zeros((2, LANES), float32)
    patch = np.empty((13, 14, LANES), float32)
    products = np.empty((3, 11, 11, LANES), float32)
    response = np.empty((9, 9, LANES), float32)
    for start in range(0, len(keypoints), LANES):
        block = keypoints[start : start + LANES]
        _gather(gray, block, pixels, source, shift)
        for view in range(len(blend)):
            _warp(source, shift, rows[view], fractions[view], patch)
            _respond(patch, blend[view], products, response)
            strongest, best = _search(response, failure)
            for k in range(len(block)):
                x, y = best[k] % 5, best[k] // 5
                dx, dy, usable = _newton_step(response, y + 2, x + 2, k)
                ok = not failure or (strongest[k] > ROUNDING_FLOOR and (usable or not subpixel))
                found[start + k, view] = ok
                measured[start + k, view, 0] = x - 2 + dx * subpixel if ok else FAILURE
                measured[start + k, view, 1] = y - 2 + dy * subpixel if ok else FAILURE


@compiled
def _gather(
    gray: ndarray, block: ndarray, pixels: ndarray, source: ndarray, shift: ndarray
) -> None:
    height, width = gray.shape
    whole = np.floor(block.T)
    shift[:, : len(block)] = block.T - whole
    xs, ys = whole[0].astype(np.int32), whole[1].astype(np.int32)
    for i in range(len(pixels)):
        dx, dy = pixels[i, 0], pixels[i, 1]
        for k in range(len(block)):
            y, x = min(max(ys[k] + dy, 0), height - 1), min(max(xs[k] + dx, 0), width - 1)
            source[i, k] = gray[y, x]


@compiled
def _warp(
    source: ndarray, shift: ndarray, rows: ndarray, fractions: ndarray, patch: ndarray
) -> None:
    zero, one = float32(0), float32(1)
    line = np.empty(LANES, float32)  # a fresh array cannot alias the others
    for i in range(13):
        for j in range(14):
            a, b, c = rows[i, j, 0], rows[i, j, 1], rows[i, j, 2]
            fx, fy = fractions[i, j, 0], fractions[i, j, 1]
            for k in range(LANES):
                x, y = fx + shift[0, k], fy + shift[1, k]
                x0, x2 = max(one - x, zero), max(x - one, zero)
                y0, y2 = max(one - y, zero), max(y - one, zero)
                x1, y1 = one - x0 - x2, one - y0 - y2
                line[k] = (
                    y0 * (x0 * source[a, k] + x1 * source[a + 1, k] + x2 * source[a + 2, k])
                    + y1 * (x0 * source[b, k] + x1 * source[b + 1, k] + x2 * source[b + 2, k])
                    + y2 * (x0 * source[c, k] + x1 * source[c + 1, k] + x2 * source[c + 2, k])
                )
            for k in range(LANES):
                patch[i, j, k] = line[k]


@compiled
def _respond(patch: ndarray, blend: float32, products: ndarray, response: ndarray) -> None:
    """`shi_tomasi.inner_response` of the blended patch. Rows and columns are flat, as one run."""
    centre, row = float32(WINDOW_CENTRE), 14 * LANES
    a, b = patch.reshape(-1), np.empty(patch.size, float32)
    _blend(a, a[LANES:], float32(1) - blend, blend, b)
    _blend(b, b[row:], float32(1), float32(1), a)
    _blend(a, a[LANES:], float32(1), float32(1), b)
    for i in range(11):
        top, bottom = b[i * row :], b[(i + 1) * row :]
        top_right, bottom_right = top[LANES:], bottom[LANES:]
        uu, vv, uv = products[0, i].ravel(), products[1, i].ravel(), products[2, i].ravel()
        for k in range(11 * LANES):
            u, v = bottom_right[k] - top[k], top_right[k] - bottom[k]
            uu[k], vv[k], uv[k] = u * u, v * v, u * v
    for channel in range(3):
        x = products[channel].ravel()
        _window(x, 11 * LANES, centre, b)
        _window(b[: 99 * LANES], LANES, centre, x)
    for i in range(9):
        uu, vv, uv = products[0, i].ravel(), products[1, i].ravel(), products[2, i].ravel()
        out = response[i].ravel()
        for k in range(9 * LANES):
            gap = np.sqrt((uu[k] - vv[k]) * (uu[k] - vv[k]) + float32(4) * uv[k] * uv[k])
            trace = (uu[k] + vv[k]) * float32(1 - ROUNDING_SHARE)
            out[k] = max((trace - gap) * float32(RESPONSE_SCALE), float32(0))


@compiled
def _blend(a: ndarray, b: ndarray, of_a: float32, of_b: float32, out: ndarray) -> None:
    for k in range(len(b)):
        out[k] = of_a * a[k] + of_b * b[k]


@compiled
def _window(x: ndarray, step: int, centre: float32, out: ndarray) -> None:
    middle, last = x[step:], x[2 * step :]
    for k in range(len(last)):
        out[k] = x[k] + last[k] + centre * middle[k]


@compiled
def _search(s: ndarray, true_maxima: bool) -> tuple[ndarray, ndarray]:
    """The strongest response of the central 5x5, and its place there in reading order."""
    across = np.empty((9, 5, LANES), float32)
    for i in range(9):
        for j in range(5):
            for k in range(LANES):
                sides = max(max(s[i, j, k], s[i, j + 1, k]), max(s[i, j + 3, k], s[i, j + 4, k]))
                across[i, j, k] = max(sides, s[i, j + 2, k])
    strongest, best = np.zeros(LANES, float32), np.zeros(LANES, np.int32)
    for i in range(5):
        for j in range(5):
            for k in range(LANES):
                above = max(across[i, j, k], across[i + 1, j, k])
                below = max(across[i + 3, j, k], across[i + 4, j, k])
                value = s[i + 2, j + 2, k]
                peak = value >= max(max(above, below), across[i + 2, j, k])
                better = (peak | (not true_maxima)) & (value > strongest[k])
                strongest[k] = value if better else strongest[k]
                best[k] = np.int32(5 * i + j) if better else best[k]
    return strongest, best


@compiled
def _newton_step(s: ndarray, y: int, x: int, k: int) -> tuple[float, float, bool]:
    centre, left, right = s[y, x, k], s[y, x - 1, k], s[y, x + 1, k]
    above, below = s[y - 1, x, k], s[y + 1, x, k]
    dx, dy = (right - left) / 2, (below - above) / 2
    dxx, dyy = left + right - 2 * centre, above + below - 2 * centre
    dxy = (s[y + 1, x + 1, k] - s[y + 1, x - 1, k] - s[y - 1, x + 1, k] + s[y - 1, x - 1, k]) / 4
    determinant = dxx * dyy - dxy * dxy
    sx, sy = dxy * dy - dyy * dx, dxy * dx - dxx * dy
    if 2 * max(abs(sx), abs(sy)) < abs(determinant):
        return sx / determinant, sy / determinant, True
    return 0.0, 0.0, False
