"""Westin's eigenvalue maps, (51)–(53)."""

import numpy as np

from dtxr.kernels.algebra import Vector
from dtxr.kernels.eigen import clipped, rounding
from dtxr.kernels.formulas import formula, maximum, where
from dtxr.kernels.jit import Array, kernel

#: In the order in which `mapped` numbers them. The last three are the parts that a tensor is the sum of.
MAPS = ("none", "principal", "threshold", "max_shape", "line", "plane", "sphere")


@formula
def mapped(v: Vector, kind: int, threshold: float) -> Vector:
    """New eigenvalues for the descending eigenvalues *v*."""
    line, plane, sphere, tie = v[0] - v[1], v[1] - v[2], v[2], rounding(v)
    line, plane = where(line > tie, line, 0.0), where(plane > tie, plane, 0.0)
    sphere, least = where(abs(sphere) > tie, sphere, 0.0), threshold * v[0] - tie
    maps = {
        "none": v,
        "principal": (v[0], 0.0, 0.0),  # (52)
        "threshold": (v[0], where(v[1] >= least, v[1], 0.0), where(v[2] >= least, v[2], 0.0)),
        "line": (line, 0.0, 0.0),
        "plane": (plane, plane, 0.0),
        "sphere": (sphere, sphere, sphere),
    }
    # (53) times λ1, which keeps the units; a tie goes to the lower rank.
    rest = where(plane + tie >= sphere, maps["plane"], maps["sphere"])
    found = where(line + tie >= maximum(plane, sphere), maps["line"], rest)
    for name, values in maps.items():
        found = where(kind == MAPS.index(name), values, found)
    return found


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
