"""The maxima of an ODF: found on a grid of directions, and refined off it by Newton's method."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import spatial

from dtxr.kernels.algebra import (
    NULL,
    Vector,
    across,
    apply,
    as_tensor,
    blend,
    cross,
    dot,
    row,
    scaled,
    shifted,
    unit,
)
from dtxr.kernels.fibers.harmonics import basis, half_sphere
from dtxr.kernels.fibers.odf import batches
from dtxr.kernels.fibers.polynomials import monomials, to_hessian
from dtxr.kernels.jit import Array, inline, inner, kernel

#: In radians: the longest step of the refinement, and the one at which it ends.
_STRIDE, _SETTLED = 0.1, 1e-4
_MAX_STEPS = 40
#: A peak that rises by less than this share of its height is rounding.
_FLAT = 1e-4
_MAX_FOUND = 64


class Sphere(NamedTuple):
    order: int
    points: Array
    neighbours: Array  # (points, n), some of them repeated
    sampling: Array  # (coefficients, points)
    hessian: Array  # (coefficients, monomials × 6)


class _Scratch(NamedTuple):
    amplitudes: Array
    hessian: Array
    monomials: Array
    found: Array  # rows of x, y, z and amplitude


@functools.cache
def sphere_for(order: int) -> Sphere:
    points = half_sphere(56 * max(order, 4))
    around: list[set[int]] = [set() for _ in points]
    for corners in (spatial.ConvexHull(np.vstack([points, -points])).simplices % len(points)).tolist():
        for corner in corners:
            around[corner] |= set(corners) - {corner}
    most = max(map(len, around))
    neighbours = np.array([np.resize(sorted(near), most) for near in around], np.uint16)
    hessian = to_hessian(order).reshape(-1, len(sampling := basis(points, order).T))
    return Sphere(order, points, neighbours, np.ascontiguousarray(sampling, np.float32), hessian.T.copy())


@inline
def _combine(odf: Array, rows: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(odf)):
        factor, source = odf[k], rows[k]
        for i in range(len(out)):
            out[i] += factor * source[i]


@inner
def _climb(v: Vector, order: int, s: _Scratch) -> tuple[Vector, float]:
    """The maximum above *v*, and its amplitude; which is NaN if the way there never ends."""
    for _ in range(_MAX_STEPS):
        monomials(v, order - 2, s.monomials)
        h = NULL
        for n in range(len(s.monomials)):
            h = blend(h, s.monomials[n], as_tensor(s.hessian[6 * n :]))
        gradient = scaled(apply(h, v), 1.0 / (order - 1))  # by Euler's theorem on homogeneous functions
        radial = dot(gradient, v)
        a = across(v)
        b = cross(v, a)
        ga, gb = dot(gradient, a), dot(gradient, b)
        aa, ab, bb = radial - dot(a, apply(h, a)), -dot(a, apply(h, b)), radial - dot(b, apply(h, b))
        least = 0.5 * (aa + bb) - math.sqrt(0.25 * (aa - bb) ** 2 + ab * ab)
        # Where the surface curves too little, or the wrong way, damping keeps the step short and uphill.
        damping = max(math.sqrt(ga * ga + gb * gb) / _STRIDE - least, 0.0) + 1e-12 * abs(radial)
        aa, bb = aa + damping, bb + damping
        da, db = (bb * ga - ab * gb) / (aa * bb - ab * ab), (aa * gb - ab * ga) / (aa * bb - ab * ab)
        v = unit(shifted(shifted(v, da, a), db, b))
        if da * da + db * db < _SETTLED**2:
            return v, radial / order
    return v, math.nan


@inner
def _maxima(odf: Array, sphere: Sphere, ratio: float, s: _Scratch) -> tuple[int, float]:
    """Fill ``s.found``. Returns how many there are, and the floor from which heights are measured."""
    _combine(odf, sphere.sampling, s.amplitudes)
    low = high = s.amplitudes[0]
    for amplitude in s.amplitudes:
        low, high = amplitude if amplitude < low else low, amplitude if amplitude > high else high
    floor, count = max(low, 0.0), 0
    if not high - floor > _FLAT * abs(high):
        return 0, floor
    _combine(odf, sphere.hessian, s.hessian)
    least = floor + 0.8 * ratio * (high - floor)  # refinement may still raise one
    for d in range(len(s.amplitudes)):
        if s.amplitudes[d] > least and count < len(s.found):
            for other in sphere.neighbours[d]:
                if s.amplitudes[other] > s.amplitudes[d]:
                    break
            else:
                v, value = _climb(row(sphere.points, d), sphere.order, s)
                s.found[count, 0], s.found[count, 1], s.found[count, 2] = scaled(v, math.copysign(1.0, v[2]))
                s.found[count, 3], count = value, count + 1
    return count, floor


@kernel
def _find(odfs: Array, sphere: Sphere, ratio: float, max_cosine: float, s: _Scratch, out: Array) -> None:
    for voxel in range(len(odfs)):
        count, floor = _maxima(odfs[voxel], sphere, ratio, s)
        least = floor
        for peak in range(out.shape[1]):
            best, value = -1, least
            for n in range(count):
                if s.found[n, 3] > value:
                    best, value = n, s.found[n, 3]
            if best < 0:
                break
            least = floor + ratio * (value - floor) if peak == 0 else least
            for i in range(4):
                out[voxel, peak, i] = s.found[best, i]
            for n in range(count):
                if abs(dot(row(s.found, n), row(s.found, best))) >= max_cosine:
                    s.found[n, 3] = math.nan


def find_peaks(odf: Array, order: int, count: int, ratio: float, separation: float) -> tuple[Array, Array]:
    """From (coefficients, …) to directions (count, 3, voxels) and amplitudes (count, voxels)."""
    sphere, flat = sphere_for(order), odf.reshape(len(odf), -1)
    terms = sphere.hessian.shape[1]
    scratch = _Scratch(
        np.zeros(len(sphere.points), np.float32),
        np.zeros(terms),
        np.zeros(terms // 6),
        np.zeros((_MAX_FOUND, 4)),
    )
    peaks = np.full((count, 4, flat.shape[1]), np.nan, np.float32)
    for voxels in batches(flat, np.isfinite(flat[0])):
        found = np.full((len(voxels), count, 4), np.nan, np.float32)
        _find(flat.take(voxels, axis=1).T.copy(), sphere, ratio, math.cos(separation), scratch, found)
        peaks[:, :, voxels] = found.transpose(1, 2, 0)
    return peaks[:, :3], peaks[:, 3]
