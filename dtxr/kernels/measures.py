"""Scalar measures of a tensor's size and shape, from its eigenvalues clipped at zero."""

import math
from collections.abc import Sequence

import numpy as np

from dtxr.kernels.algebra import Vector, dot, is_finite
from dtxr.kernels.eigen import clipped, eigenvalues
from dtxr.kernels.jit import LANES, Array, inline, kernel
from dtxr.kernels.tiles import flat, load, new_tile, put, store, tensor_at

#: In the order in which `_measure` stores them.
MEASURES = ("cl", "cp", "cs", "ca", "fa", "ra", "md", "ad", "rd", "mode", "trace", "norm")
NORMALIZATIONS = ("lambda1", "trace", "norm")


@inline
def _ratio(a: float, b: float) -> float:
    return a / b if b > 0.0 else 0.0


@inline
def _spread(v: Vector) -> float:
    """The root that FA and RA share."""
    a, b, c = v[0] - v[1], v[1] - v[2], v[0] - v[2]
    return math.sqrt(0.5 * (a * a + b * b + c * c))


@inline
def fractional_anisotropy(v: Vector) -> float:
    """Westin (28)."""
    return _ratio(_spread(v), math.sqrt(dot(v, v)))


@inline
def shape(v: Vector, normalization: int, sigma: float) -> Vector:
    """cl, cp, cs: Westin (33)–(35), Zhukov (4)–(6) or Westin (37)–(39), with the σ of Westin (41)."""
    size = v[0] if normalization == 0 else v[0] + v[1] + v[2] if normalization == 1 else math.sqrt(dot(v, v))
    plane, sphere = (1.0, 1.0) if normalization == 0 else (2.0, 3.0)
    scale = _ratio(1.0, size + sigma)
    point = math.sqrt(3.0) if normalization == 2 else 1.0  # the zero tensor counts as a sphere
    return (
        (v[0] - v[1]) * scale,
        plane * (v[1] - v[2]) * scale,
        sphere * v[2] * scale if scale > 0.0 else point,
    )


@inline
def _mode(v: Vector) -> float:
    """From −1 (a disc) to 1 (a rod); 0 for what float32 cannot tell from a sphere."""
    a, b, c = 2.0 * v[0] - v[1] - v[2], 2.0 * v[1] - v[0] - v[2], 2.0 * v[2] - v[0] - v[1]
    spread = _spread(v)
    return a * b * c / (2.0 * spread * spread * spread) if spread > 1e-6 * v[0] else 0.0


@kernel
def _measure(tensors: Array, normalization: int, sigma: float, tile: Array, rows: Array, out: Array) -> None:
    for start in range(0, tensors.shape[1], LANES):
        present = load(tensors, start, tile)
        if present:
            for lane in range(LANES):
                t = tensor_at(tile, lane)
                blank = 0.0 if is_finite(t) else np.nan
                v = clipped(eigenvalues(t))
                total = v[0] + v[1] + v[2]
                cl, cp, cs = shape(v, normalization, sigma)
                put(tile, 0, lane, blank + cl)
                put(tile, 1, lane, blank + cp)
                put(tile, 2, lane, blank + cs)
                put(tile, 3, lane, blank + cl + cp)  # Westin (40)
                put(tile, 4, lane, blank + fractional_anisotropy(v))
                put(tile, 5, lane, blank + _ratio(_spread(v), total))  # Westin (27)
                put(tile, 6, lane, blank + total * (1.0 / 3.0))
                put(tile, 7, lane, blank + v[0])
                put(tile, 8, lane, blank + 0.5 * (v[1] + v[2]))
                put(tile, 9, lane, blank + _mode(v))
                put(tile, 10, lane, blank + total)
                put(tile, 11, lane, blank + math.sqrt(dot(v, v)))
        store(tile, rows, present, start, out)


def measure(tensor: Array, names: Sequence[str], normalization: str = "lambda1", sigma: float = 0.0) -> Array:
    """The named measures of a field, stacked along the first axis, in one pass."""
    tensors = flat(tensor)
    rows = np.array([MEASURES.index(name) for name in names])
    out = np.empty((len(rows), tensors.shape[1]), np.float32)
    _measure(tensors, NORMALIZATIONS.index(normalization), float(sigma), new_tile(len(MEASURES)), rows, out)
    return out.reshape(len(rows), *tensor.shape[1:])
