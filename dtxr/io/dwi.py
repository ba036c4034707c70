"""Open a diffusion-weighted scan."""

import os
from collections.abc import Sequence
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dtxr.io.files import PathLike
from dtxr.io.formats import read_header
from dtxr.io.formats.header import ChunksLike, chunk_sizes
from dtxr.io.images import with_mask
from dtxr.io.sidecars import find_table
from dtxr.io.tables import RawTable, TableLike, read_fsl
from dtxr.model import checks
from dtxr.model.errors import DatasetError, FileError, GridError, ParameterError, warn
from dtxr.model.gradients import GradientTable, clean_table, warn_if_odd_units
from dtxr.model.grid import FRAMES, Grid
from dtxr.model.history import recorded
from dtxr.model.regions import MapLike
from dtxr.model.variables import SPACE, attrs_of
from dtxr.ops.blocks import lazy

Frame = Literal["fsl", "voxel", "world"]
BScaling = Literal["auto", "always", "never"]


def open_dwi(
    path: PathLike | Sequence[PathLike],
    *,
    bval: TableLike | Sequence[PathLike] | None = None,
    bvec: TableLike | Sequence[PathLike] | None = None,
    grad: TableLike | Sequence[PathLike] | None = None,
    mask: MapLike | None = None,
    b0_threshold: float | None = None,
    bvec_frame: Frame | None = None,
    b_scaling: BScaling = "auto",
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Open a diffusion-weighted scan lazily. Only headers and tables are read.

    Parameters
    ----------
    path
        A NIfTI, NRRD or MRtrix image; or a list of runs on one grid, which are joined along ``volume``.
    bval, bvec
        An FSL table, as files or arrays. By default the image's own header is used, or else the files
        beside it, where a ``.b`` wins over a ``.bvec``. For several runs, a list with one entry a run.
    grad
        Instead, one table with both: MRtrix's ``x y z b``, a Camino scheme, or b-matrices.
    mask
        An image file, a DataArray, or a (z, y, x) array.
    b0_threshold
        The b-value (s/mm²) up to which a volume counts as b0. By default 50; if nothing is that low, the
        lowest shell when it lies far below the highest. Fits use the true b-values either way.
    bvec_frame
        The axes of the vectors in a table file, if they are not the format's own: ``"fsl"``, plain
        ``"voxel"`` axes, or ``"world"``.
    b_scaling
        Whether to scale each b-value by its vector's squared length. ``"auto"`` does so, with a warning,
        if the lengths are not all 1.
    chunks
        Sizes by dimension, as in ``{"z": 8}``, or one size for z, y and x. By default slabs of about 20 MB.

    Returns
    -------
    xarray.Dataset
        With ``dwi``, the coordinates ``bval`` and ``bvec`` (in world axes), and ``mask`` if one was given.
    """
    if bvec_frame is not None:
        checks.choice("bvec_frame", bvec_frame, FRAMES)
    paths = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise ParameterError("open_dwi() was given an empty list of files.")
    tables = [_per_run(name, value, path) for name, value in (("bval", bval), ("bvec", bvec), ("grad", grad))]

    runs, grid = [], None
    for file, *given in zip(paths, *tables, strict=True):
        header = read_header(file)
        if header.n_volumes == 1 and len(paths) == 1:
            raise FileError(
                f"{header.path} is a single 3-D image, not a diffusion-weighted series. "
                "Use dtxr.open_image() for it."
            )
        raw = find_table(header, *given)
        frame = raw.frame if raw.name == str(header.path) else bvec_frame or raw.frame or _assume_fsl(raw)
        table, keep = clean_table(
            raw.bvals,
            raw.bvecs,
            header.grid.frame(str(frame)),
            name=raw.name,
            b0_threshold=b0_threshold,
            b_scaling=b_scaling,
        )
        grid = grid or header.grid
        if not grid.matches(header.grid):
            raise GridError(
                f"{header.path} has {header.grid.describe()}, but {paths[0]} has {grid.describe()}. "
                "Runs must be registered to one grid before they are joined."
            )
        runs.append((header.array(np.float32, chunks, keep), table, raw.name))

    assert grid is not None
    signal, table, name = runs[0]
    if len(runs) > 1:
        table = GradientTable.joined([run[1] for run in runs], b0_threshold)
        sizes = chunk_sizes(grid, len(table.bvals), chunks)
        signal = da.concatenate([run[0].rechunk((-1, *sizes[1:])) for run in runs]).rechunk(sizes)
    warn_if_odd_units(table, name)
    attrs = recorded(
        {},
        "open_dwi",
        path=path,
        table=[run[2] for run in runs],
        frame=frame,
        b0_threshold=table.b0_threshold,
        b_scaling=b_scaling,
        mask=mask,
    )
    ds = _dataset(signal, grid, table, mask, attrs)
    ds.encoding["source"] = str(header.path)
    return ds


def _per_run(name: str, value: Any, path: Any) -> list[Any]:
    if not isinstance(path, list | tuple):
        return [value]
    if value is None or isinstance(value, str | os.PathLike):
        return [value] * len(path)
    if len(value) != len(path):
        raise ParameterError(
            f"For {len(path)} runs, {name}= must be a list of {len(path)} tables, not {len(value)}."
        )
    return list(value)


def _assume_fsl(table: RawTable) -> str:
    warn(
        f"{table.name} does not say which axes its directions are in; FSL's voxel axes are assumed. "
        "State them with bvec_frame='fsl', 'voxel' or 'world', and confirm with .dti.check_gradients()."
    )
    return "fsl"


def from_arrays(
    dwi: ArrayLike,
    affine: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    b0_threshold: float | None = None,
    bvec_frame: Frame | None = None,
    b_scaling: BScaling = "auto",
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Make a lazy dataset from arrays, laid out as nibabel and DIPY hold them.

    Parameters
    ----------
    dwi
        The signal as (i, j, k, volume): a NumPy or Dask array.
    affine
        The 4×4 matrix from (i, j, k) to world RAS+ millimetres.
    bvals
        In s/mm².
    bvecs
        (volume, 3), **in world axes** unless *bvec_frame* says otherwise. For the contents of a ``.bvec``
        file, pass ``bvec_frame="fsl"``.
    mask
        (i, j, k).
    b0_threshold, bvec_frame, b_scaling, chunks
        As for `open_dwi`.
    """
    signal = dwi if isinstance(dwi, da.Array) else np.asanyarray(dwi)
    if signal.ndim != 4 or signal.dtype.kind not in "iuf" or 0 in signal.shape:
        raise DatasetError(
            f"dwi must hold real numbers as (i, j, k, volume), not {signal.dtype} of shape {signal.shape}."
        )
    grid = Grid.from_source(signal.shape[:3], affine)
    raw = read_fsl(bvals, bvecs, signal.shape[3], "dwi")
    if bvec_frame is None and np.shape(bvecs) == (3, signal.shape[3]):
        warn(
            "bvecs has three rows like an FSL file, but is taken to be in world axes. "
            "State bvec_frame='fsl' or 'world'."
        )
    frame = checks.choice("bvec_frame", bvec_frame or "world", FRAMES)
    table, keep = clean_table(
        raw.bvals, raw.bvecs, grid.frame(frame), name="bvecs", b0_threshold=b0_threshold, b_scaling=b_scaling
    )
    warn_if_odd_units(table, "bvals")
    if mask is not None and not isinstance(mask, xr.DataArray):
        if np.shape(mask) != signal.shape[:3]:
            raise GridError(f"mask has the shape {np.shape(mask)}, but dwi has {signal.shape[:3]} voxels.")
        mask = grid.from_source_order(np.asarray(mask))

    signal = grid.from_source_order(signal)
    signal = lazy(
        signal if len(keep) == len(signal) else signal[keep], tuple(chunk_sizes(grid, len(keep), chunks))
    )
    attrs = recorded(
        {}, "from_arrays", frame=frame, b0_threshold=table.b0_threshold, b_scaling=b_scaling, mask=mask
    )
    return _dataset(signal.astype(np.float32), grid, table, mask, attrs)


def _dataset(
    signal: da.Array, grid: Grid, table: GradientTable, mask: Any, attrs: dict[str, Any]
) -> xr.Dataset:
    ds = xr.Dataset(
        {"dwi": (("volume", *SPACE), signal, attrs_of("dwi"))}, grid.coords() | table.coords(), attrs
    )
    return with_mask(ds, mask, "dwi")
