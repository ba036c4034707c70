"""Which way the profiles of several scans run."""

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array

ADVICE = "Fix the direction with profile(start=…), as in start='inferior'."


def opposed(centroid: xr.DataArray, dim: str) -> Array:
    """Which of the bundles along *dim* run against most others. Where their heads lie does not matter."""
    paths = centroid.transpose(dim, "position", "axis").values
    odd = np.nan_to_num(paths - paths[:, ::-1]).reshape(len(paths), -1)  # changes sign on reversal
    odd /= np.linalg.norm(odd, axis=1, keepdims=True).clip(1e-30)
    against = odd @ np.linalg.svd(odd, full_matrices=False)[2][0]
    votes = np.sign(against[np.abs(against) > 1e-6])
    return np.asarray(against * (votes.sum() or votes[:1].sum()) < -1e-6)


def turned(profile: xr.Dataset) -> xr.Dataset:
    """The profile from its other end."""
    return profile.isel(position=slice(None, None, -1)).assign_coords(position=profile["position"].variable)
