"""Direction rules: from the local tensor and the incoming direction to the outgoing one.

They are parts of a formula, and work on packs.
"""

import functools
from typing import Any, NamedTuple

from dtxr.kernels.algebra import ZERO, Tensor, Vector, dot, opposed, scaled, shifted, unit
from dtxr.kernels.eigen import clipped, eigenvector, eigenvectors
from dtxr.kernels.eigenmaps import mapped
from dtxr.kernels.formulas import where


@functools.singledispatch
def steer(rule: Any, t: Tensor, values: Vector, incoming: Vector) -> Vector:
    """A unit vector, or zero if there is no way on. *values* are the eigenvalues of *t*."""
    raise NotImplementedError


class Principal(NamedTuple):
    unused: int = 0


def _aligned(e1: Vector, incoming: Vector) -> Vector:
    return opposed(e1, dot(e1, incoming) < 0.0)


@steer.register
def _principal(rule: Principal, t: Tensor, values: Vector, incoming: Vector) -> Vector:
    """Park (20) and (22)."""
    return _aligned(eigenvector(t, values[0]), incoming)


class Projection(NamedTuple):
    eigenvalue_map: int
    threshold: float


def _projected(t: Tensor, values: Vector, gains: Vector, v: Vector) -> Vector:
    """The direction of F(D)·v, where F(D) has the eigenvectors of *t* and the eigenvalues *gains*."""
    e1, e2, e3 = eigenvectors(t, values)
    out = shifted(
        shifted(scaled(e1, gains[0] * dot(e1, v)), gains[1] * dot(e2, v), e2), gains[2] * dot(e3, v), e3
    )
    return where(dot(out, out) > 1e-12 * gains[0] * gains[0], unit(out), ZERO)


@steer.register
def _projection(rule: Projection, t: Tensor, values: Vector, incoming: Vector) -> Vector:
    """Westin (49)–(50)."""
    return _projected(t, values, mapped(clipped(values), rule.eigenvalue_map, rule.threshold), incoming)


class Tensorline(NamedTuple):
    f: float  # negative for the local cl
    g: float


@steer.register
def _tensorline(rule: Tensorline, t: Tensor, values: Vector, incoming: Vector) -> Vector:
    """Park (25), with the deflected vector normalised so that g does not depend on the units of D."""
    gains = clipped(values)
    f = where(rule.f >= 0.0, rule.f, (gains[0] - gains[1]) / gains[0])
    carried = shifted(scaled(incoming, 1.0 - rule.g), rule.g, _projected(t, values, gains, incoming))
    way = unit(shifted(scaled(carried, 1.0 - f), f, _aligned(eigenvector(t, values[0]), incoming)))
    return where(gains[0] > 0.0, way, ZERO)
