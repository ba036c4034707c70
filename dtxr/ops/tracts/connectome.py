"""Streamlines between regions."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from dtxr.kernels import polylines
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import ParameterError
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.regions import MapLike, NamesLike
from dtxr.model.streamlines import Streamlines
from dtxr.ops.boxes import unpack
from dtxr.ops.labels import label_coords, whole_numbers
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.summarise import lengths_of
from dtxr.ops.tracts.volumes import (
    Maps,
    Volume,
    as_float,
    located,
    named_maps,
    shared_volume,
)

MAX_REGIONS = 5_000


def connectome(
    lines: LazyStreamlines,
    labels: MapLike,
    maps: Maps | None = None,
    *,
    names: NamesLike | None = None,
    radius: float = 0,
) -> xr.Dataset:
    """Count the streamlines between regions, lazily. Each belongs to the regions that its two ends lie in.

    Parameters
    ----------
    labels
        A map of whole numbers on any grid, with 0 for no region; or a list of spheres and boxes.
    maps
        As for `sample`. They are averaged along each streamline, and then over each connection.
    names
        As for `region_stats`: unless it is a mapping, the label image is read now.
    radius
        First grow the regions into unlabelled voxels up to this many mm away, since streamlines tend to
        stop short of the cortex.

    Returns
    -------
    xarray.Dataset
        Symmetric matrices by ``source`` and ``target``: ``count``, ``mean_length``, and ``mean_<map>``.
    """
    regions, named = located(lines, labels, "labels"), named_maps(lines, maps, "connectome")
    if "volume" in regions.dims:
        raise ParameterError(
            "connectome() needs one label per voxel, and labels has several volumes. For an atlas of "
            "probabilities, pass the likeliest: "
            "(atlas.argmax('volume') + 1).where(atlas.max('volume') > 0, 0)."
        )
    coords = label_coords(regions, names, "source", "source_name")
    coords |= {
        key.replace("source", "target"): xr.Variable("target", value.values) for key, value in coords.items()
    }
    values = coords["source"].values
    if len(values) > MAX_REGIONS:
        raise ParameterError(
            f"labels has {len(values):,} regions; the limit is {MAX_REGIONS:,}. Is it a label image?"
        )
    number = partial(
        _numbered,
        values=values,
        radius=checks.number("radius", radius),
        spacing=Grid.of(regions).spacing[::-1],
    )
    volumes = [
        shared_volume(regions, "connectome", number),
        *(shared_volume(a, "connectome", as_float) for a in named.values()),
    ]
    n = len(values)
    sums = unpack(lines.then(partial(_tally, n=n), *volumes).total(), ..., (1 + len(named), 2, n, n), float)

    dims = ("source", "target")
    variables = {"count": (dims, sums[0, 0].astype(np.int64), {"long_name": "number of streamlines"})}
    described = {
        "length": {"long_name": "length", "units": "mm"},
        **{name: array.attrs for name, array in named.items()},
    }
    for (name, attrs), (weight, total) in zip(described.items(), sums, strict=True):
        own = {**attrs, "long_name": f"mean {attrs.get('long_name', name)}"}
        variables[f"mean_{name}"] = (dims, total / da.where(weight > 0, weight, np.nan), own)
    return xr.Dataset(
        variables, coords, recorded(lines.attrs, "connectome", labels=labels, maps=list(named), radius=radius)
    )


def _numbered(labels: Array, values: Array, radius: float, spacing: Array) -> Array:
    """Each voxel's place in *values*, or −1."""
    labels = whole_numbers(labels)
    if radius and labels.any():
        distance, nearest = ndimage.distance_transform_edt(labels == 0, spacing, return_indices=True)
        labels = np.where(distance <= radius * (1 + 1e-6), labels[tuple(nearest)], 0)
    return np.where(np.isin(labels, values), np.searchsorted(values, labels), -1).astype(np.int32)


def _tally(part: Streamlines, regions: Volume, *volumes: Volume, n: int) -> Array:
    """For the length and each map: how many streamlines have a value, and the sum of the values."""
    ends = polylines.look_up(part.ends.reshape(-1, 3), regions.to_index, regions.values, -1).reshape(-1, 2)
    linked = (ends >= 0).all(axis=1)
    part, cells = part.take(linked), ends[linked].min(axis=1).astype(np.int64) * n + ends[linked].max(axis=1)
    sampled = (polylines.interpolate(part.points, volume.to_index, volume.values) for volume in volumes)
    columns = [
        lengths_of(part),
        *(polylines.mean_along(part.points, part.offsets, values) for values in sampled),
    ]
    upper = np.array(
        [[np.bincount(cells, w, n * n) for w in (np.isfinite(c), np.nan_to_num(c))] for c in columns], float
    ).reshape(-1, 2, n, n)
    return np.asarray(upper + np.triu(upper, 1).swapaxes(-1, -2))
