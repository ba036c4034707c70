"""Smoothing of the tensor field."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from dtxr.kernels import smoothing
from dtxr.kernels.convolve import gaussian_taps
from dtxr.kernels.fields import valid
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import GridError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.regions import MapLike
from dtxr.ops.arguments import map_beside, with_labels_of
from dtxr.ops.blocks import apply
from dtxr.ops.inputs import tensor_of
from dtxr.ops.results import with_tensor

PerAxis = float | Sequence[float] | Mapping[str, float]
SmoothMethod = Literal["gaussian", "log_euclidean", "nonlinear", "bspline"]


class Filter(NamedTuple):
    kernel: Callable[[Array, Array], Array]
    depth: list[int]  # its reach along z, y, x


def _radii(size: Any) -> list[int | None]:
    if size is None:
        return [None] * 3
    sizes = [checks.integer("size", n, 1, 1001) for n in checks.per_axis("size", size)]
    if not all(n % 2 for n in sizes):
        raise ParameterError(f"size must be odd, so that the kernel has a centre, not {size!r}.")
    return [n // 2 for n in sizes[::-1]]


def _separable(
    kernel: Callable[..., Array], taps_of: Callable[..., Array], passes: int, sigmas: Array, size: Any
) -> Filter:
    taps = [taps_of(sigma, radius) for sigma, radius in zip(sigmas, _radii(size), strict=True)]
    return Filter(partial(kernel, taps=taps), [passes * (len(t) // 2) for t in taps])


def _nonlinear(sigmas: Array, contrast: float) -> Filter:
    """Diffuse for as long as would give a Gaussian of *sigmas* where there is no edge, in stable steps."""
    steps = max(1, math.ceil(1.5 * (sigmas**2).sum()))
    kernel = partial(
        smoothing.nonlinear,
        rates=sigmas**2 / (2 * steps),
        steps=steps,
        contrast=checks.positive("contrast", contrast),
    )
    return Filter(kernel, [steps if sigma else 0 for sigma in sigmas])


#: How each method makes its filter from sigma in voxels (z, y, x), and the defaults of its own options.
METHODS: dict[str, tuple[Callable[..., Filter], dict[str, Any]]] = {
    "gaussian": (partial(_separable, smoothing.gaussian, gaussian_taps, 1), {"size": None}),
    "log_euclidean": (partial(_separable, smoothing.log_euclidean, gaussian_taps, 1), {"size": None}),
    "nonlinear": (_nonlinear, {"contrast": 0.4}),
    "bspline": (partial(_separable, smoothing.spline, smoothing.spline_taps, 2), {"size": None}),
}


def smooth(
    ds: xr.Dataset,
    sigma: PerAxis | None = None,
    *,
    size: int | Sequence[int] | Mapping[str, int] | None = None,
    method: SmoothMethod = "gaussian",
    weights: MapLike | None = None,
    scales: Sequence[float] | None = None,
    contrast: float | None = None,
) -> xr.Dataset:
    """Smooth the tensor field.

    Only voxels that have a tensor take part, and the weights are renormalised over them: at the mask's
    edge the tensors neither shrink nor bleed outwards.

    Parameters
    ----------
    sigma
        The Gaussian's standard deviation in mm: one value, or one each for x, y and z.
    size
        The kernel's width in voxels (odd): one value, or one each for x, y and z, such as Westin's
        ``(9, 9, 3)``. By default a Gaussian reaches four standard deviations.
    method
        ``"gaussian"``: the weighted mean of the components, Westin (47).
        ``"log_euclidean"``: the same on matrix logarithms, so that tensors do not swell.
        ``"nonlinear"``: diffusion that stops at edges (Park VII.C.2) and is Gaussian where there is none.
        ``"bspline"``: the cubic smoothing spline with the Gaussian's half-amplitude frequency.
    weights
        A non-negative map of how much each voxel counts, such as ``"cl"``.
    scales
        Instead of *sigma*: several values of it, for a scale pyramid along a new dimension ``scale``.
        A scale of 0 is the field as it was.
    contrast
        For ``"nonlinear"``: the relative difference between neighbouring tensors that counts as an
        edge. Default 0.4.

    Returns
    -------
    xarray.Dataset
        With the new ``tensor``, and without what was derived from the old one.
    """
    tensor = tensor_of(ds, "smooth")
    make, defaults = METHODS[checks.choice("method", method, METHODS)]
    options = checks.options_of(method, defaults, {"size": size, "contrast": contrast})
    if (sigma is None) == (scales is None):
        raise ParameterError("smooth() needs either sigma (in mm), as in smooth(2.0), or a list of scales.")
    weight = None if weights is None else map_beside(ds, weights, "weights")
    ds = with_labels_of(ds, weight)

    def smoothed(width: Any) -> xr.Variable:
        kernel, depth = make(in_voxels(ds, width), **options)
        return apply(
            partial(_smooth, kernel=kernel), {"tensor": tensor, "weights": weight}, ["tensor"], depth=depth
        )["tensor"]

    settings = {"method": method, **options, "weights": weights}
    if scales is None:
        return with_tensor(ds, smoothed(sigma), "smooth", sigma=sigma, **settings)
    ds, levels = with_scales(ds, scales)
    return with_tensor(
        ds, xr.Variable.concat(list(map(smoothed, levels)), "scale"), "smooth", scales=levels, **settings
    )


def _smooth(tensor: Array, weight: Array | None, kernel: Callable[[Array, Array], Array]) -> Array:
    inside = valid(tensor)
    if weight is None:
        return kernel(tensor, inside)
    weight = np.where(inside & np.isfinite(weight), weight, 0).astype(np.float32)
    if (weight < 0).any():
        raise ParameterError(f"weights must not be negative, but reach {weight.min():g}.")
    return kernel(tensor, weight)


def in_voxels(ds: xr.Dataset, sigma: Any) -> Array:
    """A width in mm, for all axes or for x, y and z, in voxels along z, y, x."""
    if isinstance(sigma, list | tuple) and len(sigma) != 3:
        raise ParameterError(
            f"sigma takes one value, or one each for x, y and z. For a pyramid, pass scales={sigma}."
        )
    grid = Grid.of(ds)
    widths = np.array([checks.number("sigma", value) for value in checks.per_axis("sigma", sigma)])
    if widths.max() > grid.diagonal:
        raise GridError(f"sigma={sigma} mm is wider than the whole grid, which has {grid.describe()}.")
    return np.asarray(widths / grid.spacing)[::-1]


def with_scales(ds: xr.Dataset, scales: Any) -> tuple[xr.Dataset, list[float]]:
    """*ds* with a ``scale`` coordinate, and its checked values."""
    if "scale" in ds.dims:
        raise ParameterError(
            "The dataset is a scale pyramid already. Select one scale before making another."
        )
    levels = [checks.number("scales", value) for value in np.atleast_1d(np.asarray(scales, object))]
    if not levels or len(set(levels)) < len(levels):
        raise ParameterError(f"scales must list different widths in mm, not {scales!r}.")
    return ds.assign_coords(scale=("scale", levels, {"long_name": "smoothing scale", "units": "mm"})), levels
