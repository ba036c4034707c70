"""From streamlines to numbers."""

from collections.abc import Mapping
from functools import partial
from typing import Any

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
from dtxr.model.variables import SPACE, attrs_of, labels_of
from dtxr.ops.blocks import gather, unboxed, unpack
from dtxr.ops.labels import label_coords, whole_numbers
from dtxr.ops.tracts.edit import resampled
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.volumes import (
    Maps,
    Volume,
    as_float,
    check_meets,
    grid_for,
    located,
    named_maps,
    shared_volume,
)

MAX_REGIONS = 5_000


def lengths(lines: LazyStreamlines) -> da.Array:
    """Each streamline's length in mm, as a Dask array whose own length is unknown until it is computed."""
    parts = lines.then(_lengths).partitions()
    return parts.map_blocks(unboxed, chunks=((np.nan,) * len(parts),), meta=np.empty(0))


def _lengths(part: Streamlines) -> Array:
    return polylines.lengths(part.points, part.offsets)


def density(lines: LazyStreamlines, *, like: xr.Dataset | xr.DataArray | None = None) -> xr.DataArray:
    """A lazy map of how many streamlines pass through each voxel.

    Parameters
    ----------
    like
        Data whose grid to use. By default the grid that the streamlines were traced on.
    """
    grid = grid_for(lines, like, "density()")
    check_meets(lines, grid, "like")
    counts = unpack(lines.then(partial(density_of, grid=grid)).total(), ..., grid.shape, np.int32)
    return xr.DataArray(counts, grid.coords(), SPACE, "density", attrs_of("density"))


def density_of(part: Streamlines, grid: Grid) -> Array:
    return polylines.density(part.points, part.offsets, np.linalg.inv(grid.affine), grid.shape)


def profile(lines: LazyStreamlines, maps: Maps | None = None, *, n_points: int = 100) -> xr.Dataset:
    """Describe a bundle along its length, lazily.

    Every streamline is resampled to *n_points* and turned to run the same way as the others: towards
    right, anterior or superior, whichever the bundle covers most. Select the bundle first.

    Parameters
    ----------
    maps
        As for `sample`.
    n_points
        The number of places along the bundle.

    Returns
    -------
    xarray.Dataset
        By ``position`` (0 to 1): each map's mean under its own name, its standard deviation as
        ``<name>_std``, and the ``centroid``. For the whole bundle: ``count``, ``mean_length`` (mm),
        ``volume`` (mm³ of the voxels passed) and ``area`` (mm², the volume over the mean length).
    """
    count = checks.integer("n_points", n_points, 2, 10**4)
    named = named_maps(lines, maps, "profile")
    grid = lines.grid or grid_for(lines, next(iter(named.values()), None), "profile()")
    volumes = [shared_volume(array, "profile", as_float) for array in named.values()]
    pieces = lines.then(partial(_profile_piece, count=count, grid=grid), *volumes).total()
    result = gather(partial(_profile, names=list(named), voxel_volume=grid.voxel_volume), pieces)

    layout: dict[str, tuple[tuple[str, ...], Mapping[Any, Any]]] = {
        "centroid": (("position", "axis"), {"long_name": "mean position", "units": "mm"}),
        "count": ((), {"long_name": "number of streamlines"}),
        "mean_length": ((), {"long_name": "mean length", "units": "mm"}),
        "volume": ((), {"long_name": "volume", "units": "mm3"}),
        "area": ((), {"long_name": "mean cross-sectional area", "units": "mm2"}),
    }
    if taken := set(named) & {*layout, "position"}:
        raise ParameterError(f"profile() uses the name {taken.pop()!r} itself. Rename that map first.")
    for name, array in named.items():
        spread = {**array.attrs, "long_name": f"standard deviation of {array.attrs.get('long_name', name)}"}
        layout |= {name: (("position",), array.attrs), f"{name}_std": (("position",), spread)}
    variables = {
        name: (dims, unpack(result, name, (count, 3)[: len(dims)], int if name == "count" else float), attrs)
        for name, (dims, attrs) in layout.items()
    }
    position = xr.Variable("position", np.linspace(0, 1, count), {"long_name": "position along the bundle"})
    attrs = recorded(lines.attrs, "profile", maps=list(named), n_points=count)
    return xr.Dataset(variables, {"position": position, **labels_of("axis")}, attrs)


def _profile_piece(
    part: Streamlines, *volumes: Volume, count: int, grid: Grid
) -> list[tuple[Array, Array, Array]]:
    points = resampled(part, None, count).points
    table = np.column_stack([points, *(polylines.interpolate(points, v.to_index, v.values) for v in volumes)])
    return [
        (
            table.reshape(len(part), count, table.shape[1]),
            _lengths(part),
            np.flatnonzero(density_of(part, grid)),
        )
    ]


def _profile(
    pieces: list[tuple[Array, Array, Array]], names: list[str], voxel_volume: float
) -> dict[str, Any]:
    table, each, voxels = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    if len(table):
        flip = polylines.orient(table[..., :3])
        table[flip] = table[flip, ::-1]
    with np.errstate(invalid="ignore", divide="ignore"):
        known = np.isfinite(table).sum(axis=0)
        mean = np.nansum(table, axis=0, dtype=float) / known
        std = np.sqrt(np.nansum((table - mean.astype(np.float32)) ** 2, axis=0, dtype=float) / known)
        length, volume = each.sum() / len(each), len(np.unique(voxels)) * voxel_volume
        result = {
            "centroid": mean[:, :3],
            "count": len(each),
            "mean_length": length,
            "volume": volume,
            "area": volume / length,
        }
    for column, name in enumerate(names, 3):
        result |= {name: mean[:, column], f"{name}_std": std[:, column]}
    return result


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
            "connectome() needs one label a voxel, and labels has several volumes. For an atlas of "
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
        _lengths(part),
        *(polylines.mean_along(part.points, part.offsets, values) for values in sampled),
    ]
    upper = np.array(
        [[np.bincount(cells, w, n * n) for w in (np.isfinite(c), np.nan_to_num(c))] for c in columns], float
    ).reshape(-1, 2, n, n)
    return np.asarray(upper + np.triu(upper, 1).swapaxes(-1, -2))
