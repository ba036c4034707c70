"""MRtrix's .tck: world points and nothing else."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dtxr.io.files import existing_file
from dtxr.io.tracts.common import Contents, as_points
from dtxr.model.errors import FileError, warn
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines

_START = 128
_TYPES = {"float32le": "<f4", "float32be": ">f4", "float64le": "<f8", "float64be": ">f8"}


def read(path: Path, like: Grid | None) -> Contents:
    """A row whose x is NaN ends a line, and one whose x is infinite ends them all.

    nibabel drops empty lines, and refuses Float64.
    """
    header, size = _header(path)
    source, offset = _place(path, header, size)
    values = np.fromfile(source, _dtype(path, header), offset=offset)
    rows = values[: len(values) // 3 * 3].reshape(-1, 3)
    stops = np.flatnonzero(np.isinf(rows[:, 0]))
    rows = rows[: stops[0]] if len(stops) else rows
    is_break = np.isnan(rows[:, 0])
    counts = (np.diff(np.flatnonzero(is_break), prepend=-1) - 1).astype(np.int32)
    _check_count(path, header.get("count", ""), len(counts), finished=len(stops) > 0)
    points, total = rows[~is_break], int(counts.sum(dtype=np.int64))
    if len(points) > total:
        warn(f"{path} ends with {len(points) - total} points of an unfinished streamline, which is left out.")
    return Contents(Streamlines(as_points(points[:total]), counts))


def _header(path: Path) -> tuple[dict[str, str], int]:
    """The entries by their keys in lower case, and how many bytes they take."""
    header: dict[str, str] = {}
    with path.open("rb") as file:
        if not file.readline(100).startswith(b"mrtrix tracks"):
            raise FileError(f"{path} is no .tck file: it does not start with 'mrtrix tracks'.")
        size = file.tell()
        for line in file:
            if b"\0" in line:  # the padding or the points, where END is missing
                break
            size += len(line)
            key, colon, value = line.decode("utf-8", "replace").partition("#")[0].partition(":")
            if colon:
                header[key.strip().lower()] = value.strip()
            elif key.strip() == "END":
                break
    return header, size


def _dtype(path: Path, header: dict[str, str]) -> str:
    name = header.get("datatype", "Float32")
    if name.lower() in ("float32", "float64"):
        name += "LE"
        warn(f"{path} does not give its datatype with a byte order. It is read as {name}.")
    if name.lower() not in _TYPES:
        raise FileError(
            f"{path} has the datatype {name}, but a .tck file holds Float32 or Float64, LE or BE."
        )
    return _TYPES[name.lower()]


def _place(path: Path, header: dict[str, str], size: int) -> tuple[Path, int]:
    """The file that holds the points, and the byte that they start at."""
    if not header.get("file"):
        warn(f"{path} does not say where its points start. They are taken to follow the header.")
        return path, size
    name, offset, *_ = *header["file"].split(), "0"
    if name != ".":
        return existing_file(path.parent / name), int(offset)
    if int(offset) < size:
        raise FileError(f"{path} says that its points start at byte {offset}, which is inside its header.")
    return path, int(offset)


def _check_count(path: Path, declared: str, found: int, finished: bool) -> None:
    if not declared.isdecimal():
        if not finished:
            warn(f"{path} has neither a count nor an end mark, so it may be truncated.")
    elif found < int(declared) and not finished:
        raise FileError(f"{path} is truncated: it holds {found} of {int(declared)} streamlines.")
    elif found != int(declared):
        warn(f"{path} holds {found} streamlines, though its header counts {int(declared)}. All are read.")


def write(path: Path, parts: Iterable[Streamlines], grid: Grid | None, attrs: Mapping[str, Any]) -> None:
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
