"""Which slices to show, and the map to show on them. Nothing is computed until the slices are cut."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import dask
import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.kernels.measures import MEASURES
from dtxr.model import checks
from dtxr.model.errors import DatasetError, GridError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.regions import Box, Sphere
from dtxr.model.variables import SPACE, scalar_maps
from dtxr.ops.arguments import map_on
from dtxr.ops.colors import colors
from dtxr.ops.mask import mean_b0
from dtxr.ops.measures import shape_measures
from dtxr.ops.within import mask_of

#: The name of a variable or measure, a map on the same grid, or a region.
Shown: TypeAlias = str | xr.DataArray | Array | Sphere | Box
#: For the axis that a slice is cut across: its name, and the axes that run right and up in the picture.
PLANES = {"z": ("axial", "x", "y"), "y": ("coronal", "x", "z"), "x": ("sagittal", "y", "z")}


class Section(NamedTuple):
    across: str
    data: xr.Dataset  # one voxel thick, with ascending coordinates

    @property
    def dims(self) -> tuple[str, str]:
        return PLANES[self.across][1:]

    @property
    def title(self) -> str:
        return f"{PLANES[self.across][0]}, {self.across} = {self.data[self.across].item():.3g} mm"

    @property
    def spacing(self) -> Array:
        """Along the picture's two axes."""
        return np.asarray(Grid.of(self.data).spacing[["xyz".index(dim) for dim in self.dims]])

    @property
    def extent(self) -> tuple[float, float, float, float]:
        (h, v), (dh, dv) = (self.data[dim].values for dim in self.dims), self.spacing / 2
        return h[0] - dh, h[-1] + dh, v[0] - dv, v[-1] + dv

    def values(self, name: str, *core: str) -> Array:
        """(rows, columns, *core*), the lowest row first."""
        array = self.data[name]
        if extra := [dim for dim in array.dims if dim not in (*SPACE, *core)]:
            raise DatasetError(f"A picture shows one map. Select one first, as in .isel({extra[0]}=0).")
        return array.squeeze(self.across).transpose(*self.dims[::-1], *core).values

    def thinned(self, most: int) -> tuple["Section", int]:
        """Every n-th voxel, so that there are at most *most*; and that n."""
        stride = math.ceil(math.sqrt(math.prod(self.data.sizes[dim] for dim in self.dims) / most))
        return self._replace(
            data=self.data.isel({dim: slice(None, None, stride) for dim in self.dims})
        ), stride


def ascending(ds: xr.Dataset) -> xr.Dataset:
    """With all three axes, each running towards right, anterior or superior."""
    Grid.of(ds)
    ds = ds.expand_dims([dim for dim in SPACE if dim not in ds.dims])
    return ds.isel({dim: slice(None, None, -1) for dim in SPACE if ds[dim].values[0] > ds[dim].values[-1]})


def cut(ds: xr.Dataset, x: Any, y: Any, z: Any, *, single: bool = False) -> list[Section]:
    """The slices asked for; by default the data's own if they are one, or else three through the middle."""
    ds = ascending(ds)
    asked = {dim: at for dim, at in zip("zyx", (z, y, x), strict=True) if at is not None}
    if single and len(asked) > 1:
        raise ParameterError("This view shows one slice. Pass only one of x=, y= and z=.")
    if not asked:
        dims = [dim for dim in SPACE if ds.sizes[dim] == 1][:1] or SPACE[: 1 if single else 3]
        asked = {dim: ds[dim].values[ds.sizes[dim] // 2] for dim in dims}
    return [Section(dim, ds.isel({dim: _nearest(ds, dim, at)})) for dim, at in asked.items()]


def _nearest(ds: xr.Dataset, dim: str, at: Any) -> slice:
    values, at = ds[dim].values, checks.number(dim, at, -math.inf)
    index = int(np.abs(values - at).argmin())
    if abs(values[index] - at) > Grid.of(ds).spacing["xyz".index(dim)]:
        raise GridError(
            f"There is no slice at {dim}={at:g}: {dim} runs from {values[0]:.4g} to {values[-1]:.4g} mm."
        )
    return slice(index, index + 1)


def computed(sections: Sequence[Section]) -> list[Section]:
    """In one pass, since they share their files."""
    datasets = dask.compute(*(section.data for section in sections))
    return [section._replace(data=data) for section, data in zip(sections, datasets, strict=True)]


def map_of(ds: xr.Dataset, name: Any, weight: Any = "fa") -> xr.DataArray:
    """A variable, a measure or colour map of the tensors, ``"b0"``, or a map on the same grid; lazily."""
    derived = [*MEASURES, "direction_color", "shape_color"] if "tensor" in ds else []
    known = [*derived, *(["b0"] if "dwi" in ds else []), *map(str, ds.data_vars)]
    if name is None:
        name = next(iter([n for n in ("fa", "b0") if n in known] + scalar_maps(ds) + known), None)
    if not isinstance(name, str):
        return map_on(Grid.of(ds), name, "map", ds).squeeze([dim for dim in SPACE if dim not in ds.dims])
    if name in (*MEASURES, "direction_color", "shape_color") and name not in known:
        raise DatasetError(f"To show {name!r}, call .dti.fit() first.")
    checks.choice("map", name, dict.fromkeys(known))
    if name == "b0" and name not in ds:
        return xr.DataArray(mean_b0(ds, "plot"), name=name, attrs={"long_name": "mean b0 signal"})
    if name not in ds or (name == "direction_color" and "tensor" in ds):
        ds = shape_measures(ds, name) if name in MEASURES else colors(ds, weight=weight)
    array = ds[name]
    return array.where(mask_of(ds)) if "mask" in ds and name != "dwi" and array.dtype.kind == "f" else array


def with_maps(ds: xr.Dataset, weight: Any = "fa", **names: Any) -> xr.Dataset:
    """A dataset of just these maps, under the keywords' names."""
    space = {name: ds[name].variable for name in (*SPACE, "grid") if name in ds.coords}
    arrays = {key: map_of(ds, name, weight) for key, name in names.items()}
    for array in arrays.values():
        array.attrs = {"long_name": str(array.name or "value"), **array.attrs}
    return xr.Dataset({key: array.variable for key, array in arrays.items()}, space)
