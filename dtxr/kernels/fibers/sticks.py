"""The posterior of the ball and sticks (Behrens et al. 2003, 2007), and what sums it up.

A voxel starts with as many sticks as Akaike's lenient criterion allows. If the prior of a further stick
draws its share to nothing, the stick is switched off, and the voxel is sampled anew without it.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dtxr.kernels.algebra import NULL, blend, dot, outer, row
from dtxr.kernels.blas import one_thread
from dtxr.kernels.eigen import eigenvalues, eigenvectors
from dtxr.kernels.fibers import chains
from dtxr.kernels.fibers.compartments import Model
from dtxr.kernels.fibers.mixtures import Design, Fits, batches, distinct, fibers_of, fit_all, scores
from dtxr.kernels.jit import Array, aligned, inner, kernel
from dtxr.kernels.random import mix

#: Peaks and cones come from at least this many samples, however few are kept.
_LEAST_SAMPLES = 50
#: Voxels times samples that are held at once.
_HELD = 2**18


class Posterior(NamedTuple):
    peak_direction: Array
    peak_weight: Array
    peak_cone: Array
    posterior_direction: Array
    posterior_weight: Array


@kernel
def _keys(bits: Array, random_seed: int, out: Array) -> None:
    """A voxel is known by its signal, which stays the same in any chunk or crop."""
    for n in range(len(bits)):
        key = mix(random_seed, 0)
        for i in range(bits.shape[1]):
            key = mix(key, bits[n, i])
        out[n] = key


def _spread(fits: Fits, voxels: Array, count: int) -> Array:
    """A root of each fit's covariance, in the chains' coordinates, and no wider than their priors."""
    size = 2 + 3 * count
    variance = fits.squares[voxels, count - 1] / (fits.samples[voxels] - size)
    turn = np.array([1.0, 1.0, *[1.0, 2.0, 2.0] * count])
    precision = fits.normals[voxels, count - 1, :size, :size] / variance[:, None, None] * np.outer(turn, turn)
    precision[:, range(size), range(size)] *= 1 + 1e-9
    precision += np.diag(np.array([0.3, 0.5, *[0.2, 0.3, 0.3] * count]) ** -2)
    with one_thread():
        return np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(1, 2)


def _sample(model: Model, given: chains.Lanes, count: int, length: int) -> tuple[Array, Array, Array]:
    """Run the chains of these voxels, which come first in *given* and in the results."""
    n, work = len(given.keys), chains.new_work()
    lanes = chains.Lanes(
        *(aligned((*a.shape[1:], chains.WIDTH), a.dtype if a is given.keys else np.float32) for a in given)
    )
    shapes = (length, count, 3), (length, count), ()
    tiles = [aligned((*shape, chains.WIDTH), np.float32) for shape in shapes]
    directions, shares, least = (np.empty((n, *shape), np.float32) for shape in shapes)
    for start in range(0, n, chains.WIDTH):
        voxels = np.minimum(start + np.arange(chains.WIDTH), n - 1)
        for target, source in zip(lanes, given, strict=True):
            target[...] = np.moveaxis(source[voxels], 0, -1)
        chains.run(model, lanes, work, *tiles)
        for target, source in zip((directions, shares, least), tiles, strict=True):
            target[start : start + chains.WIDTH] = np.moveaxis(source, -1, 0)[: n - start]
    return directions, shares, least


@inner
def _relabel(directions: Array, shares: Array, axes: Array, orders: Array, spare: Array) -> None:
    """Put one sample's sticks in the order that lies closest to *axes*, and turn them to the same side."""
    most, best = -1.0, 0
    for order in range(len(orders)):
        agreement = 0.0
        for k in range(len(axes)):
            agreement += dot(row(directions, orders[order, k]), row(axes, k)) ** 2
        if agreement > most:
            most, best = agreement, order
    for k in range(len(axes)):
        v = row(directions, orders[best, k])
        side = math.copysign(1.0 / math.sqrt(dot(v, v)), dot(v, row(axes, k)))
        spare[k, 0], spare[k, 1], spare[k, 2] = side * v[0], side * v[1], side * v[2]
        spare[k, 3] = shares[orders[best, k]]
    for k in range(len(axes)):
        directions[k, 0], directions[k, 1], directions[k, 2] = row(spare, k)
        shares[k] = spare[k, 3]


@kernel
def _summarise(
    directions: Array, shares: Array, orders: Array, spare: Array, axes: Array, weights: Array, cosines: Array
) -> None:
    """Undo label switching, from the fitted *axes* on. Each becomes the main axis of its stick's samples."""
    length = shares.shape[1]
    for n in range(len(axes)):
        for again in range(3):
            for s in range(length):
                _relabel(directions[n, s], shares[n, s], axes[n], orders, spare)
            for k in range(axes.shape[1] if again < 2 else 0):
                scatter = NULL
                for s in range(length):
                    scatter = blend(scatter, 1.0 / length, outer(row(directions[n, s], k)))
                axes[n, k, 0], axes[n, k, 1], axes[n, k, 2] = eigenvectors(scatter, eigenvalues(scatter))[0]
        for k in range(axes.shape[1]):
            for s in range(length):
                weights[n, k] += shares[n, s, k] / length
                cosines[n, k, s] = dot(row(directions[n, s], k), row(axes[n], k))


def _posterior(
    model: Model, fits: Fits, keys: Array, voxels: Array, count: int, length: int
) -> tuple[Array, Posterior]:
    """Whether all *count* sticks held in each of these voxels; and their posterior, with the voxels first."""
    states = fits.states[voxels, count - 1]
    given = [a[voxels] for a in (fits.signal, fits.weight, fits.floor, fits.samples)]
    lanes = chains.Lanes._make([*given, states, _spread(fits, voxels, count), keys[voxels]])
    directions, shares, least = _sample(model, lanes, count, length)
    axes = fibers_of(states, count)[0].copy()
    weights, cosines = np.zeros(axes.shape[:2]), np.zeros((*axes.shape[:2], length))
    orders = np.array(list(itertools.permutations(range(count))))
    _summarise(directions, shares, orders, np.zeros((count, 4)), axes, weights, cosines)
    # One more draw falls beyond the m-th widest of n samples with a chance of m / (n + 1).
    cones = np.degrees(np.arccos(np.sort(cosines)[..., (length + 1) // 20 - 1].clip(0, 1)))
    n, rank = np.arange(len(voxels))[:, None], np.argsort(-weights, axis=1, kind="stable")
    summary = (a[n, rank] for a in (axes, weights, cones))
    samples = (a.swapaxes(1, 2)[n, rank].swapaxes(1, 2) for a in (directions, shares))
    return (least >= chains.CAUGHT) & distinct(axes, weights), Posterior(*summary, *samples)


def ball_and_sticks(
    dwi: Array, mask: Array | None, *, design: Design, most: int, n_samples: int, random_seed: int
) -> Posterior:
    """The posterior in every voxel of *dwi* (volumes, ...), with the voxels flat and last."""
    shapes = (most, 3), (most,), (most,), (n_samples, most, 3), (n_samples, most)
    out = Posterior(*(np.full((*shape, dwi[0].size), np.nan, np.float32) for shape in shapes))
    length = max(n_samples, _LEAST_SAMPLES)
    for places, signal in batches(dwi, mask):
        fits, keys = fit_all(signal, design, most), np.zeros(len(places), np.uint32)
        _keys(fits.signal.view(np.uint64), random_seed, keys)
        criterion = scores(fits, fits.samples, 2.0)
        for count in range(most, 0, -1):
            best = (criterion[:, :count].argmin(axis=1) == count - 1) & np.isfinite(criterion[:, count - 1])
            waiting, at_once = np.flatnonzero(best), max(_HELD // length, chains.WIDTH)
            for start in range(0, len(waiting), at_once):
                voxels = waiting[start : start + at_once]
                held, found = _posterior(design.model, fits, keys, voxels, count, length)
                criterion[voxels[held]] = np.inf
                for target, source in zip(out[:3], found[:3], strict=True):
                    target[:count, ..., places[voxels[held]]] = np.moveaxis(source[held], 0, -1)
                for target, source in zip(out[3:], found[3:], strict=True):
                    target[:, :count, ..., places[voxels[held]]] = np.moveaxis(
                        source[held, :n_samples], 0, -1
                    )
    return out
