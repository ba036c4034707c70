"""Maps as the partitions of a tractogram share them."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model.errors import DatasetError, GridError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.overlap import box_around, check_overlap
from dtxr.model.regions import MapLike
from dtxr.model.variables import VARIABLES, scalar_maps
from dtxr.ops.arguments import map_on
from dtxr.ops.boxes import gather
from dtxr.ops.inputs import single_volume
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.within import within_mask

Maps: TypeAlias = MapLike | Sequence[MapLike] | xr.Dataset


class Volume(NamedTuple):
    values: Array  # (z, y, x)
    to_index: Array  # 4×4, from world points


def grid_for(lines: LazyStreamlines, like: Any, name: str) -> Grid:
    """The grid of *like* if it has one, so that a map may be on any grid; otherwise the streamlines' own."""
    if isinstance(like, xr.Dataset | xr.DataArray) and "grid" in like.coords:
        return Grid.of(like)
    if lines.grid is None:
        raise GridError(
            f"{name} needs a grid, and these streamlines have none. "
            "Open them with open_tracts(path, like=ds)."
        )
    return lines.grid


def located(lines: LazyStreamlines, value: Any, name: str) -> xr.DataArray:
    grid = grid_for(lines, value, name)
    if isinstance(value, str) and lines.maps is None and value in VARIABLES:
        raise ParameterError(
            f"{name}={value!r} names a variable, but warped or opened streamlines have no dataset. Pass a "
            "DataArray or an image file; or, for a profile, sample() the map before you warp or save them."
        )
    array = map_on(grid, value, name, lines.maps if isinstance(value, str) else None)
    check_meets(lines, grid, name if array.name in (None, name) else f"{name} ({array.name})")
    return array


def check_meets(lines: LazyStreamlines, grid: Grid, name: str) -> None:
    """Refuse a grid that lies somewhere else than the streamlines."""
    if lines.grid is not None:
        check_overlap(grid, lines.grid, name, "the streamlines")
    elif len(corners := lines.corners):  # a bundle fills less than its scan, and an image may lie beside it
        near = box_around(corners, np.ptp(corners, axis=0).max() / 2)
        check_overlap(grid, box_around(corners), name, "the streamlines", near)


def shared_volume(array: xr.DataArray, name: str, convert: Any = np.asarray) -> da.Array:
    """The boxed `Volume` of a located map."""
    to_index = np.linalg.inv(Grid.of(array).affine)
    return gather(
        partial(_volume, to_index=to_index, convert=convert), single_volume(array, name), name="volume"
    )


def _volume(values: Array, to_index: Array, convert: Any) -> Volume:
    return Volume(convert(values), to_index)


def as_float(values: Array) -> Array:
    return np.require(values, np.float32, ["C", "W"])


def as_exact_float(values: Array) -> Array:
    """In a type that has NaN for the points outside, and loses no digit."""
    if values.dtype.kind in "iu" and (most := max(int(values.max()), -int(values.min()))) > 2**53:
        raise ParameterError(
            f"The map holds {most}, and sampled values keep only 15 digits. Number its labels anew first."
        )
    return np.asarray(values, np.result_type(values.dtype, np.float32))


def named_maps(
    lines: LazyStreamlines, maps: Maps | None, step: str, name: str | None = None
) -> dict[str, xr.DataArray]:
    """One map, a list of them, or every scalar map of a dataset, by name."""
    if isinstance(maps, list | tuple):
        if name is not None:
            raise ParameterError("name= is for a single map. Rename the maps instead.")
        named = {key: array for item in maps for key, array in named_maps(lines, item, step).items()}
        if len(named) < len(maps):
            raise ParameterError(f"{step}() was given two maps of one name. Rename one.")
        return named
    if isinstance(maps, xr.Dataset):
        names = scalar_maps(maps)
        if not names:
            raise DatasetError(
                f"{step}() found no scalar map in the dataset. Call .dti.shape_measures() first."
            )
        if name is not None:
            raise ParameterError("name= is for a single map. Rename the dataset's variables instead.")
        maps = within_mask(maps)
        return {key: located(lines, maps[key], key) for key in names}
    if maps is None:
        return {}
    array = located(lines, maps, "maps")
    return {str(name or array.name or "value"): array}
