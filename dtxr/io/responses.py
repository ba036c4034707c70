"""A fibre's response as MRtrix3's text file: a row per shell, and a column for each even degree."""

import re

import numpy as np
import xarray as xr

from dtxr.io.files import PathLike, as_path, existing_file, writing
from dtxr.io.text import parse_numbers, read_text
from dtxr.kernels.fibers.qball import UNIT_MASS
from dtxr.kernels.fibers.response import DEGREES
from dtxr.model.errors import FileError, GradientError
from dtxr.ops.fibers.response import SIGNAL_UNITS, as_response


def read_response(path: PathLike) -> xr.DataArray:
    """Relative to S0 if the file has a row for b0, and otherwise in the signal's units.

    With several weighted shells it has the dimension ``shell``.
    """
    file = existing_file(path)
    text = read_text(file, exact=False)
    header = re.search(r"#\s*shells:(.*)", text, re.IGNORECASE)
    try:
        rows = parse_numbers(text, str(file))
        shells = parse_numbers(header[1], f"The line of shells in {file}").ravel() if header else None
    except GradientError as error:
        raise FileError(str(error)) from error
    if rows.shape[1] < 2:
        raise FileError(f"{file} has one number a row, as the response of grey matter or fluid has.")
    if shells is not None and len(shells) != len(rows):
        raise FileError(f"{file} names {len(shells)} shell(s), but has {len(rows)} row(s).")
    rows, units = np.pad(rows, ((0, 0), (0, len(DEGREES))))[:, : len(DEGREES)], SIGNAL_UNITS
    if len(rows) > 1 and rows[0, 0] > 0 and not rows[0, 1:].any():
        rows, units = rows[1:] / (rows[0, 0] * UNIT_MASS), "1"
    if len(rows) == 1:
        return as_response(rows[0], None if shells is None else float(shells[-1]), units)
    if shells is None:
        raise FileError(
            f"{file} has several rows. Name their b-values above them, as in '# Shells: 0,1000,2000'."
        )
    return as_response(rows, None, units, ("shell",)).assign_coords(shell=shells[-len(rows) :])


def write_response(response: xr.DataArray, path: PathLike) -> None:
    """Of one that is relative to S0."""
    rows = [np.eye(len(DEGREES))[0] / UNIT_MASS, response.values]
    with writing(as_path(path)) as partial:
        np.savetxt(partial, rows, "%.9g", header=f"Shells: 0,{response.attrs['shell']:g}")
