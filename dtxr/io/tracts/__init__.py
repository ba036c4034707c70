"""Streamline files. A format is a module with `write`, perhaps `read`, and a row in the tables here."""

from pathlib import Path

import numpy as np

from dtxr.io.files import PathLike, as_path, ending_of, existing_file, reading, writing
from dtxr.io.tracts import tck, trk, trx, vtk
from dtxr.io.tracts.losses import watched
from dtxr.model.errors import FileError, GridError
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines
from dtxr.ops.tracts.edit import one_group
from dtxr.ops.tracts.lazy import LINES_PER_PARTITION, LazyStreamlines

READERS = {".trk": trk.read, ".tck": tck.read, ".trx": trx.read}
WRITERS = {".trk": trk.write, ".tck": tck.write, ".trx": trx.write, ".vtk": vtk.write}
_NEED_A_GRID = (".trk", ".trx")


def save(lines: LazyStreamlines, path: PathLike) -> None:
    file = as_path(path)
    ending = ending_of(file, WRITERS)
    if ending is None:
        raise FileError(f"{file}: streamlines are saved as {', '.join(WRITERS)}. For Zarr, use .to_zarr().")
    if lines.grid is None and ending in _NEED_A_GRID:
        raise GridError(
            f"A {ending} file records a voxel grid, and these streamlines have none. Open them with like=."
        )
    with writing(file) as partial:
        WRITERS[ending](partial, watched(lines.stream(), ending), lines.grid, lines.attrs)


def is_trx_folder(path: PathLike) -> bool:
    folder = as_path(path)
    return folder.is_dir() and (folder / trx.HEADER).exists()


def load(path: PathLike, like: Grid | None, group: str | None) -> LazyStreamlines:
    """*like* places the points of a file that does not say where they are."""
    if is_trx_folder(path):
        file, ending = as_path(path), ".trx"
    else:
        file = existing_file(path)
        ending = ending_of(file, READERS) or (".trx" if file.suffix.lower() == ".zip" else "")
    if not ending:
        raise FileError(
            f"{file} is not a streamline file that dtxr reads: {', '.join(READERS)}, or a Zarr store."
        )
    with reading(file, f"a {ending} file"):
        lines, grid, attrs = READERS[ending](file, like)
    _check_finite(lines, file)
    whole = LazyStreamlines.of(lines.split(LINES_PER_PARTITION), grid, attrs)
    if group in (None, "", "/"):
        return whole.noting("open_tracts", path=path)
    return one_group(whole, lines.groups, str(group), str(file)).noting("open_tracts", path=path, group=group)


def _check_finite(lines: Streamlines, file: Path) -> None:
    if not np.isfinite(lines.points).all():
        unknown = np.flatnonzero(~np.isfinite(lines.points).all(axis=1))
        first = np.searchsorted(lines.offsets, unknown[0], "right") - 1
        raise FileError(
            f"{file} has {len(unknown)} point(s) whose position is not finite, the first in "
            f"streamline {first} (counted from 0). Remove them with the program that wrote the file."
        )
