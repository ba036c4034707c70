"""What is tested: the variable, the kind of its elements, and which of those are neighbours."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.kernels.statistics.neighbours import Neighbours
from dtxr.model import checks
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE
from dtxr.ops.within import mask_of

EDGE = ("source", "target")


@dataclass(frozen=True, eq=False)
class Layout:
    kind: Literal["voxels", "positions", "edges", "regions", "values"]
    dims: tuple[str, ...]  # all but ``subject``, with those last along which elements touch
    neighbours: Neighbours

    @classmethod
    def of(cls, array: xr.DataArray) -> Self:
        kind: Any = "regions" if "label" in array.dims else "values"
        places: dict[str, Array] = {}
        if space := [dim for dim in SPACE if dim in array.dims]:
            if "grid" in array.coords:
                Grid.of(array)
            kind, places = "voxels", {dim: _places(array, dim) for dim in space}
        elif "position" in array.dims:
            kind, places = "positions", {"position": _places(array, "position")}
        elif set(EDGE) <= set(array.dims):
            nodes = pd.factorize(np.concatenate([array[dim].values for dim in EDGE]))[0]
            kind, places = "edges", dict(zip(EDGE, np.split(nodes, [array.sizes["source"]]), strict=True))
        dims = (*(str(dim) for dim in array.dims if dim not in ("subject", *places)), *places)
        shape = tuple(array.sizes[dim] for dim in dims)
        return cls(kind, dims, Neighbours(shape, tuple(places.values()), kind == "edges"))

    @property
    def sheets(self) -> tuple[str, ...]:
        """The dimensions along which nothing touches, such as ``bundle``."""
        return self.dims[: len(self.dims) - len(self.neighbours.places)]


def _places(array: xr.DataArray, dim: str) -> Array:
    """By the coordinate's order. Across a gap that a selection has left, nothing touches."""
    values = array[dim].values
    if values.dtype.kind not in "iuf" or len(values) < 3:
        return np.arange(len(values))
    order = np.argsort(values)
    steps = np.diff(values[order].astype(float))
    if not (steps > 0).all():
        raise DatasetError(
            f"The coordinate {dim} repeats a value. Join bundles or maps along a new dimension."
        )
    return np.asarray(np.cumsum([0, *(1 + (steps > 1.5 * np.median(steps)))])[np.argsort(order)])


def response_of(ds: xr.Dataset, name: str | None) -> xr.DataArray:
    """Inside the mask, if there is one. Of a region table, the mean."""
    if "subject" not in ds.dims:
        raise DatasetError(
            f"glm() compares scans along the dimension 'subject', but the data have {list(ds.dims)}. Join "
            "them with dtxr.stack_scans(store) or xarray.concat(datasets, 'subject'), or rename that "
            "dimension."
        )
    held = [str(key) for key, array in ds.data_vars.items() if "subject" in array.dims and key != "mask"]
    if name is None and len(held) != 1:
        raise ParameterError(f"Name the variable before the formula's ~. {checks.suggestion('', held)}")
    if name is not None and name not in held:
        raise ParameterError(
            f"Unknown variable {name!r}. {checks.suggestion(name, held)} The measure stands before the "
            "formula's ~, and the columns after it."
        )
    array = ds[name or held[0]]
    if array.dtype.kind not in "biuf" or not array.size:
        found = f"it holds {array.dtype}" if array.size else f"it is empty: {dict(array.sizes)}"
        raise DatasetError(f"glm() needs {array.name!r} to hold numbers, but {found}.")
    if "statistic" in array.dims:
        labels = array["statistic"].values.tolist()
        if "mean" not in labels and len(labels) > 1:
            raise DatasetError(f"Select the statistic to test, as in .sel(statistic={labels[0]!r}).")
        array = array.isel(statistic=labels.index("mean") if "mean" in labels else 0)
    array = array.astype(np.result_type(array.dtype, np.float32), copy=False)
    if set(SPACE) & set(array.dims) and (mask := mask_of(ds)) is not None:
        array = array.where(mask.variable).assign_attrs(array.attrs)
    return array
