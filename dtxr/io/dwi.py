"""Open a diffusion-weighted scan."""

import os
from collections.abc import Sequence, Sized
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dtxr.io.files import PathLike, as_path
from dtxr.io.formats.header import ChunksLike, chunk_sizes
from dtxr.io.images import with_mask
from dtxr.io.runs import Given, Run, joined, open_run, with_directions_settled
from dtxr.io.tables import TableLike, read_fsl
from dtxr.model import checks
from dtxr.model.errors import DatasetError, GridError, ParameterError, warn
from dtxr.model.gradients import clean_table, warn_if_odd_units
from dtxr.model.grid import FRAMES, Grid
from dtxr.model.history import recorded
from dtxr.model.phase import PhaseEncoding
from dtxr.model.progress import shown
from dtxr.model.regions import MapLike
from dtxr.model.variables import SPACE, attrs_of
from dtxr.ops.boxes import lazy
from dtxr.ops.solids import are_solids

Frame = Literal["fsl", "voxel", "world"]
BScaling = Literal["auto", "always", "never"]


@shown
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
    series: int | str | Sequence[int | str] | None = None,
    phase_encoding: str | Sequence[str | None] | None = None,
    readout_time: float | Sequence[float | None] | None = None,
    match_gain: bool = True,
) -> xr.Dataset:
    """Open a diffusion-weighted scan lazily.

    Of an image, only the header, the table and the JSON sidecar are read, and a few volumes where the table
    leaves a doubt or runs are joined. A DICOM folder is converted at once, and held in memory.

    Parameters
    ----------
    path
        A NIfTI, NRRD, MRtrix or FreeSurfer image, or a DICOM folder; or a list of runs on one grid, which
        are joined along ``volume``.
    bval, bvec
        An FSL table, as files or arrays. By default the image's own header is used, or else the files
        beside it, where a ``.b`` wins over a ``.bvec``. For several runs, a list with one entry per run.
    grad
        Instead, one table with both: MRtrix's ``x y z b``, a Camino scheme, or b-matrices.
    mask
        An image file, a DataArray, a (z, y, x) array, a `Sphere` or a `Box`.
    b0_threshold
        The b-value (s/mm²) up to which a volume counts as b0. By default 50; if nothing is that low, the
        lowest shell when it lies far below the highest. Fits use the true b-value of any volume
        that has a direction.
    bvec_frame
        The axes of the vectors in a table file, if they are not the format's own: ``"fsl"``, plain
        ``"voxel"`` axes, or ``"world"``.
    b_scaling
        Whether to scale each b-value by its vector's squared length. ``"auto"`` does so, with a warning,
        if the lengths are not all 1.
    chunks
        Sizes by dimension, as in ``{"z": 8}``, or one size for z, y and x. By default slabs of about 20 MB.
    series
        Which series of a DICOM folder, by number or description, if it has several diffusion series.
        A list joins them.
    phase_encoding
        As BIDS spells it, such as ``"j-"``, in the file's own axes. By default from the sidecar.
    readout_time
        The total readout time in seconds. By default from the sidecar. For several runs, this and
        *phase_encoding* may be lists.
    match_gain
        Scale each joined run whose b0 volumes are over 3% brighter or darker than the first's, with a
        warning.

    Returns
    -------
    xarray.Dataset
        With ``dwi``, the coordinates ``bval`` and ``bvec`` (in world axes), and ``mask`` if one was given.
        Where they are known, also the coordinates ``phase_encoding``, ``phase_signed`` and ``readout_time``,
        and the attributes ``slice_dim`` and ``partial_fourier``.
    """
    if bvec_frame is not None:
        checks.choice("bvec_frame", bvec_frame, FRAMES)
    if isinstance(series, list | tuple) and not isinstance(path, list | tuple):
        path = [path] * len(series)  # type: ignore[list-item]
    paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise ParameterError("open_dwi() was given an empty list of files.")
    options = zip(Given._fields[1:], (series, bval, bvec, grad, phase_encoding, readout_time), strict=True)
    cleaning: dict[str, Any] = {"b0_threshold": b0_threshold, "b_scaling": b_scaling}
    runs = [
        open_run(Given(*given), bvec_frame, chunks, alone=len(paths) == 1, **cleaning)
        for given in zip(paths, *(_per_run(name, value, path) for name, value in options), strict=True)
    ]
    match_gain = checks.flag("match_gain", match_gain)
    run = with_directions_settled(joined(runs, b0_threshold, match_gain, chunks) if runs[1:] else runs[0])
    warn_if_odd_units(run.table, run.table_name)

    # A DICOM folder is often named after the patient.
    shown = [r.name if as_path(p).is_dir() else p for p, r in zip(paths, runs, strict=True)]
    stated = {"phase_encoding": phase_encoding, "readout_time": readout_time}
    attrs = recorded(
        {"scan": run.name} if as_path(paths[-1]).is_dir() else {},
        "open_dwi",
        path=shown if isinstance(path, list | tuple) else shown[0],
        table=[r.table_name for r in runs],
        frame=runs[-1].frame,
        b0_threshold=run.table.b0_threshold,
        b_scaling=b_scaling,
        mask=mask,
        **{name: value for name, value in stated.items() if value is not None},
        **({"match_gain": match_gain} if runs[1:] else {}),
    )
    ds = dataset_of(run, mask, attrs)
    ds.encoding["source"] = str(as_path(paths[-1]))
    return ds


def _per_run(name: str, value: Any, path: Any) -> list[Any]:
    if not isinstance(path, list | tuple):
        return [value]
    if isinstance(value, str | os.PathLike) or not isinstance(value, Sized):
        return [value] * len(path)
    if len(value) != len(path):
        what = "tables" if name in ("bval", "bvec", "grad") else "values"
        raise ParameterError(
            f"For {len(path)} runs, {name}= must be a list of {len(path)} {what}, not {len(value)}."
        )
    return list(value)  # type: ignore[call-overload]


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
    table = clean_table(
        raw.bvals, raw.bvecs, grid.frame(frame), name="bvecs", b0_threshold=b0_threshold, b_scaling=b_scaling
    )
    if mask is not None and not isinstance(mask, xr.DataArray) and not are_solids(mask):
        if np.shape(mask) != signal.shape[:3]:
            raise GridError(f"mask has the shape {np.shape(mask)}, but dwi has {signal.shape[:3]} voxels.")
        mask = grid.from_source_order(np.asarray(mask))

    signal = lazy(grid.from_source_order(signal), tuple(chunk_sizes(grid, len(raw.bvals), chunks)))
    unknown = PhaseEncoding.unknown(len(signal))
    run = with_directions_settled(Run("dwi", grid, signal.astype(np.float32), table, "bvecs", frame, unknown))
    warn_if_odd_units(run.table, "bvals")
    attrs = recorded(
        {}, "from_arrays", frame=frame, b0_threshold=run.table.b0_threshold, b_scaling=b_scaling, mask=mask
    )
    return dataset_of(run, mask, attrs)


def dataset_of(run: Run, mask: Any, attrs: dict[str, Any]) -> xr.Dataset:
    coords = run.grid.coords() | run.table.coords() | run.phase.coords()
    ds = xr.Dataset(
        {"dwi": (("volume", *SPACE), run.signal, attrs_of("dwi"))}, coords, run.acquisition.attrs() | attrs
    )
    return with_mask(ds, mask, "dwi")
