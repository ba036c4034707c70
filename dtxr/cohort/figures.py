"""The figures that a scan's record holds for the cohort's table."""

from collections.abc import Iterable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.variables import FLAGS, SPACE, scalar_maps
from dtxr.ops.boxes import boxed, lazy
from dtxr.transform import Transform


def scan_figures(ds: xr.Dataset) -> dict[str, Any]:
    """Of its grid and its table, as far as it has them: a stored result may have neither."""
    figures: dict[str, Any] = {}
    if "grid" in ds.coords and set(SPACE) <= set(ds.dims):
        grid = Grid.of(ds)
        figures["shape"] = "×".join(map(str, grid.shape[::-1]))
        figures["voxel_size"] = "×".join(f"{size:.3g}" for size in grid.spacing)
    if "bval" in ds.coords and "bvec" in ds.coords:
        table = GradientTable.nominal(ds)
        figures |= {"volumes": len(table.bvals), "shells": table.describe()}
    return figures


def motion_figures(ds: xr.Dataset) -> dict[str, float]:
    """What `correct` found: the head's mean and largest displacement in mm, and the slices it replaced."""
    figures: dict[str, Any] = {}
    if "displacement" in ds and ds["displacement"].dims == ("volume",) and ds.sizes["volume"]:
        millimetres = ds["displacement"].values.astype(float)
        figures |= {"displacement_mean": millimetres.mean(), "displacement_max": millimetres.max()}
    if "replaced_slices" in ds and "volume" in ds["replaced_slices"].dims:
        figures["replaced_slices"] = np.count_nonzero(np.nan_to_num(ds["replaced_slices"].values))
    return {key: float(value) for key, value in figures.items() if np.isfinite(value)}


def registration_figures(transforms: Iterable[Transform]) -> dict[str, float]:
    """The quality of the worst. Another tool's transform has none."""
    known = [quality for transform in transforms if np.isfinite(quality := transform.quality)]
    return {"registration_quality": float(min(known))} if known else {}


def map_figures(ds: xr.Dataset) -> dict[str, float]:
    """The brain's size, the share of it that each flag marks, and each map's statistics within it."""
    names = [
        name
        for name in ("mask", "flags", *scalar_maps(ds))
        if name in ds and set(ds[name].dims) == set(SPACE)
    ]
    if not names:
        return {}
    data = [ds.variables[name].transpose(*SPACE).data for name in names]
    if isinstance(data[0], np.ndarray):
        pieces = _in_mask(*map(np.asarray, data), masked="mask" in names)
    else:
        arrays, meta = [lazy(array, data[0].chunks) for array in data], np.empty((0, 0, 0), object)
        pieces = da.map_blocks(
            _in_mask, *arrays, masked="mask" in names, chunks=(1, 1, 1), meta=meta
        ).compute()
    figures = {}
    for name, parts in zip(names, zip(*pieces.ravel(), strict=True), strict=True):
        values = np.concatenate(parts)
        if name == "mask" and "grid" in ds.coords:
            figures["brain_ml"] = len(values) * Grid.of(ds).voxel_volume / 1000
        elif name == "flags" and len(values):
            figures |= {
                flag: np.count_nonzero(values.astype(np.uint8) & bit) / len(values)
                for flag, bit in FLAGS.items()
            }
        elif name != "mask" and (n := len(values)):
            mean = values.mean(dtype=float)
            spread = np.sqrt(np.square(values - values.dtype.type(mean)).mean(dtype=float))
            values.partition(n // 2)
            median = (float(values[: (n + 1) // 2].max()) + float(values[n // 2])) / 2
            figures |= {f"{name}_mean": mean, f"{name}_median": median, f"{name}_std": spread}
    if "brain_ml" in figures:  # on a template every brain has one size
        figures["brain_ml"] *= figures.get("jacobian_mean", 1)
    return {key: float(value) for key, value in figures.items() if np.isfinite(value)}


def _in_mask(*blocks: Array, masked: bool) -> Array:
    """Each block's finite values; inside the first block, if that is the mask."""
    inside = np.flatnonzero(np.nan_to_num(blocks[0])) if masked else None
    picked = (block.ravel() if inside is None else block.take(inside) for block in blocks)
    return boxed(
        [values if (finite := np.isfinite(values)).all() else values[finite] for values in picked], 3
    )
