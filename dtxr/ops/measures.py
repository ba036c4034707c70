"""What each tensor says by itself: its eigensystem and scalar measures."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import xarray as xr

from dtxr.kernels.eigen import decompose
from dtxr.kernels.jit import Array
from dtxr.kernels.measures import MEASURES, NORMALIZATIONS, measure
from dtxr.model import checks
from dtxr.model.progress import shown
from dtxr.ops.blocks import apply
from dtxr.ops.inputs import tensor_of
from dtxr.ops.results import with_results

Normalization = Literal["lambda1", "trace", "norm"]
DEFAULT_MEASURES = ("cl", "cp", "cs", "ca", "fa", "ra", "md", "ad", "rd")


@shown
def eigen(ds: xr.Dataset) -> xr.Dataset:
    """Add the eigenvalues and eigenvectors of the tensors.

    Returns
    -------
    xarray.Dataset
        With ``eigenvalues`` (mm²/s, descending, negative ones kept) and ``eigenvectors`` (unit vectors
        in world axes, each with its largest component positive).
    """
    return with_results(
        ds, apply(decompose, {"tensor": tensor_of(ds, "eigen")}, ["eigenvalues", "eigenvectors"]), "eigen"
    )


@shown
def shape_measures(
    ds: xr.Dataset,
    measures: str | Sequence[str] | None = None,
    *,
    normalization: Normalization = "lambda1",
    regularization: float = 0,
) -> xr.Dataset:
    """Add scalar measures of the tensors, from eigenvalues clipped at zero.

    Parameters
    ----------
    measures
        By default cl, cp, cs, ca, fa, ra, md, ad and rd. Also available: mode, trace and norm.
    normalization
        What cl, cp, cs and ca are divided by. ``"lambda1"``: Westin (33)–(35), as in 3D Slicer.
        ``"trace"``: as in DIPY and MRtrix3. ``"norm"``: Westin (37)–(39) as printed; these do not sum to one.
    regularization
        The σ of Westin (41), in mm²/s. It is added to that divisor, to quieten regions of low signal.

    Returns
    -------
    xarray.Dataset
        With one variable a measure.
    """
    tensor = tensor_of(ds, "shape_measures")
    names = checks.choices("measure", DEFAULT_MEASURES if measures is None else measures, MEASURES)
    checks.choice("normalization", normalization, NORMALIZATIONS)
    sigma = checks.number("regularization", regularization)

    results = apply(
        partial(_measures, names=names, normalization=normalization, sigma=sigma), {"tensor": tensor}, names
    )
    for name in {"cl", "cp", "cs", "ca"} & set(names):
        results[name].attrs |= {"normalization": normalization, "regularization": sigma}
        if normalization == "norm":
            results[name].attrs["comment"] = "Westin (37)-(39) as printed: cl + cp + cs is not 1"
    return with_results(
        ds, results, "shape_measures", measures=names, normalization=normalization, regularization=sigma
    )


def _measures(tensor: Array, names: list[str], normalization: str, sigma: float) -> list[Array]:
    return list(measure(tensor, names, normalization, sigma))
