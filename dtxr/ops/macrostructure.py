"""Measures of how tensors are organised over a neighbourhood."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import xarray as xr

from dtxr.kernels import macrostructure as kernels
from dtxr.model import checks
from dtxr.model.errors import ParameterError
from dtxr.model.grid import Grid
from dtxr.model.progress import shown
from dtxr.model.variables import SPACE
from dtxr.ops.blocks import apply
from dtxr.ops.inputs import tensor_of
from dtxr.ops.results import with_results
from dtxr.ops.smooth import PerAxis, smooth

_BY_NEIGHBOURS = ("lattice_index", "structural_similarity", "organization")
_DEFAULT = (*_BY_NEIGHBOURS, "blurred_similarity")
_BY_VOXEL = {"anisotropy_index": kernels.anisotropy_index, "deviatoric": kernels.deviatoric}


@shown
def macrostructure(
    ds: xr.Dataset,
    measures: str | Sequence[str] | None = None,
    *,
    neighborhood: Literal["3d", "in_plane"] = "3d",
    sigma: PerAxis | None = None,
    scales: Sequence[float] | None = None,
) -> xr.Dataset:
    """Add measures of how each tensor agrees with those around it.

    Parameters
    ----------
    measures
        By default the first four of:
        ``lattice_index``, Westin (42);
        ``structural_similarity``, the mean of D:D′ over the two norms (Basser and Pierpaoli [5]);
        ``organization``, the same for the deviatoric parts T:T′, over the norms of D and D′ ([6]);
        ``blurred_similarity``, ⟨D, Da⟩ over the two norms, with Da the smoothed tensor (Westin 1999 §2.5);
        ``anisotropy_index``, T:T / D:D; and ``deviatoric``, the tensor T itself.
    neighborhood
        The 26 adjacent voxels, or the 8 in the acquired slice. They count by inverse distance.
    sigma
        The smoothing for ``blurred_similarity``, in mm. By default the smallest voxel size.
    scales
        Instead of *sigma*: first make the pyramid ``smooth(scales=scales)``. The measures are taken at each
        level, and ``blurred_similarity`` compares the original tensors with each level.

    Returns
    -------
    xarray.Dataset
        With one variable a measure.
    """
    original = tensor = tensor_of(ds, "macrostructure")
    names = checks.choices("measure", _DEFAULT if measures is None else measures, [*_DEFAULT, *_BY_VOXEL])
    grid = Grid.of(ds)
    dims = (
        SPACE
        if checks.choice("neighborhood", neighborhood, ["3d", "in_plane"]) == "3d"
        else grid.source_dims[:2]
    )
    if scales is None:
        sigma = float(grid.spacing.min()) if sigma is None else sigma
        blurred = smooth(ds, sigma)["tensor"].variable
    elif sigma is None:
        ds = smooth(ds, scales=scales)
        blurred = tensor = ds["tensor"].variable
    else:
        raise ParameterError("Pass either sigma or scales, not both.")

    offsets, weights = kernels.neighbours(grid.spacing[::-1], [SPACE.index(dim) for dim in dims])
    depth = [int(dim in dims) for dim in SPACE]
    results = apply(
        partial(kernels.compare, offsets=offsets, weights=weights),
        {"tensor": tensor},
        _BY_NEIGHBOURS,
        depth=depth,
    )
    results |= apply(kernels.similarity, {"blurred": blurred, "tensor": original}, ["blurred_similarity"])
    for name, kernel in _BY_VOXEL.items():
        results |= apply(kernel, {"tensor": tensor}, [name])
    chosen = {name: results[name] for name in names}
    return with_results(ds, chosen, "macrostructure", measures=names, neighborhood=neighborhood, sigma=sigma)
