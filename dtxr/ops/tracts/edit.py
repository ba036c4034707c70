"""From streamlines to other streamlines."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias

import dask.array as da
import numpy as np

from dtxr.kernels import polylines
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import nonzero
from dtxr.model.errors import ParameterError, warn
from dtxr.model.groups import Groups
from dtxr.model.overlap import apart, box_around
from dtxr.model.regions import Box, MapLike, Sphere
from dtxr.model.streamlines import RESERVED, Streamlines
from dtxr.ops.boxes import gather
from dtxr.ops.solids import bounds
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.volumes import Maps, Volume, as_exact_float, as_float, located, named_maps, shared_volume

Regions: TypeAlias = MapLike | Sequence[MapLike] | None

#: Points are rounded to float32, so a line that was traced to exactly a limit may measure just past it.
_SLACK = 2e-5


def select(
    lines: LazyStreamlines,
    include: Regions = None,
    *,
    exclude: Regions = None,
    ends: Regions = None,
    min_length: float = 0,
    max_length: float | None = None,
) -> LazyStreamlines:
    """Keep the streamlines that meet all conditions.

    A region is a `Sphere`, a `Box`, or the non-zero voxels of a map on any grid, such as ``labels == 3``.
    It may also be the name of a region in the ``labels`` of the dataset that was tracked. Whole segments
    are tested, so a thin region is never stepped over.

    Parameters
    ----------
    include
        One or more regions, all of which a streamline must pass through.
    exclude
        One or more regions, none of which it may touch.
    ends
        One region, in which at least one end must lie; or two, with one end in each.
    min_length, max_length
        In mm.
    """
    groups = [
        shared_regions(lines, regions, name)
        for name, regions in (("include", include), ("exclude", exclude), ("ends", ends))
    ]
    if len(groups[2]) > 2:
        raise ParameterError(f"A streamline has two ends, but ends= names {len(groups[2])} regions.")
    shortest = checks.number("min_length", min_length)
    longest = math.inf if max_length is None else checks.number("max_length", max_length, shortest)
    step = partial(_select, counts=[len(group) for group in groups], shortest=shortest, longest=longest)
    selected = lines.then(step, *groups[0], *groups[1], *groups[2])
    return selected.noting(
        "select", include=include, exclude=exclude, ends=ends, min_length=min_length, max_length=max_length
    )


def shared_regions(lines: LazyStreamlines, regions: Any, name: str) -> list[da.Array]:
    listed = [] if regions is None else regions if isinstance(regions, list | tuple) else [regions]
    if any(isinstance(region, numbers.Real | list | tuple) for region in listed):
        raise ParameterError(f"{name} takes regions, not points. Use dtxr.Sphere(center, radius).")
    for solid in (region for region in listed if isinstance(region, Sphere | Box)):
        if lines.grid is not None and apart(box_around(np.array(bounds(solid))), lines.grid):
            warn(f"{name}: {solid} lies outside the scan. Its numbers are world millimetres, not indices.")
    return [
        gather(partial(replace, region), name="solid")
        if isinstance(region, Sphere | Box)
        else shared_volume(nonzero(located(lines, region, name)), name)
        for region in listed
    ]


def touches(points: Array, offsets: Array, region: Any) -> Array:
    if isinstance(region, Volume):
        return polylines.touches(points, offsets, region.to_index, region.values)
    solid: Any = (
        (region.center, region.center, region.radius)
        if isinstance(region, Sphere)
        else (region.lower, region.upper)
    )
    return polylines.touches_solid(points, offsets, *solid)


def _select(
    part: Streamlines, *regions: Any, counts: list[int], shortest: float, longest: float
) -> Streamlines:
    passing, ends = regions[: counts[0] + counts[1]], regions[counts[0] + counts[1] :]
    if shortest > 0 or longest < math.inf:
        lengths = polylines.lengths(part.points, part.offsets)
        part = part.take((lengths >= shortest * (1 - _SLACK)) & (lengths <= longest * (1 + _SLACK)))
    if ends:
        part = part.without_empty()
        tips = part.ends.reshape(-1, 3)
        hits = [touches(tips, np.arange(len(tips) + 1), region).reshape(-1, 2) for region in ends]
        part = part.take((hits[0] if len(hits) == 1 else hits[0] & hits[1][:, ::-1]).any(axis=1))
    for n, region in enumerate(passing):
        part = part.take(touches(part.points, part.offsets, region) == (n < counts[0]))
    return part


def one_group(lines: LazyStreamlines, groups: Groups, name: str, source: str) -> LazyStreamlines:
    """The streamlines in one of their *groups*, and the groups that any of those are in."""
    if not groups.names:
        raise ParameterError(f"{source} has no groups, so none named {name!r}. Leave group= out.")
    if name not in groups.names:
        raise ParameterError(
            f"{source} has no group {name!r}. Pass one of: {checks.listed(groups.names, 200)}."
        )
    shared = np.unique(groups.which[np.isin(groups.lines, groups.members()[name])])
    return lines.then(partial(_one_group, name=name, names={name, *(groups.names[n] for n in shared)}))


def _one_group(part: Streamlines, name: str, names: set[str]) -> Streamlines:
    keep = np.zeros(len(part), bool)
    keep[part.groups.members()[name]] = True
    return replace(part, groups=part.groups.only(names)).take(keep)


def sample(
    lines: LazyStreamlines,
    maps: Maps,
    *,
    name: str | None = None,
    interpolation: Literal["trilinear", "nearest"] = "trilinear",
) -> LazyStreamlines:
    """Attach the values of maps to the points. They are in `to_dataset`, and are saved with the streamlines.

    Parameters
    ----------
    maps
        A map on any grid, the name of one in the dataset that was tracked, or a list of those; or a
        dataset for all its scalar maps. Points outside get NaN.
    name
        What to call a single map's values. By default the map's own name.
    interpolation
        Use ``"nearest"`` for labels, which then keep all their digits. Trilinear
        interpolation passes over NaN voxels.
    """
    checks.choice("interpolation", interpolation, ["trilinear", "nearest"])
    named = named_maps(lines, maps, "sample", name)
    if taken := set(named) & set(RESERVED):
        raise ParameterError(f"Streamlines use the name {taken.pop()!r} themselves. Pass another with name=.")
    nearest = interpolation == "nearest"
    volumes = [shared_volume(a, "sample", as_exact_float if nearest else as_float) for a in named.values()]
    sampled = lines.then(partial(_sample, names=list(named), nearest=nearest), *volumes)
    return sampled.noting("sample", maps=list(named), interpolation=interpolation)


def _sample(part: Streamlines, *volumes: Volume, names: list[str], nearest: bool) -> Streamlines:
    take = partial(polylines.look_up, outside=np.nan) if nearest else polylines.interpolate
    values = {
        name: take(part.points, volume.to_index, volume.values)
        for name, volume in zip(names, volumes, strict=True)
    }
    return replace(part, point_data={**part.point_data, **values})


def resample(
    lines: LazyStreamlines, step: float | None = None, *, n_points: int | None = None
) -> LazyStreamlines:
    """Space each streamline's points equally, keeping its ends. Data on the old points are dropped.

    A streamline without points stays so.

    Parameters
    ----------
    step
        The spacing in mm; each line gets the nearest spacing that divides its length.
    n_points
        Instead: the same number of points on every line.
    """
    if (step is None) == (n_points is None):
        raise ParameterError("resample() needs either step (in mm) or n_points.")
    spacing = None if step is None else checks.positive("step", step)
    count = None if n_points is None else checks.integer("n_points", n_points, 2, 10**6)
    return lines.then(partial(resampled, step=spacing, count=count)).noting(
        "resample", step=step, n_points=n_points
    )


def resampled(part: Streamlines, step: float | None, count: int | None) -> Streamlines:
    wanted = (
        np.full(len(part), count)
        if step is None
        else np.rint(polylines.lengths(part.points, part.offsets) / step).clip(1) + 1
    )
    wanted[part.n_points == 0] = 0  # the kernel would read a neighbour's points
    if wanted.sum() > 2**31 - 1:
        raise ParameterError(
            f"That makes {wanted.sum():.3g} points in one batch. Use a longer step or fewer points."
        )
    counts = wanted.astype(np.int32)
    return replace(
        part, points=polylines.resample(part.points, part.offsets, counts), n_points=counts, point_data={}
    )
