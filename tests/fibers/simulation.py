"""Voxels of known fibres, made with nothing of dtxr's but its directions and `from_arrays`."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

import dtxr
from tests.support import angle, oblique


def table(b=3000, count=90, baselines=6):
    return np.r_[np.zeros(baselines), np.full(count, b)], np.vstack(
        [np.zeros((baselines, 3)), dtxr.directions(count)]
    )


def lattice(radius, half=False, step=400.0):
    """The table of a turned lattice in q-space, whose innermost nodes have the b-value *step*."""
    nodes = np.indices((2 * radius + 1,) * 3).reshape(3, -1).T - radius
    nodes = nodes[len(nodes) // 2 if half else 0 :]
    nodes = nodes[(nodes**2).sum(axis=1) <= radius**2]
    squares = (nodes**2).sum(axis=1)
    turned = Rotation.from_euler("xyz", (20, -35, 50), degrees=True).apply(
        nodes / np.sqrt(squares.clip(1))[:, None]
    )
    return step * squares, turned


def crossings(degrees, shape=(4, 5, 10), seed=0):
    """(z, y, x, fibre, 3): fibres at these angles from the first, in one plane that each voxel turns."""
    turn = np.radians([0, *np.atleast_1d(degrees)])
    flat = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
    frames = Rotation.random(int(np.prod(shape)), np.random.default_rng(seed)).as_matrix()
    return np.einsum("nij,fj->nfi", frames, flat).reshape(*shape, -1, 3)


def signal_of(fibers, bvals, bvecs, weights=None, along=1.7e-3, across=0.3e-3):
    """(…, volume), with S0 = 1. By default the fibres have equal shares."""
    weights = np.full(fibers.shape[-2], 1 / fibers.shape[-2]) if weights is None else np.asarray(weights)
    each = np.exp(-bvals * (across + (along - across) * (fibers @ bvecs.T) ** 2))
    return (weights[..., None] * each).sum(axis=-2)


def as_scan(signal, bvals, bvecs, snr=None, affine=None, seed=0):
    """A scan in memory from (z, y, x, volume), with Rician noise, on an oblique grid and all in its mask."""
    if snr:
        noise = np.random.default_rng(seed + 1000).normal(0, 1 / snr, (2, *signal.shape))
        signal = np.hypot(signal + noise[0], noise[1])
    dwi = 1000 * signal.transpose(2, 1, 0, 3).astype(np.float32)
    affine = oblique() if affine is None else affine
    return dtxr.from_arrays(dwi, affine, bvals, bvecs, mask=np.ones(dwi.shape[:3], bool)).compute()


def scan_of(fibers, b=3000, count=90, snr=40, weights=None, affine=None, seed=0):
    bvals, bvecs = table(b, count)
    return as_scan(signal_of(fibers, bvals, bvecs, weights), bvals, bvecs, snr, affine, seed)


def directions_of(ds):
    """(z, y, x, peak, 3)"""
    return ds.peak_direction.transpose("z", "y", "x", "peak", "axis").values.astype(float)


def count_of(ds):
    return ds.peak_weight.notnull().sum("peak").transpose("z", "y", "x").values


def errors(ds, fibers):
    """(z, y, x, fibre): degrees from each true fibre to its own one of the strongest peaks; 90 if none."""
    n = fibers.shape[-2]
    apart = np.nan_to_num(angle(fibers[..., :, None, :], directions_of(ds)[..., None, :n, :]), nan=90)
    pairings = np.stack([apart[..., range(n), order] for order in itertools.permutations(range(n))])
    return np.take_along_axis(pairings, pairings.sum(-1, keepdims=True).argmin(0)[None], 0)[0]
