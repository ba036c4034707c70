"""New tensors with the same eigenvectors."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dtxr.kernels.eigen import compose, decompose
from dtxr.kernels.eigenmaps import MAPS, map_values
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import ParameterError
from dtxr.model.progress import shown
from dtxr.ops.blocks import apply
from dtxr.ops.inputs import tensor_of
from dtxr.ops.results import with_tensor

EigenvalueMap = Literal["max_shape", "principal", "threshold", "line", "plane", "sphere"]


@shown
def map_eigenvalues(
    ds: xr.Dataset,
    method: EigenvalueMap | Callable[[Array], ArrayLike] = "max_shape",
    *,
    threshold: float | None = None,
) -> xr.Dataset:
    """Replace each tensor's eigenvalues and keep its eigenvectors: Westin (51).

    Parameters
    ----------
    method
        ``"principal"``: λ2 = λ3 = 0, Westin (52).
        ``"threshold"``: eigenvalues below a share of λ1 become 0.
        ``"line"``, ``"plane"``, ``"sphere"``: the parts (λ1 − λ2)·Dl, (λ2 − λ3)·Dp and λ3·Ds, which sum to D.
        ``"max_shape"``: the largest of those parts, Westin (53); a tie goes to the lower rank.
        Or a function from descending eigenvalues of shape (3, n), in mm²/s, to new ones of that shape.
    threshold
        For ``"threshold"``: the share. Default 0.5.

    Returns
    -------
    xarray.Dataset
        With the new ``tensor``, and without what was derived from the old one.
    """
    tensor = tensor_of(ds, "map_eigenvalues")
    name = "a function" if callable(method) else checks.choice("method", method, MAPS[1:])
    options = checks.options_of(
        name, {"threshold": 0.5} if name == "threshold" else {}, {"threshold": threshold}
    )
    share = checks.number("threshold", options.get("threshold", 0), 0, 1)
    function = method if callable(method) else partial(map_values, name=name, threshold=share)
    mapped = apply(partial(_mapped, function=function), {"tensor": tensor}, ["tensor"])["tensor"]
    return with_tensor(ds, mapped, "map_eigenvalues", method=method, **options)


def _mapped(tensor: Array, function: Callable[[Array], ArrayLike]) -> Array:
    inside, out = np.isfinite(tensor).all(axis=0), np.full(tensor.shape, np.nan, np.float32)
    if inside.any():
        values, vectors = decompose(tensor[:, inside])
        new = np.asarray(function(values), np.float32)
        if new.shape != values.shape:
            raise ParameterError(
                f"The eigenvalue function must return the shape that it is given, {values.shape}, not "
                f"{new.shape}."
            )
        out[:, inside] = compose(new, vectors)
    return out
