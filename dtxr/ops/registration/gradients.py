"""The directions in a scan's coordinates, turned with the head."""

from collections.abc import Hashable

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.kernels.rotations import nearest_orthogonal
from dtxr.model.errors import ParameterError
from dtxr.model.gradients import NOMINAL, GradientTable
from dtxr.ops.boxes import gather, lazy, unpack
from dtxr.ops.registration.lazy import LazyTransform, Solution

DIRECTIONS = ("bvec", NOMINAL, "phase_encoding")


def turned(ds: xr.Dataset, transform: LazyTransform) -> dict[Hashable, xr.Variable]:
    """The coordinates that change under a rigid move. ``axis`` must be in order.

    Later steps check the table without waiting for a registration, as they do after ``correct``. So while
    the transform is not computed, the nominal directions are those from before the turn.
    """
    found = {name: ds.variables[name].transpose(..., "axis") for name in DIRECTIONS if name in ds.variables}
    if transform.held is not None:
        turn = _turn(transform.held)[0]
        return {name: _times(turn, variable) for name, variable in found.items()}
    later = unpack(gather(_turn, transform.box, name="turn"), 0, (3, 3), float)
    results: dict[Hashable, xr.Variable] = {name: _times(later, v) for name, v in found.items()}
    if "bvec" in found and found["bvec"].dims == ("volume", "axis"):
        attrs = {"long_name": "gradient direction in world axes, before it was turned with the head"}
        results[NOMINAL] = xr.Variable(("volume", "axis"), GradientTable.nominal(ds).bvecs, attrs)
    return results


def _turn(solution: Solution) -> list[Array]:
    matrix = solution.forward.matrix
    if matrix is None or not np.allclose(matrix[:3, :3].T @ matrix[:3, :3], np.eye(3), atol=0.01):
        raise ParameterError(
            "The transform is called rigid, but changes lengths. No gradient table fits that."
        )
    return [nearest_orthogonal(matrix[:3, :3])]


def _times(turn: Array | da.Array, vectors: xr.Variable) -> xr.Variable:
    data = lazy(vectors.data) if isinstance(turn, da.Array) else vectors.data
    return xr.Variable(vectors.dims, (data[..., None, :] * turn).sum(axis=-1), vectors.attrs)
