"""A transform that is yet to be computed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dtxr.kernels.jit import Array
from dtxr.kernels.registration.pointmaps import PointMap, applied, determinants
from dtxr.model.errors import GridError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.variables import SPACE, attrs_of
from dtxr.ops.boxes import boxed, gather, lazy, unboxed

#: Each includes those before it.
MODELS = ("rigid", "affine", "nonlinear")
#: The most voxels whose points one task moves.
_SLAB = 500_000


def slab_planes(grid: Grid) -> int:
    """How many planes along z one task takes."""
    return max(_SLAB // (grid.shape[1] * grid.shape[2]), 1)


class Solution(NamedTuple):
    forward: PointMap  # from the registered data to the target
    quality: float = np.nan


@dataclass(frozen=True, eq=False, repr=False)
class LazyTransform:
    box: da.Array  # the boxed `Solution`
    model: str  # one of `MODELS`
    source: Grid | None  # of the registered data; None if a file does not say
    target: Grid | None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    held: Solution | None = None

    @classmethod
    def of(
        cls,
        solution: Solution,
        model: str,
        source: Grid | None,
        target: Grid | None,
        attrs: Mapping[str, Any],
    ) -> Self:
        """One that is known already."""
        return cls(lazy(boxed(solution), ()), model, source, target, attrs, solution)

    def holding(self, solution: Solution) -> Self:
        return self.of(solution, self.model, self.source, self.target, self.attrs)

    def solution(self) -> Solution:
        """This computes, unless it is held."""
        return self.held if self.held is not None else unboxed(self.box.compute())

    def points(self, xyz: ArrayLike) -> Array:
        try:
            given = np.asarray(xyz, float)
        except (TypeError, ValueError):
            given = np.empty(0)
        if given.shape[-1:] != (3,):
            raise ParameterError("points() takes x, y and z in mm: three numbers, or an array (…, 3).")
        return np.asarray(self.solution().forward(given.reshape(-1, 3).T).T.reshape(given.shape))

    def inverse(self) -> Self:
        attrs = recorded(self.attrs, "inverse")
        return replace(self._derived(_inverted, self), source=self.target, target=self.source, attrs=attrs)

    def then(self, other: "LazyTransform") -> Self:
        lines = [str(part.attrs["history"]) for part in (self, other) if part.attrs.get("history")]
        return replace(
            self._derived(_joined, self, other),
            model=max(self.model, other.model, key=MODELS.index),
            target=other.target,
            attrs=recorded({**self.attrs, "history": "\n".join(lines)}, "then"),
        )

    def jacobian(self) -> xr.DataArray:
        grid = self.grid_for("jacobian")
        data = self.jacobian_at(da.ones(grid.shape, dtype=bool, chunks=(slab_planes(grid), -1, -1)), grid)
        attrs = attrs_of("jacobian") | recorded({"history": self.attrs.get("history")}, "jacobian")
        return xr.DataArray(data, grid.coords(), SPACE, "jacobian", attrs)

    def jacobian_at(self, inside: da.Array, grid: Grid) -> da.Array:
        """At the chosen voxels of a grid in the target's space. *inside* is chunked along z alone."""
        planes = da.arange(grid.shape[0], chunks=inside.chunks[:1])
        return da.blockwise(
            partial(_jacobian, affine=grid.zyx_affine),
            "zyx",
            *(inside, "zyx", planes, "z", self.box, ""),
            meta=np.empty((0, 0, 0), np.float32),
            token="jacobian",
        )

    def grid_for(self, step: str) -> Grid:
        if self.target is None:
            raise GridError(
                f"{step}() needs the grid that the transform leads to, and its file names none. Pass the "
                "image to open_transform(): as target=, or as source= if you take the inverse."
            )
        return self.target

    def _derived(self, func: Callable[..., Solution], *parts: "LazyTransform") -> Self:
        if any(part.held is None for part in parts):
            return replace(self, box=gather(func, *(part.box for part in parts)), held=None)
        return self.holding(func(*(part.held for part in parts)))


def _inverted(solution: Solution) -> Solution:
    return Solution(solution.forward.inverse, solution.quality)


def _joined(first: Solution, second: Solution) -> Solution:
    return Solution(first.forward.then(second.forward), float(np.fmin(first.quality, second.quality)))


def _jacobian(inside: Array, planes: Array, box: Array, affine: Array) -> Array:
    out, index = np.full(inside.shape, np.nan, np.float32), np.array(np.nonzero(inside))
    index[0] += planes[0]
    out[inside] = determinants(unboxed(box).forward.inverse.slopes(applied(affine, index)))
    return out
