"""The sizes and shapes of ODF and peak glyphs, for matplotlib and plotly alike."""

from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from dtxr.kernels.fibers.harmonics import basis, generalized_anisotropy, half_sphere, order_of
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError
from dtxr.ops.fibers.methods import METHODS
from dtxr.ops.fibers.variables import with_ordered_odf
from dtxr.ops.inputs import masked
from dtxr.plot.sections import with_maps

Normalization: TypeAlias = Literal["amplitude", "min_max"] | None

#: The percentile of the voxels that gets a glyph of full size. Larger ones shrink to it, so that crossings,
#: whose lobes are half as long as a single fibre's, can still be read.
_FULL = 67
#: An ODF whose least value is this share of its greatest is hard to tell from a sphere.
_ROUND = 0.02
_PEAKS = ("peak_direction", "peak_weight")


def odfs_only(ds: xr.Dataset, step: str, **maps: Any) -> xr.Dataset:
    ds = with_ordered_odf(ds, step)[0]
    return with_maps(ds, **maps).assign(odf=masked(ds, "odf", step))


def peaks_only(ds: xr.Dataset, step: str, **maps: Any) -> xr.Dataset:
    """A single peak may have been selected, and without weights all are equally long."""
    if "peak_direction" in ds and "peak" not in ds.dims:
        ds = ds.assign({name: ds[name].expand_dims("peak") for name in ds.data_vars if name in _PEAKS})
    directions = masked(ds, "peak_direction", step)
    weights = masked(ds, "peak_weight", step) if "peak_weight" in ds else 0 * directions.isel(axis=0) + 1
    return with_maps(ds, **maps).assign(peak_direction=directions, peak_weight=weights)


def _some(found: Any, what: str) -> Array:
    if not found.any():
        raise DatasetError(f"There is no {what} here to draw. Choose a slice or region inside the mask.")
    return np.asarray(found)


def with_odf(odfs: Array) -> Array:
    """Where a field (…, coefficients) has an ODF."""
    return _some(np.isfinite(odfs).all(axis=-1) & odfs.any(axis=-1), "ODF")


def _shares(sizes: Array) -> Array:
    """From 0 to 1."""
    full = np.percentile(sizes[sizes > 0], _FULL) if (sizes > 0).any() else 1
    return np.asarray((sizes / full).clip(0, 1))


def sticks(directions: Array, weights: Array) -> tuple[Array, Array]:
    """Where a field (…, peaks) has one; and each peak's length, from 0 for none to 1."""
    weights = np.where(np.isfinite(directions).all(axis=-1) & np.isfinite(weights), weights, 0).clip(0)
    strongest = weights.max(axis=-1, keepdims=True)
    lengths = weights / np.where(strongest > 0, strongest, 1) * _shares(strongest)
    return _some(strongest[..., 0] > 0, "peak"), lengths


def scaled(odfs: Array, normalization: Normalization, method: Any) -> tuple[Array, Array, str]:
    """ODFs (n, coefficients) whose values are the glyphs' radii, up to 1; their sizes; and a note.

    The *method* that made them decides the default *normalization*. If it is unknown, their roundness does.
    """
    odfs = odfs.astype(float)
    samples = basis(half_sphere(400), order_of(odfs.shape[1]) or 0).T
    values = (part @ samples for part in np.array_split(odfs, 1 + len(odfs) // 4096))
    low, high = np.concatenate([(part.min(axis=1), part.max(axis=1)) for part in values], axis=1)
    if normalization is None:
        is_sharp = any(row.sharp and name in str(method) for name, row in METHODS.items())
        is_round = np.median(low - _ROUND * high) > 0 if method is None else not is_sharp
        normalization = "min_max" if is_round else "amplitude"
    if checks.choice("normalization", normalization, ["amplitude", "min_max"]) == "amplitude":
        sizes, note = _shares(high), ""
    else:  # as in Tuch (2004), the anisotropy keeps noise in fluid small
        sizes, high, note = _shares(generalized_anisotropy(odfs.T)), high - low, "scaled min–max"
        odfs[:, 0] -= low * np.sqrt(4 * np.pi)
    return odfs * (sizes / np.where(high > 0, high, 1))[:, None], sizes, note


def line_colors(directions: Array) -> Array:
    """From 0 to 255, and lightened: a thin line of pure blue is lost on dark grey."""
    return np.asarray((255 * (0.15 + np.abs(directions)).clip(0, 1)).astype(np.uint8))
