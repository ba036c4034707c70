"""``ds.dti``: every operation as a method, for chaining."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import xarray as xr

from dtxr import functions
from dtxr.io import export
from dtxr.io.store import maps
from dtxr.kernels.jit import Array
from dtxr.model.grid import Grid
from dtxr.ops import colors, eigenvalues, fit, gradients, macrostructure, mask, measures

P = ParamSpec("P")
R = TypeVar("R")


def _method(func: Callable[Concatenate[xr.Dataset, P], R]) -> Callable[Concatenate["DtiAccessor", P], R]:
    """The function as a method, with its own signature and docstring."""

    @functools.wraps(func)
    def method(self: "DtiAccessor", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return func(self._ds, *args, **kwargs)

    return method


class DtiAccessor:
    """dtxr's operations on a dataset. Each is also a plain function of the same name in `dtxr`."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @property
    def affine(self) -> Array:
        """The 4×4 matrix from indices along x, y, z to world RAS+ millimetres. It follows any selection."""
        return Grid.of(self._ds).affine

    auto_mask = _method(mask.auto_mask)
    select_shells = _method(gradients.select_shells)
    check_gradients = _method(gradients.check_gradients)
    adc = _method(fit.adc)
    fit = _method(functions.fit)

    eigen = _method(measures.eigen)
    shape_measures = _method(measures.shape_measures)
    smooth = _method(functions.smooth)
    map_eigenvalues = _method(eigenvalues.map_eigenvalues)
    macrostructure = _method(macrostructure.macrostructure)
    colors = _method(colors.colors)
    region_stats = _method(functions.region_stats)

    track = _method(functions.track)

    connectivity = _method(functions.connectivity)
    paths = _method(functions.paths)
    to_zarr = _method(maps.to_zarr)
    export = _method(export.export)
