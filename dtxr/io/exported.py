"""Which images `export` makes of a dataset's variables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from dtxr.model.conform import in_order
from dtxr.model.errors import DatasetError, warn
from dtxr.model.variables import DIMENSIONS, VARIABLES, Dimension, inner_dims
from dtxr.ops.fibers.variables import with_ordered_odf
from dtxr.ops.within import blanked, is_map, mask_of, tidy_mask

#: The conventions that have a form for harmonics, and for all of a voxel's peaks in one image.
_WITH_FIBERS = ("mrtrix", "bids")


class Image(NamedTuple):
    name: str
    kind: str  # scalar, vector, tensor, channels, harmonics, peaks or list
    array: xr.DataArray


def images_of(ds: xr.Dataset, convention: str) -> Iterator[Image]:
    """A variable's last inner dimension becomes an image's fourth axis; any other makes several images."""
    mask = mask_of(ds)
    for key, array in ds.data_vars.items():
        name = str(key)
        if name == "mask" and mask is not None:
            array = xr.DataArray(tidy_mask(ds))
        elif not is_map(ds, name) or name == "preview" or _are_samples(name, array):
            continue
        elif "volume" in array.dims:
            if name not in VARIABLES or "volume" not in VARIABLES[name].dims:
                warn(
                    f"export() leaves out {name!r}, which has a value for each volume. "
                    "To write it, select one first, as in .isel(volume=0)."
                )
            continue
        else:
            inside = blanked(array.variable, mask)
            array = xr.DataArray(inside, {dim: ds[dim].variable for dim in inside.dims if dim in ds.coords})
        if name == "odf" and "coefficient" in array.dims:
            yield from _harmonics(array, convention)
            continue
        if name == "peak_direction" and "axis" in array.dims and convention in _WITH_FIBERS:
            yield _peaks(array, ds.variables.get("peak_weight"))
            continue
        own = VARIABLES[name].dims if name in VARIABLES else ()
        kinds = {
            dim: DIMENSIONS.get(dim, Dimension()).in_files
            for dim in inner_dims(dict.fromkeys([*(dim for dim in own if dim in array.dims), *array.dims]))
        }
        fourth = [dim for dim, kind in kinds.items() if kind != "apart"][-1:]
        kind = kinds[fourth[0]] if fourth else "scalar"
        if kind != "list" and fourth:
            array = in_order(array, fourth[0], f"export() needs {name!r}")
        apart = [dim for dim in kinds if dim not in fourth]
        stem = {"eigenvalues": "l", "eigenvectors": "v"}.get(name, name) if apart else name
        for index in np.ndindex(*(array.sizes[dim] for dim in apart)):
            at = dict(zip(apart, index, strict=True))
            labels = (array[dim].values[i] if dim in array.coords else i + 1 for dim, i in at.items())
            yield Image(stem + "_".join(map(str, labels)), kind, array.isel(at).transpose(*fourth, ...))


def _are_samples(name: str, array: xr.DataArray) -> bool:
    """Like the preview, a posterior's samples serve only dtxr."""
    return name in VARIABLES and "posterior_sample" in array.dims


def _harmonics(array: xr.DataArray, convention: str) -> Iterator[Image]:
    if convention in _WITH_FIBERS:
        ordered = with_ordered_odf(array.to_dataset(name="odf"), "export")[0]["odf"]
        yield Image("odf", "harmonics", ordered.transpose("coefficient", ...))
    else:
        warn(
            f"export() leaves out 'odf': a program that reads {convention} files would take its harmonics in "
            "another basis or other axes. To write it, pass convention='mrtrix' or 'bids'."
        )


def _peaks(directions: xr.DataArray, weights: xr.Variable | None) -> Image:
    """Three volumes for each peak. Without weights the vectors have length 1."""
    vectors = in_order(directions, "axis", "export() needs 'peak_direction'").variable
    if weights is not None:
        if set(weights.dims) != set(vectors.dims) - {"axis"}:
            raise DatasetError(
                f"export() needs a weight for each direction, but 'peak_weight' has {weights.dims} and "
                f"'peak_direction' {vectors.dims}. Select from the whole dataset."
            )
        vectors = vectors * weights
    stacked = vectors.stack(volume=[dim for dim in ("peak", "axis") if dim in vectors.dims])
    attrs = {"long_name": "direction of each fibre, as long as its weight"}
    return Image("peaks", "peaks", xr.DataArray(stacked.transpose("volume", ...), attrs=attrs))
