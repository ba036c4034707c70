"""Open a series with reversed phase encoding, which is often a few b0 volumes without a table."""

import numpy as np
import xarray as xr

from dtxr.io.dwi import dataset_of
from dtxr.io.files import PathLike, as_path
from dtxr.io.formats import is_image, read_header, stem_of
from dtxr.io.formats.header import Header
from dtxr.io.runs import Given, open_run, with_directions_settled
from dtxr.io.sidecars import beside, find_table
from dtxr.model.errors import GradientError, warn
from dtxr.model.history import recorded

#: As many volumes as could be a whole scan whose table was lost.
_A_SCAN = 7


def open_reverse(path: PathLike) -> xr.Dataset:
    """As `open_dwi`, but the series may be one volume, and is all b0 if it has no table."""
    file = as_path(path)
    table = _missing_table(read_header(file)) if is_image(file) and not file.is_dir() else (None, None)
    given = Given(file, None, *table, None, None, None)
    run = open_run(given, None, "auto", alone=False, plain=True, b0_threshold=None, b_scaling="auto")
    if run.table.bvals.max() <= 50:  # b0 volumes may be labelled 5, with a direction
        run = run._replace(table=type(run.table)(run.table.bvals, run.table.bvecs, 50.0))
    elif len(run.table.directions):
        run = with_directions_settled(run)
    # A DICOM folder is often named after the patient.
    attrs = recorded({}, "open_reverse", path=run.name if file.is_dir() else path)
    ds = dataset_of(run, None, attrs)
    ds.encoding["source"] = str(file)
    return ds


def _missing_table(header: Header) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Zeros for the b-values and the vectors that the image lacks, and None for those that it has."""
    volumes, stem, files = header.n_volumes, stem_of(header.path.name), beside(header.path)
    if header.gradients is not None or "grad" in files:
        return None, None
    if files and all(file.name.lower().startswith("bv") for file in files.values()):
        try:  # a plain "bvals" in the folder is as likely the main scan's
            find_table(header, None, None, None, None)
        except GradientError:
            files = {}
    if "bval" in files:
        return None, None if "bvec" in files else np.zeros((3, volumes))
    if volumes >= _A_SCAN and not stem.endswith("_epi"):
        warn(
            f"{header.path} has no b-values beside it, so all its {volumes} volumes are taken to be b0. If "
            "some are weighted, open it with dtxr.open_dwi(path, bval=, bvec=), and pass that."
        )
    return np.zeros(volumes), np.zeros((3, volumes))
