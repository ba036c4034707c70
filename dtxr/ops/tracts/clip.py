"""The part of a bundle between two regions."""

from dataclasses import replace
from typing import Any

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model.errors import ParameterError
from dtxr.model.regions import MapLike
from dtxr.model.streamlines import Streamlines
from dtxr.ops.tracts.edit import shared_regions, touches
from dtxr.ops.tracts.lazy import LazyStreamlines


def clip(lines: LazyStreamlines, start: MapLike, end: MapLike) -> LazyStreamlines:
    """Keep the streamlines that join two regions, and of each only the part between them.

    Each part runs from where it leaves *start* to where it enters *end*, to within one step. A `profile`
    keeps that direction, and so covers the same anatomy in every person. Of a streamline that joins the
    regions more than once, the part with the fewest points is kept. Values that were sampled at the points
    stay; lengths and the reasons for stopping are dropped.

    Parameters
    ----------
    start, end
        One region each, as for `select`.
    """
    regions = [shared_regions(lines, region, name) for name, region in (("start", start), ("end", end))]
    if any(len(own) != 1 for own in regions):
        raise ParameterError("clip() takes one region as start and one as end. Pass any others to select().")
    return lines.then(_clipped, *regions[0], *regions[1]).noting("clip", start=start, end=end)


def _clipped(part: Streamlines, start: Any, end: Any) -> Streamlines:
    for region in (start, end):
        part = part.take(touches(part.points, part.offsets, region))
    line, first, last = _parts_between(part, start, end)
    counts = np.abs(last - first) + 1
    along = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    points = np.repeat(first, counts) + along * np.repeat(np.sign(last - first), counts)
    kept = part.take(np.isin(np.arange(len(part)), line))
    return replace(
        kept,
        points=part.points[points],
        n_points=counts.astype(np.int32),
        point_data={name: values[points] for name, values in part.point_data.items()},
        line_data={name: values for name, values in kept.line_data.items() if not _is_stale(name)},
    )


def _parts_between(part: Streamlines, start: Any, end: Any) -> tuple[Array, Array, Array]:
    """For each line that has one: its number, and the indices of the points at *start* and at *end*."""
    owner = np.repeat(np.arange(len(part)), part.n_points)
    heads = np.flatnonzero(owner[:-1] == owner[1:])  # the first point of each segment
    segments = part.points[np.column_stack([heads, heads + 1]).ravel()]
    in_start, in_end = (touches(segments, 2 * np.arange(len(heads) + 1), own) for own in (start, end))
    hits, is_start = heads[in_start != in_end], in_start[in_start != in_end]
    changes = np.flatnonzero((owner[hits[:-1]] == owner[hits[1:]]) & (is_start[:-1] != is_start[1:]))
    changes = changes[np.argsort(hits[changes + 1] - hits[changes], kind="stable")]
    line, shortest = np.unique(owner[hits[changes]], return_index=True)
    changes = changes[shortest]
    low, high, forwards = hits[changes], hits[changes + 1] + 1, is_start[changes]
    return line, np.where(forwards, low, high), np.where(forwards, high, low)


def _is_stale(name: str) -> bool:
    return "length" in name.lower() or name in ("stop_first", "stop_last")
