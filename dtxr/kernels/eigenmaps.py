"""Westin's eigenvalue maps, (51)–(53)."""

import numpy as np

from dtxr.kernels.algebra import Vector
from dtxr.kernels.eigen import clipped, rounding
from dtxr.kernels.jit import Array, inline, kernel

#: In the order in which `mapped` numbers them. The last three are the parts that a tensor is the sum of.
MAPS = ("none", "principal", "threshold", "max_shape", "line", "plane", "sphere")


@inline
def mapped(v: Vector, kind: int, threshold: float) -> Vector:
    """New eigenvalues for the descending eigenvalues *v*."""
    line, plane, sphere, tie = v[0] - v[1], v[1] - v[2], v[2], rounding(v)
    line, plane = line if line > tie else 0.0, plane if plane > tie else 0.0
    sphere = sphere if abs(sphere) > tie else 0.0
    if kind == 0:
        return v
    if kind == 1:  # (52)
        return v[0], 0.0, 0.0
    if kind == 2:
        least = threshold * v[0] - tie
        return v[0], v[1] if v[1] >= least else 0.0, v[2] if v[2] >= least else 0.0
    if kind == 3:  # (53) times λ1, which keeps the units; a tie goes to the lower rank
        kind = 4 if line + tie >= max(plane, sphere) else 5 if plane + tie >= sphere else 6
    if kind == 4:
        return line, 0.0, 0.0
    return (plane, plane, 0.0) if kind == 5 else (sphere, sphere, sphere)


@kernel
def _map(values: Array, kind: int, threshold: float) -> None:
    for n in range(values.shape[1]):
        if values[0, n] == values[0, n]:
            v = (values[0, n] + 0.0, values[1, n] + 0.0, values[2, n] + 0.0)
            values[0, n], values[1, n], values[2, n] = mapped(
                clipped(v) if 0 < kind < 4 else v, kind, threshold
            )


def map_values(values: Array, name: str, threshold: float) -> Array:
    """Apply a map to eigenvalues (3, ...). The three parts keep negative values, so that they sum to D."""
    out = np.array(values, np.float32, order="C")
    _map(out.reshape(3, -1), MAPS.index(name), float(threshold))
    return out
