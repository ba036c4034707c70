"""Datasets of known ODFs and peaks, made without a model."""

import numpy as np
import xarray as xr

from dtxr.kernels.fibers.harmonics import basis, degrees
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE, attrs_of, labels_of
from tests.support import oblique

#: Of both handednesses, and one whose file's axes are in another order.
AFFINES = [oblique(), oblique(flip=True), oblique()[:, [2, 0, 1, 3]] * [1, -1, 1, 1]]
WEIGHTS = np.array([0.6, 0.4])


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def lobes(fibers, weights=WEIGHTS, order=8):
    """(…, coefficients) from (…, fibres, 3): a smooth lobe along each."""
    degree = degrees(order)
    each = basis(fibers.reshape(-1, 3), order) * np.exp(-2 * degree * (degree + 1) / (order * (order + 1)))
    return (each.reshape(*fibers.shape[:-1], -1) * np.asarray(weights)[..., None]).sum(axis=-2)


def grid_of(affine, shape):
    """*shape* is along z, y, x."""
    grid = Grid.from_source((1, 1, 1), affine)
    return Grid.from_source([shape[SPACE.index(dim)] for dim in grid.source_dims], affine)


def fibers_of(fibers, affine=None, shape=None, weights=WEIGHTS, order=8):
    """All the variables, from (z, y, x, 2, 3) or from one voxel's fibres and a shape. A third peak is NaN."""
    fibers = np.broadcast_to(unit(np.asarray(fibers, float)), (*(shape or np.shape(fibers)[:3]), 2, 3))
    weights = np.broadcast_to(weights, fibers.shape[:-1])
    odf = lobes(fibers, weights, order)
    directions = np.concatenate([fibers, np.nan * fibers[..., :1, :]], axis=-2)
    shares = np.concatenate([weights, np.nan * weights[..., :1]], axis=-1)
    values = {
        "odf": (("coefficient",), odf),
        "gfa": ((), np.sqrt(1 - odf[..., 0] ** 2 / (odf**2).sum(axis=-1))),
        "peak_direction": (("peak", "axis"), directions),
        "peak_weight": (("peak",), shares),
        "peak_cone": (("peak",), 20 - 10 * shares),
        "posterior_direction": (("posterior_sample", "peak", "axis"), np.stack([directions, -directions], 3)),
        "posterior_weight": (("posterior_sample", "peak"), np.stack([shares, shares / 2], 3)),
    }
    variables = {
        name: xr.Variable((*SPACE, *dims), data.astype(np.float32), attrs_of(name)).transpose(..., *SPACE)
        for name, (dims, data) in values.items()
    }
    variables["odf"].attrs |= {"method": "csd", "stop_weight": 0.07, "response": [1.0, -0.5]}
    variables["peak_weight"].attrs |= {"derived_from": "dwi", "stop_weight": 0.05}
    grid = grid_of(oblique() if affine is None else affine, fibers.shape[:3])
    return xr.Dataset(
        variables, grid.coords() | labels_of("axis") | {"coefficient": np.arange(odf.shape[-1])}
    )


def last(array, *dims):
    """(z, y, x, *dims*)"""
    return array.transpose(*SPACE, *dims).values
