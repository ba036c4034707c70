"""Write a diffusion-weighted scan, as dcm2niix would."""

import dask
import numpy as np
import xarray as xr

from dtxr.io.acquisition import to_sidecar
from dtxr.io.files import PathLike, as_path, ending_of, writing
from dtxr.io.formats import nifti, stem_of
from dtxr.io.phase import write_sidecar
from dtxr.model.acquisition import Acquisition
from dtxr.model.conform import require
from dtxr.model.errors import FileError
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.phase import PhaseEncoding
from dtxr.model.progress import shown
from dtxr.ops.boxes import unboxed
from dtxr.ops.inputs import single_volume
from dtxr.ops.tables import from_table


@shown
def save_dwi(ds: xr.Dataset, path: PathLike) -> None:
    """Save a scan as NIfTI, with FSL's .bval and .bvec beside it. Files of those names are replaced.

    A known phase encoding, slice axis and partial Fourier go into a JSON sidecar, whose other fields stay.
    Use it for a phantom, selected shells or a mended table. The signal is held in memory while it is written.

    Parameters
    ----------
    path
        A .nii or .nii.gz file. It gets the source's own grid and axis order.
    """
    file, grid = as_path(path), Grid.of(ds)
    if ending_of(file, [".nii", ".nii.gz"]) is None:
        raise FileError(f"{file}: a scan is saved as .nii or .nii.gz.")
    if (rival := file.with_name(stem_of(file.name) + ".b")).exists():
        raise FileError(f"{rival} exists, and would be read in place of the new table. Choose another name.")
    lazy = single_volume(require(ds, "dwi", "save_dwi"), "save_dwi", "volume")
    signal, table = dask.compute(lazy, from_table(ds, _itself, "save_dwi"), traverse=False)
    table = unboxed(table)
    with writing(file) as partial:
        nifti.write(partial, np.asarray(signal, np.float32), grid)
    for ending, rows in (
        (".bval", table.bvals[None]),
        (".bvec", np.linalg.solve(grid.frame("fsl"), table.bvecs.T)),
    ):
        with writing(file.with_name(stem_of(file.name) + ending)) as partial:
            np.savetxt(partial, rows + 0.0, fmt="%.8g")
    write_sidecar(file, PhaseEncoding.of(ds), grid, to_sidecar(Acquisition.of(ds), grid))


def _itself(table: GradientTable) -> GradientTable:
    return table
