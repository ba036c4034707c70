"""A bundle along its length."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine

from dtxr.kernels import polylines
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import nonzero
from dtxr.model.errors import ParameterError, warn
from dtxr.model.grid import Grid
from dtxr.model.history import recorded, steps_of
from dtxr.model.regions import Box, MapLike, Sphere
from dtxr.model.streamlines import Streamlines
from dtxr.model.variables import VARIABLES, attrs_of, labels_of
from dtxr.ops.boxes import gather, unpack
from dtxr.ops.labels import named_regions
from dtxr.ops.solids import are_solids, bounds
from dtxr.ops.tracts.edit import resampled
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.summarise import density_of, lengths_of
from dtxr.ops.tracts.volumes import (
    Maps,
    Volume,
    as_float,
    grid_for,
    located,
    named_maps,
    shared_volume,
)

#: The world direction of each side of the head.
SIDES = {
    "left": (-1, 0, 0),
    "right": (1, 0, 0),
    "posterior": (0, -1, 0),
    "anterior": (0, 1, 0),
    "inferior": (0, 0, -1),
    "superior": (0, 0, 1),
}
#: One end must lead by this share of the distance between the ends. Less would turn with the head's pose.
_CLEAR = 0.2


def profile(
    lines: LazyStreamlines,
    maps: Maps | None = None,
    *,
    n_points: int = 100,
    start: MapLike | Sequence[float] | None = None,
) -> xr.Dataset:
    """Describe a bundle along its length, lazily.

    Every streamline is resampled to *n_points* and turned to run the same way as the others. Select the
    bundle first.

    Parameters
    ----------
    maps
        As for `sample`. After `warp` or `open_tracts`, a name stands for the values that were sampled.
    n_points
        The number of places along the bundle.
    start
        Which end is position 0: the one towards ``"left"``, ``"right"``, ``"anterior"``, ``"posterior"``,
        ``"inferior"`` or ``"superior"``; or the one nearer to a world point or a region. By default the
        profile runs towards right, anterior or superior, whichever the bundle covers most, and for a
        slanting bundle that may differ between people. After `clip`, it runs from that call's *start*.

    Returns
    -------
    xarray.Dataset
        By ``position`` (0 to 1): each map's mean under its own name, its standard deviation as
        ``<name>_std``, and the ``centroid``. For the whole bundle: ``count``, ``mean_length`` (mm),
        ``volume`` (mm³ of the voxels passed) and ``area`` (mm², the volume over the mean length).
    """
    count = checks.integer("n_points", n_points, 2, 10**4)
    sampled, maps = _sampled_among(lines, maps)
    named = named_maps(lines, maps, "profile")
    if twice := set(sampled) & set(named):
        raise ParameterError(f"profile() was given two maps called {twice.pop()!r}. Rename one.")
    grid = lines.grid or grid_for(lines, next(iter(named.values()), None), "profile()")
    volumes = [shared_volume(array, "profile", as_float) for array in named.values()]
    pieces = lines.then(partial(_profile_piece, count=count, grid=grid, sampled=sampled), *volumes).total()
    described = {name: array.attrs for name, array in named.items()}
    described |= {name: attrs_of(name) if name in VARIABLES else {} for name in sampled}
    directed = start is None and "clip" in _steps(lines)
    summarise = partial(_profile, names=list(described), voxel_volume=grid.voxel_volume, directed=directed)
    result = gather(summarise, pieces, _start(lines, start))

    layout: dict[str, tuple[tuple[str, ...], Mapping[Any, Any]]] = {
        "centroid": (("position", "axis"), {"long_name": "mean position", "units": "mm"}),
        "count": ((), {"long_name": "number of streamlines"}),
        "mean_length": ((), {"long_name": "mean length", "units": "mm"}),
        "volume": ((), {"long_name": "volume", "units": "mm3"}),
        "area": ((), {"long_name": "mean cross-sectional area", "units": "mm2"}),
    }
    if taken := set(described) & {*layout, "position"}:
        raise ParameterError(f"profile() uses the name {taken.pop()!r} itself. Rename that map first.")
    for name, own in described.items():
        spread = {**own, "long_name": f"standard deviation of {own.get('long_name', name)}"}
        layout |= {name: (("position",), own), f"{name}_std": (("position",), spread)}
    variables = {
        name: (dims, unpack(result, name, (count, 3)[: len(dims)], int if name == "count" else float), attrs)
        for name, (dims, attrs) in layout.items()
    }
    position = xr.Variable("position", np.linspace(0, 1, count), {"long_name": "position along the bundle"})
    if start is not None or directed:
        position.attrs["start"] = start if isinstance(start, str) and start in SIDES else "a point or region"
    attrs = recorded(
        lines.attrs,
        "profile",
        maps=list(described),
        n_points=count,
        **({} if start is None else {"start": start}),
    )
    return xr.Dataset(variables, {"position": position, **labels_of("axis")}, attrs)


def _steps(lines: LazyStreamlines) -> set[str]:
    return {step.name for step in steps_of(str(lines.attrs.get("history", "")))}


def _sampled_among(lines: LazyStreamlines, maps: Any) -> tuple[list[str], Any]:
    """The names that can only be those of values at the points, and the other maps."""
    if lines.maps is not None or _steps(lines).isdisjoint({"sample", "open_tracts"}):
        return [], maps
    given = list(maps) if isinstance(maps, list | tuple) else [maps]
    names = [item for item in given if isinstance(item, str)]
    return names, [item for item in given if not isinstance(item, str)] if names else maps


def _along(part: Streamlines, name: str, count: int) -> Array:
    """The values at the points, at *count* even steps along each line."""
    if name not in part.point_data or part.point_data[name].size != len(part.points):
        held = [key for key, values in part.point_data.items() if values.size == len(part.points)]
        advice = checks.suggestion(name, held) if held else "Pass the map itself, or sample() it first."
        raise ParameterError(f"The streamlines have no values called {name!r} at their points. {advice}")
    if not len(part):
        return np.empty(0, np.float32)
    steps = np.linalg.norm(np.diff(part.points.astype(float), axis=0), axis=1)
    steps[part.offsets[1:-1] - 1] = 1  # from one line to the next
    travelled = np.concatenate([[0], steps.cumsum()])
    wanted = np.linspace(travelled[part.offsets[:-1]], travelled[part.offsets[1:] - 1], count, axis=1)
    return np.interp(wanted.ravel(), travelled, part.point_data[name].ravel()).astype(np.float32)


def _start(lines: LazyStreamlines, start: Any) -> Any:
    """Boxed: the name of a side, or world points."""
    if start is None or (isinstance(start, str) and start.lower() in SIDES):
        return start and gather(partial(str.lower, start), name="side")
    if isinstance(start, str) and (lines.maps is None or start not in lines.maps):
        checks.choice("start", start, [*SIDES, *named_regions(lines.maps)])
    if isinstance(start, Sphere | Box):
        start = np.mean(bounds(start), axis=0)
    if isinstance(start, list | tuple | np.ndarray) and not are_solids(start) and np.ndim(start) == 1:
        return gather(partial(np.array, [checks.point("start", start)]), name="point")
    return gather(_points_of, shared_volume(nonzero(located(lines, start, "start")), "start"))


def _points_of(region: Volume) -> Array:
    if not region.values.any():
        raise ParameterError("start is an empty region. Pass one near the bundle's first end.")
    return np.asarray(apply_affine(np.linalg.inv(region.to_index), np.argwhere(region.values)[:, ::-1]))


def _starts_at_the_far_end(ends: Array, start: Any) -> bool:
    span = ends[1] - ends[0]
    if isinstance(start, str):
        lead = span @ SIDES[start]
    else:
        lead = np.subtract(*(np.linalg.norm(start - end, axis=1).min() for end in ends))
    if abs(lead) < _CLEAR * np.linalg.norm(span):
        best = max(SIDES, key=lambda side: -span @ SIDES[side])
        raise ParameterError(
            f"start= does not tell the bundle's ends apart: one leads by only {abs(lead):.2g} of the "
            f"{np.linalg.norm(span):.3g} mm between them. Pass start={best!r}, or a point near one end."
        )
    return bool(lead > 0)


def _profile_piece(
    part: Streamlines, *volumes: Volume, count: int, grid: Grid, sampled: list[str]
) -> list[tuple[Array, Array, Array]]:
    part = part.without_empty()
    points = resampled(part, None, count).points
    of_maps = (polylines.interpolate(points, volume.to_index, volume.values) for volume in volumes)
    table = np.column_stack([points, *of_maps, *(_along(part, name, count) for name in sampled)])
    return [
        (
            table.reshape(len(part), count, table.shape[1]),
            lengths_of(part),
            np.flatnonzero(density_of(part, grid)),
        )
    ]


def _profile(
    pieces: list[tuple[Array, Array, Array]],
    start: Any,
    names: list[str],
    voxel_volume: float,
    directed: bool,
) -> dict[str, Any]:
    table, each, voxels = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    if not len(table):
        warn("profile() got no streamline, so its values are NaN. Use more seeds, or wider regions.")
    elif not directed:
        flip = polylines.orient(table[..., :3])
        table[flip] = table[flip, ::-1]
        if start is not None and _starts_at_the_far_end(table[:, [0, -1], :3].mean(axis=0), start):
            table = table[:, ::-1]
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
