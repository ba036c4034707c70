"""The field's two standard colourings, as data."""

from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from dtxr.kernels.eigen import decompose
from dtxr.kernels.jit import Array
from dtxr.kernels.measures import measure
from dtxr.model import checks
from dtxr.model.progress import shown
from dtxr.ops.blocks import apply
from dtxr.ops.inputs import tensor_of
from dtxr.ops.results import with_results

#: Westin's Fig. 10: blue for a line, yellow for a plane, red for a sphere.
SHAPE_COLORS = np.array([[0, 0, 1], [1, 1, 0], [1, 0, 0]], np.float32)


@shown
def colors(ds: xr.Dataset, *, weight: Literal["fa", "cl"] = "fa") -> xr.Dataset:
    """Add colour maps, with red, green and blue from 0 to 1 along ``channel``.

    Parameters
    ----------
    weight
        The measure that sets the brightness of the direction colour.

    Returns
    -------
    xarray.Dataset
        With ``direction_color`` (the principal direction in world axes: red is left–right, green is
        front–back, blue is up–down) and ``shape_color`` (blue line, yellow plane, red sphere).
    """
    tensor = tensor_of(ds, "colors")
    checks.choice("weight", weight, ["fa", "cl"])
    results = apply(partial(_colors, weight=weight), {"tensor": tensor}, ["direction_color", "shape_color"])
    results["direction_color"].attrs["weight"] = weight
    return with_results(ds, results, "colors", weight=weight)


def _colors(tensor: Array, weight: str) -> tuple[Array, Array]:
    measures = measure(tensor, ["cl", "cp", "cs", weight])
    direction = np.abs(decompose(tensor)[1][0]) * measures[3]
    return direction.clip(0, 1), np.einsum("s...,sc->c...", measures[:3], SHAPE_COLORS).clip(0, 1)
