"""The steps that move data between spaces, as a recipe spells them."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dtxr import functions, warping
from dtxr.io.files import PathLike
from dtxr.io.images import open_image, placed_like
from dtxr.io.lookup import read_lookup
from dtxr.io.store.maps import open_zarr
from dtxr.kernels.jit import Array
from dtxr.model.errors import GridError, ParameterError, warn
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.variables import SPACE
from dtxr.ops.labels import label_coords, legend_of, whole_numbers
from dtxr.ops.registration.normalize import with_transform
from dtxr.ops.registration.register import Model
from dtxr.ops.registration.spaces import check_owner, check_start, led_to
from dtxr.ops.smooth import PerAxis
from dtxr.ops.within import mask_of
from dtxr.transform import Transform, open_transform, unwrapped

#: An atlas is doubted if more than these shares of its regions lie beyond the template, or outside the mask.
_BEYOND, _OUTSIDE = 0.2, 1 / 3
_ADVICE = "The atlas must be in the template's space: see that it lies on the template in a viewer."
_NO_ATLAS = "The step atlas is for maps in the scan's own space. On the template, give region_stats the file."


class Normalized(NamedTuple):
    maps: xr.Dataset
    transform: Transform


def opened(parameter: str, file: Path | None) -> Any:
    """What a step takes for a file that a recipe names: the file, or a store opened."""
    if file is not None and parameter == "transform":
        return open_transform(file)
    return open_zarr(file) if file is not None and parameter == "like" and file.is_dir() else file


def normalize(
    ds: xr.Dataset,
    template: xr.Dataset | xr.DataArray | PathLike,
    *,
    model: Model = "nonlinear",
    using: str | None = None,
    spacing: PerAxis | None = None,
) -> Normalized:
    """The maps of ``.dti.normalize``, and the transform that took them there."""
    maps, transform = with_transform(ds, functions.open_target(template), model, using, spacing)
    return Normalized(maps, Transform(transform))


def atlas(
    ds: xr.Dataset,
    labels: PathLike | xr.DataArray,
    *,
    transform: Transform,
    names: PathLike | Mapping[int, str] | None = None,
) -> xr.Dataset:
    """Add ``labels``: those of an atlas in the space that the *transform* leads to, by nearest neighbour.

    They list all of the atlas's regions, so that each scan's table has the same rows.
    """
    lazy = unwrapped(transform, "atlas")
    check_start(Grid.of(ds), lazy, "the maps", _NO_ATLAS)
    check_owner(ds, lazy)
    image = labels if isinstance(labels, xr.DataArray) else _read_atlas(labels, names, lazy.target)
    own = placed_like(warping.warp(image, transform.inverse, like=ds), ds, "labels", "auto")
    if (mask := mask_of(ds)) is not None and set(mask.dims) == set(SPACE):
        whole = [each.variable.chunk(-1) if each.chunks else each.variable for each in (own, mask)]
        checked = xr.apply_ufunc(
            partial(_landed, name=str(image.name)), *whole, dask="parallelized", output_dtypes=[own.dtype]
        )
        own = own.copy(data=(checked.chunk(own.chunksizes) if own.chunks else checked).data)
    result = ds.assign(labels=(SPACE, own.data, image.attrs))
    how = {"model": lazy.model, **led_to(lazy)}
    return result.assign_attrs(recorded(ds.attrs, "atlas", labels=labels, names=names, **how))


def _read_atlas(file: PathLike, names: Any, space: Grid | None) -> xr.DataArray:
    image = open_image(file)
    if image.ndim != 3:
        raise ParameterError(
            f"{file} has {image.sizes['volume']} volumes, but an atlas is one image of whole numbers. "
            "Of an atlas of probabilities, pass the image of the most likely region."
        )
    image = image.copy(data=whole_numbers(image.compute(scheduler="synchronous").values).astype(np.int32))
    table = read_lookup(names) if isinstance(names, str | os.PathLike) else names
    image.attrs = {"long_name": "region", **legend_of(label_coords(image, table, "label"))}
    if space is not None:
        index = np.column_stack(np.unravel_index(np.flatnonzero(image.values)[::7], image.shape))
        index = space.to_index(Grid.of(image).to_world(index[:, ::-1]))
        beyond = ((index < -0.5) | (index > np.array(space.shape[::-1]) - 0.5)).any(axis=1).mean()
        if beyond > _BEYOND:
            raise GridError(
                f"{beyond:.0%} of the regions of {file} lie beyond the template, which has "
                f"{space.describe()}. {_ADVICE}"
            )
    return image


def _landed(labels: Array, mask: Array, name: str) -> Array:
    """An atlas of another template gives regions, and numbers for them, that look as good as any."""
    if not (inside := mask[labels != 0]).any():
        raise GridError(f"No region of {name} lands in the scan's mask. {_ADVICE}")
    if (outside := 1 - inside.mean()) > _OUTSIDE:
        warn(f"{outside:.0%} of the regions of {name} land outside the scan's mask. {_ADVICE}")
    return labels
