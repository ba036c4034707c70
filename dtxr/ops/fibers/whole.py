"""ODFs that come from elsewhere than a model: from a file, a selection or another grid."""

import numpy as np
import xarray as xr

from dtxr.kernels.fibers.harmonics import order_of
from dtxr.kernels.jit import Array
from dtxr.ops.blocks import apply


def is_whole_odf(array: xr.DataArray) -> bool:
    """Whether it has all the coefficients up to some order, by their numbers."""
    labels = array.indexes.get("coefficient", ())
    return order_of(len(labels)) is not None and set(labels) == set(range(len(labels)))


def gfa_of(odf: xr.DataArray | xr.Variable) -> xr.Variable:
    """The coefficients must be in order."""
    return apply(generalized_anisotropy, {"odf": odf}, ["gfa"])["gfa"]


def generalized_anisotropy(odf: Array) -> Array:
    """The standard deviation over the sphere by the root mean square (Tuch 2004)."""
    varying = np.einsum("c...,c...->...", odf[1:], odf[1:], dtype=float)
    return np.asarray(np.sqrt(varying / (varying + odf[0].astype(float) ** 2).clip(1e-300)))
