"""Scalar measures of a tensor's size and shape, from its eigenvalues clipped at zero."""

from collections.abc import Sequence

import numpy as np

from dtxr.kernels.algebra import Vector, dot, is_finite
from dtxr.kernels.eigen import clipped, eigenvalues
from dtxr.kernels.formulas import PACK, ROW, formula, run, sqrt, where
from dtxr.kernels.jit import Array, aligned, kernel
from dtxr.kernels.tiles import blank, for_each_voxel, is_background, pack_start, tensors_from

MEASURES = ("cl", "cp", "cs", "ca", "fa", "ra", "md", "ad", "rd", "mode", "trace", "norm")
NORMALIZATIONS = ("lambda1", "trace", "norm")


def _ratio(a: float, b: float) -> float:
    return where(b > 0.0, a / b, 0.0)


def _spread(v: Vector) -> float:
    """The root that FA and RA share."""
    a, b, c = v[0] - v[1], v[1] - v[2], v[0] - v[2]
    return sqrt(0.5 * (a * a + b * b + c * c))


@formula
def fractional_anisotropy(v: Vector) -> float:
    """Westin (28)."""
    return _ratio(_spread(v), sqrt(dot(v, v)))


@formula
def shape(v: Vector, normalization: int, sigma: float) -> Vector:
    """cl, cp, cs: Westin (33)–(35), Zhukov (4)–(6) or Westin (37)–(39), with the σ of Westin (41)."""
    size = where(normalization == 0, v[0], where(normalization == 1, v[0] + v[1] + v[2], sqrt(dot(v, v))))
    plane, sphere = where(normalization == 0, (1.0, 1.0), (2.0, 3.0))
    scale = _ratio(1.0, size + sigma)
    point = where(normalization == 2, 3.0**0.5, 1.0)  # the zero tensor counts as a sphere
    return (
        (v[0] - v[1]) * scale,
        plane * (v[1] - v[2]) * scale,
        where(scale > 0.0, sphere * v[2] * scale, point),
    )


def _mode(v: Vector) -> float:
    """From −1 (a disc) to 1 (a rod); 0 for what float32 cannot tell from a sphere."""
    a, b, c = 2.0 * v[0] - v[1] - v[2], 2.0 * v[1] - v[0] - v[2], 2.0 * v[2] - v[0] - v[1]
    spread = _spread(v)
    return where(spread > 1e-6 * v[0], a * b * c / (2.0 * spread * spread * spread), 0.0)


@formula
def _measure_pack(tensors: Array, start: int, normalization: int, sigma: float, every: Array) -> None:
    t = tensors_from(tensors, start)
    v, known = clipped(eigenvalues(t)), is_finite(t)
    total, (cl, cp, cs) = v[0] + v[1] + v[2], shape(v, normalization, sigma)
    found = {
        "cl": cl,
        "cp": cp,
        "cs": cs,
        "ca": cl + cp,  # Westin (40)
        "fa": fractional_anisotropy(v),
        "ra": _ratio(_spread(v), total),  # Westin (27)
        "md": total * (1.0 / 3.0),
        "ad": v[0],
        "rd": 0.5 * (v[1] + v[2]),
        "mode": _mode(v),
        "trace": total,
        "norm": sqrt(dot(v, v)),
    }
    for row, name in enumerate(MEASURES):
        every[row, ROW] = where(known, found[name], np.nan)


@formula
def _copy(every: Array, source: int, out: Array, row: int, start: int) -> None:
    out[row, run(start)] = every[source, ROW]


@kernel
def _measure(tensors: Array, out: Array, rows: Array, normalization: int, sigma: float, every: Array) -> None:
    for voxel in range(0, tensors.shape[1], PACK):
        start = pack_start(tensors, voxel)
        if is_background(tensors, start):
            for row in range(len(out)):
                blank(out, row, start)
        else:
            _measure_pack(tensors, start, normalization, sigma, every)
            for row in range(len(out)):
                _copy(every, rows[row], out, row, start)


def measure(tensor: Array, names: Sequence[str], normalization: str = "lambda1", sigma: float = 0.0) -> Array:
    """The named measures of a field, stacked along the first axis, in one pass."""
    rows, every = (
        np.array([MEASURES.index(name) for name in names]),
        aligned((len(MEASURES), PACK), np.float32),
    )
    options = NORMALIZATIONS.index(normalization), float(sigma)
    return for_each_voxel(_measure, tensor, len(rows), np.float32, rows, *options, every)
