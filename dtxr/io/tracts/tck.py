"""MRtrix's .tck: world points and nothing else."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from nibabel.streamlines import TckFile

from dtxr.io.tracts.common import from_sequences
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines

_START = 128


def read(path: Path) -> tuple[Streamlines, Grid | None]:
    return from_sequences(TckFile.load(str(path)).streamlines, {}, {}), None


def write(path: Path, parts: Iterable[Streamlines], grid: Grid | None) -> None:
    """nibabel writes line by line in Python, which takes longer than tracing them."""
    count = 0
    with path.open("wb") as file:
        file.seek(_START)
        for part in parts:
            rows = np.ascontiguousarray(part.points, "<f4").view("V12").ravel()
            np.insert(rows, part.offsets[1:], np.full(3, np.nan, "<f4").view("V12")).tofile(file)
            count += len(part)
        np.full(3, np.inf, "<f4").tofile(file)
        file.seek(0)
        file.write(f"mrtrix tracks\ndatatype: Float32LE\ncount: {count}\nfile: . {_START}\nEND\n".encode())
