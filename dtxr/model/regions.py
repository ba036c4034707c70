"""Regions described by a few numbers, and the names of an atlas's regions."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import ParameterError


class _Solid:
    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """xarray would take it for one true value, so that ``where(sphere)`` kept every voxel."""
        if dtype is not None and np.dtype(dtype) == object:  # as in a list or a table of regions
            box = np.empty((), object)
            box[()] = self
            return box
        raise ParameterError(
            f"xarray cannot use a {type(self).__name__}. Make it a map first: "
            "dtxr.open_image(region, like=ds)."
        )


@dataclass(frozen=True)
class Sphere(_Solid):
    """A ball in world space.

    Parameters
    ----------
    center
        x, y, z in world millimetres.
    radius
        In millimetres.
    """

    center: Sequence[float]
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", checks.point("center", self.center))
        object.__setattr__(self, "radius", checks.positive("radius", self.radius))


@dataclass(frozen=True)
class Box(_Solid):
    """A box along the world axes.

    Parameters
    ----------
    lower, upper
        Opposite corners: x, y, z in world millimetres.
    """

    lower: Sequence[float]
    upper: Sequence[float]

    def __post_init__(self) -> None:
        pairs = list(zip(checks.point("lower", self.lower), checks.point("upper", self.upper), strict=True))
        object.__setattr__(self, "lower", tuple(map(min, pairs)))
        object.__setattr__(self, "upper", tuple(map(max, pairs)))


#: A map on a dataset's grid: a DataArray, a (z, y, x) array, the name of a variable or of a region in its
#: ``labels``, an image file, a sphere or a box; or a list of those two, which are then labelled from 1.
MapLike: TypeAlias = xr.DataArray | Array | str | os.PathLike[str] | Sphere | Box | Sequence[Sphere | Box]
#: The names of labels, or the file of a look-up table.
NamesLike: TypeAlias = Mapping[int, str] | str | os.PathLike[str]


class LookupTable(dict[int, str]):
    """Names from a file. Unlike a mapping that the user wrote, it does not say which regions to report."""

    def __init__(self, names: Mapping[int, str], source: str) -> None:
        super().__init__(names)
        self.source = source


@dataclass(frozen=True)
class Components:
    """Seeds in the largest connected patches of high cl in one slice, as in Westin's Fig. 13.

    The streamlines are labelled 1 for the largest patch, 2 for the next, and so on.

    Parameters
    ----------
    n
        How many patches.
    threshold
        The cl (normalised by λ1) that their voxels exceed.
    x, y, z
        The slice, as a coordinate in millimetres. Give exactly one.
    """

    n: int = 4
    threshold: float = 0.5
    x: float | None = None
    y: float | None = None
    z: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer("n", self.n, 1))
        object.__setattr__(self, "threshold", checks.number("threshold", self.threshold, 0, 1))
        given = [dim for dim in "xyz" if getattr(self, dim) is not None]
        if len(given) != 1:
            raise ParameterError("Components needs one slice: pass exactly one of x=, y= and z=, in mm.")
        object.__setattr__(self, given[0], checks.number(given[0], getattr(self, given[0]), -math.inf))
