"""One run of a scan, from an image file or a DICOM folder; and several runs as one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dtxr.io import acquisition, dicom, phase
from dtxr.io.files import PathLike, as_path
from dtxr.io.formats import is_image, read_header
from dtxr.io.formats.header import ChunksLike, chunk_sizes
from dtxr.io.levels import gains, settled
from dtxr.io.sidecars import find_table
from dtxr.io.tables import RawTable, read_combined, read_fsl
from dtxr.model.acquisition import Acquisition
from dtxr.model.errors import FileError, GradientError, GridError, ParameterError, warn
from dtxr.model.gradients import GradientTable, clean_table
from dtxr.model.grid import Grid
from dtxr.model.phase import PhaseEncoding


class Given(NamedTuple):
    """The arguments of `open_dwi` that may differ from run to run."""

    path: PathLike
    series: Any
    bval: Any
    bvec: Any
    grad: Any
    phase_encoding: Any
    readout_time: Any


class Run(NamedTuple):
    name: str
    grid: Grid
    signal: da.Array  # (volume, z, y, x)
    table: GradientTable
    table_name: str
    frame: str  # that the table's directions were in
    phase: PhaseEncoding
    acquisition: Acquisition = Acquisition()

    def take(self, keep: Any) -> "Run":
        if len(keep) == len(self.signal):
            return self
        signal = self.signal[keep].rechunk((self.signal.chunksize[0], *self.signal.chunks[1:]))
        return self._replace(signal=signal, table=self.table.take(keep), phase=self.phase.take(keep))


def open_run(
    given: Given,
    bvec_frame: str | None,
    chunks: ChunksLike,
    *,
    alone: bool,
    plain: bool = False,
    **cleaning: Any,
) -> Run:
    """A run that is not *alone* may be a single volume. A *plain* DICOM series may lack a table, and is
    then all b0. *cleaning* goes to `clean_table`.
    """
    path = as_path(given.path)
    if given.grad is not None and (given.bval is not None or given.bvec is not None):
        raise ParameterError("Pass either grad=, or bval= and bvec=, not both.")
    if path.is_dir():
        series = dicom.read_series(path, given.series, chunks, plain=plain)
        if plain and series.table is None:
            given = given._replace(bval=np.zeros(len(series.signal)), bvec=np.zeros((3, len(series.signal))))
        name, grid, signal, raw = series.name, series.grid, series.signal, _table_of(series, given)
        axes, skipped = grid.source_affine[:3, :3], []
        sidecar = series.sidecar
        known = phase.from_sidecar(sidecar, grid, axes, len(signal), name)
    else:
        if not is_image(path) and dicom.is_dicom(path):
            raise FileError(f"{path} is one DICOM file. Pass the folder that holds its series.")
        if given.series is not None:
            raise ParameterError(f"series= picks from a DICOM folder, and {path} is not a folder.")
        header = read_header(path)
        if header.n_volumes == 1 and alone:
            raise FileError(
                f"{path} is a single 3-D image, not a diffusion-weighted series. "
                "Use dtxr.open_image() for it."
            )
        name, grid, signal = str(header.path), header.grid, header.array(np.float32, chunks)
        raw = find_table(header, given.bval, given.bvec, given.grad, bvec_frame)
        axes = header.affine[:3, :3] if header.named_axes is None else header.named_axes
        sidecar = phase.sidecar_of(path)
        known = phase.from_header(header) or phase.from_sidecar(sidecar, grid, axes, len(signal), name)
        skipped = list(header.skipped)
    frame = _frame_of(raw, bvec_frame)
    table = clean_table(raw.bvals, raw.bvecs, grid.frame(frame), name=raw.name, **cleaning)
    known = phase.stated(known, axes, given.phase_encoding, given.readout_time)
    if len(skipped) == len(signal):
        raise FileError(f"{name} marks every volume to be skipped. Remove its DWMRI_skip keys.")
    if skipped:
        warn(f"{name}: left out volume(s) {skipped}, which the file marks to be skipped.")
    acquired = acquisition.from_sidecar(sidecar, grid, axes, name)
    return Run(name, grid, signal, table, raw.name, frame, known, acquired).take(
        np.delete(np.arange(len(signal)), skipped)
    )


def _table_of(series: dicom.Series, given: Given) -> RawTable:
    volumes, own = len(series.signal), series.table
    if given.grad is not None:
        return read_combined(given.grad, volumes, series.name)
    if own is None and (given.bval is None or given.bvec is None):
        raise GradientError(f"{series.name} records no gradient table. Pass bval= and bvec=, or grad=.")
    bvals = own.bvals if own is not None and given.bval is None else given.bval
    bvecs = own.bvecs.T if own is not None and given.bvec is None else given.bvec
    raw = read_fsl(bvals, bvecs, volumes, series.name)
    return raw._replace(name=series.name, certain=True) if given.bvec is None else raw


def _frame_of(raw: RawTable, stated: str | None) -> str:
    if raw.certain or (raw.frame is not None and stated is None):
        return str(raw.frame)
    if stated is None:
        warn(
            f"{raw.name} does not say which axes its directions are in; FSL's voxel axes are assumed. "
            "State them with bvec_frame='fsl', 'voxel' or 'world', and confirm with .dti.check_gradients()."
        )
    return stated or "fsl"


def joined(runs: Sequence[Run], b0_threshold: float | None, match_gain: bool, chunks: ChunksLike) -> Run:
    # A b0 must be known before the gains are compared, and be told by the level of its own run.
    runs = [with_directions_settled(run) if len(run.table.directions) else run for run in runs]
    first = runs[0]
    for run in runs:
        if not first.grid.matches(run.grid):
            raise GridError(
                f"{run.name} has {run.grid.describe()}, but {first.name} has {first.grid.describe()}. "
                "Runs must be registered to one grid before they are joined."
            )
    table, signals = GradientTable.joined([run.table for run in runs], b0_threshold), [r.signal for r in runs]
    if match_gain:
        b0s = [run.table.bvals <= table.b0_threshold for run in runs]
        factors = gains(signals, b0s, [run.name for run in runs])
        signals = [s if f == 1 else s * np.float32(f) for s, f in zip(signals, factors, strict=True)]
    sizes = chunk_sizes(first.grid, len(table.bvals), chunks)
    signal = da.concatenate([signal.rechunk((-1, *sizes[1:])) for signal in signals]).rechunk(sizes)
    known = PhaseEncoding.joined([run.phase for run in runs])
    acquired = Acquisition.joined([run.acquisition for run in runs])
    return first._replace(
        signal=signal, table=table, table_name="The joined runs", phase=known, acquisition=acquired
    )


def with_directions_settled(run: Run) -> Run:
    table, keep = settled(run.signal, run.table, run.table_name)
    return run._replace(table=table).take(keep)
