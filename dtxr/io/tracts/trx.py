"""TRX: a zip archive of plain arrays."""

import json
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dtxr.io.tracts.common import from_sequences, spooled, width
from dtxr.model import checks
from dtxr.model.errors import FileError
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines


def read(path: Path, like: Grid | None) -> tuple[Streamlines, Grid | None]:
    found = checks.extra("trx.trx_file_memmap", "trx", "Reading a .trx file").load(str(path))
    try:
        grid = Grid.from_source(
            found.header["DIMENSIONS"], found.header["VOXEL_TO_RASMM"], f"The affine of {path}"
        )
        return from_sequences(found.streamlines, found.data_per_vertex, found.data_per_streamline), grid
    finally:
        found.close()


def write(path: Path, parts: Iterable[Streamlines], grid: Grid | None) -> None:
    """trx-python must know the sizes beforehand, and they are unknown until the last line is traced."""
    assert grid is not None
    with spooled(parts, path.parent) as spool, zipfile.ZipFile(path, "w") as archive:
        offsets = np.concatenate([[0], np.cumsum(spool.n_points, dtype=np.int64)]).astype("<u8")
        header = {
            "DIMENSIONS": [grid.shape["zyx".index(dim)] for dim in grid.source_dims],
            "VOXEL_TO_RASMM": grid.source_affine.tolist(),
            "NB_VERTICES": int(offsets[-1]),
            "NB_STREAMLINES": len(spool.n_points),
        }
        archive.writestr("header.json", json.dumps(header))
        if not len(spool.n_points):
            return
        archive.writestr("offsets.uint64", offsets.tobytes())
        for key, (along, name, values) in spool.sample.columns().items():
            if set(name) & set("./\\"):
                raise FileError(
                    f"TRX cannot store data named {name!r}. Sample it under a name without '.' or '/'."
                )
            if key != "n_points":
                stem = "positions" if key == "points" else f"{'dpv' if along == 'point' else 'dps'}/{name}"
                columns = f".{width(values)}" if width(values) > 1 else ""
                with archive.open(f"{stem}{columns}.{values.dtype.name}", "w", force_zip64=True) as member:
                    member.writelines(piece.tobytes() for piece in spool.pieces(key))
