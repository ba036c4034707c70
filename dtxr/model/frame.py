"""The coordinate ``grid``, which holds what the coordinates x, y and z cannot say.

xarray compares coordinates by value and freely drops their attributes. So the value is a checksum of the
direction matrix, which makes xarray notice two tilts, and the encoding keeps a spare copy of the attributes.
"""

import zlib
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dtxr.model.errors import GridError

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

_SPARE = "dtxr_grid"
_OLD_STORES = "A store of dtxr 0.1 only seems to have another tilt: open it with dtxr.open_zarr()."


def _checksum(direction: ArrayLike) -> int:
    """0 for no tilt. Directions that differ by header rounding alone have the same."""
    tilt = np.rint(1000 * (np.ravel(direction) - np.eye(3).ravel())).astype("<i4")
    return zlib.crc32(tilt.tobytes()) + 1 if tilt.any() else 0


def frame_coordinate(attrs: dict[str, Any]) -> xr.Variable:
    attrs = {**attrs, "checksum": _checksum(attrs["direction"])}
    return xr.Variable((), attrs["checksum"], attrs, {_SPARE: dict(attrs)})


def _found(obj: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    if "grid" not in obj.coords:
        return {}
    coordinate = obj.coords["grid"].variable
    attrs = {**coordinate.encoding.get(_SPARE, {}), **coordinate.attrs}
    return attrs if {"direction", "spacing", "source_axes", "source_codes"} <= set(attrs) else {}


def _values(obj: xr.Dataset | xr.DataArray) -> set[int]:
    values = np.ravel(obj.coords["grid"].variable.compute(scheduler="synchronous").values)
    return {int(value) for value in values[values == values]}  # NaN where xarray has filled in


def _is_own(attrs: dict[str, Any], values: set[int]) -> bool:
    """Stores written before there was a checksum have the value 0, whatever the tilt."""
    return values == {attrs.get("checksum", 0)}


def frame_of(obj: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    """The attributes of the coordinate, provided that they describe all of the data."""
    if not (attrs := _found(obj)):
        raise GridError(
            "The voxels' positions are unknown: the coordinate grid is missing or has lost its attributes. "
            "xarray drops it when scans of different tilts are combined, which must be resampled first, as "
            "by .dti.resample(like=ds). " + _OLD_STORES
        )
    if not _is_own(attrs, _values(obj)):
        raise GridError(
            "Scans of different tilts were joined, so their voxels lie in different places, and only the "
            "first one's tilt was kept. Process each scan before you join them, or resample them "
            "to one grid. " + _OLD_STORES
        )
    return attrs


def check_one_tilt(obj: xr.Dataset | xr.DataArray, dim: str) -> None:
    """Refuse data whose tilt changes along a dimension that a kernel sees whole."""
    if "grid" in obj.coords and dim in obj.coords["grid"].dims and len(_values(obj)) > 1:
        raise GridError(
            f"Scans of different tilts were joined along {dim!r}, so their voxels lie in different places. "
            "Runs must be registered to one grid before they are joined."
        )


def with_whole_frame(obj: Labelled, fallback: xr.Variable | None = None) -> Labelled:
    """*obj* with the coordinate as `frame_coordinate` makes it; as it is, if that cannot be done.

    Where nothing but its value is left, or not even that, the attributes are those of *fallback*.
    """
    attrs, present = _found(obj), "grid" in obj.coords
    if attrs and _is_own(attrs, _values(obj)) and not obj.coords["grid"].dims:
        return obj.assign_coords(grid=frame_coordinate(attrs))
    if not attrs and fallback is not None and (not present or _values(obj) <= {0, int(fallback)}):
        return obj.assign_coords(grid=fallback)
    return obj
