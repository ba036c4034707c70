"""Legacy VTK polydata, which 3D Slicer loads as a fibre bundle."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from dtxr.io.tracts.common import Spool, rounded_by, spooled, width
from dtxr.model.errors import FileError
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines


def write(path: Path, parts: Iterable[Streamlines], grid: Grid | None, attrs: Mapping[str, Any]) -> None:
    with spooled(parts, path.parent) as spool, path.open("wb") as file:
        counts = spool.n_points
        total = int(counts.sum(dtype=np.int64))
        if total + len(counts) >= 2**31:
            raise FileError(
                f"A VTK file cannot index {total:,} points. Select fewer streamlines, or save as .trx."
            )

        def put(title: str, key: str) -> None:
            kind, dtype = _type(spool, key)
            file.write(f"{title} {kind}\n".encode())
            file.writelines(piece.astype(dtype).tobytes() for piece in spool.pieces(key))
            file.write(b"\n")

        file.write(b"# vtk DataFile Version 4.2\ndtxr streamlines SPACE=RAS\nBINARY\nDATASET POLYDATA\n")
        put(f"POINTS {total}", "points")
        if not len(counts):
            return
        file.write(f"LINES {len(counts)} {total + len(counts)}\n".encode())
        first = 0
        for batch in np.array_split(counts, 1 + len(counts) // 50_000):
            indices = np.arange(first, first := first + int(batch.sum()))
            file.write(np.insert(indices, np.cumsum(batch) - batch, batch).astype(">i4").tobytes())
        file.write(b"\n")
        for section, size, along in (("CELL", len(counts), "streamline"), ("POINT", total, "point")):
            data = {key: column for key, column in spool.data().items() if column.along == along}
            if data:
                file.write(f"{section}_DATA {size}\nFIELD FieldData {len(data)}\n".encode())
            for key, (_, name, values) in data.items():
                put(f"{quote(name)} {width(values)} {size}", key)


def _type(spool: Spool, key: str) -> tuple[str, str]:
    """The first type that keeps every digit. Points are always floats, which is all that MRtrix reads."""
    for kind, dtype in (("float", ">f4"), ("double", ">f8")):
        if key == "points" or not any(rounded_by(dtype, piece) for piece in spool.pieces(key)):
            return kind, dtype
    is_signed = spool.sample.columns()[key].values.dtype.kind == "i"
    return ("vtktypeint64", ">i8") if is_signed else ("vtktypeuint64", ">u8")
