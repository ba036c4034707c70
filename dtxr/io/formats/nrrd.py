"""NRRD and NHDR, with the NA-MIC conventions for diffusion data that 3D Slicer follows."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import nrrd
import numpy as np

from dtxr.io.files import existing_file
from dtxr.io.formats.header import Header
from dtxr.io.voxels import Voxels
from dtxr.kernels.bmatrix import directions_of
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, GradientError, GridError
from dtxr.model.grid import Grid

_SPACES = {
    "right-anterior-superior": (1, 1, 1),
    "ras": (1, 1, 1),
    "left-anterior-superior": (-1, 1, 1),
    "las": (-1, 1, 1),
    "left-posterior-superior": (-1, -1, 1),
    "lps": (-1, -1, 1),
}
_MILLIMETRES = {
    "": 1.0,
    "mm": 1.0,
    "cm": 10.0,
    "m": 1000.0,
    "um": 1e-3,
    "µm": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
}
_TYPES = {
    "i1": "signed char,int8,int8_t",
    "u1": "uchar,unsigned char,uint8,uint8_t",
    "i2": "short,short int,signed short,signed short int,int16,int16_t",
    "u2": "ushort,unsigned short,unsigned short int,uint16,uint16_t",
    "i4": "int,signed int,int32,int32_t",
    "u4": "uint,unsigned int,uint32,uint32_t",
    "i8": "longlong,long long,long long int,signed long long,signed long long int,int64,int64_t",
    "u8": "ulonglong,unsigned long long,unsigned long long int,uint64,uint64_t",
    "f4": "float",
    "f8": "double",
}
_MAX_HEADER = 2**24


def read(path: Path) -> Header:
    with path.open("rb") as file:
        if file.read(4) != b"NRRD":
            raise FileError(f"{path} is not a NRRD file: it does not start with 'NRRD'.")
        file.seek(0)
        lines = list(_header_lines(file))
        end = file.tell()
    # Key/value pairs have a name space of their own, which pynrrd merges with that of the fields. It also
    # drops what is not ASCII, which would change a data file's name.
    pairs = {
        key.strip(): value.strip()
        for key, mark, value in (line.partition(":=") for line in lines)
        if mark and ": " not in key
    }
    plain = [line for line in lines if line.partition(":=")[0].strip() not in pairs]
    fields = nrrd.read_header([line.replace("µ", "u") for line in plain])
    for line in plain:
        if match := re.match(r"data ?file: (.*)", line):
            fields.pop("datafile", None)
            fields["data file"] = match[1].strip()

    signs = _SPACES.get(str(fields.get("space")).lower().removesuffix("-time"))
    if signs is None or "space directions" not in fields:
        raise GridError(
            f"{path} does not say how it lies in the body: it needs 'space directions' and a 'space' such as "
            f"left-posterior-superior, but its space is {fields.get('space')!r}."
        )
    directions = [
        np.full(3, np.nan) if d is None else np.asarray(d, float) for d in fields["space directions"]
    ]
    spatial = tuple(axis for axis, direction in enumerate(directions) if np.isfinite(direction).all())
    if len(spatial) != 3 or len(directions) != len(fields["sizes"]):
        raise GridError(f"{path} must have three axes with a space direction, but has {len(spatial)}.")
    units = [str(unit).lower() for unit in fields.get("space units", ["mm"] * 3)]
    if unknown := set(units) - set(_MILLIMETRES):
        raise GridError(f"{path} has the space units {unknown.pop()!r}. Known: mm, cm, m, um.")
    affine = np.eye(4)
    affine[:3] = np.column_stack(
        [*(directions[axis] for axis in spatial), fields.get("space origin", np.zeros(3))]
    )
    affine[:3] *= np.multiply(signs, [_MILLIMETRES[unit] for unit in units])[:, None]

    # The measurement frame's vectors are its columns.
    frame = np.diag(signs) @ np.asarray(fields.get("measurement frame", np.eye(3)), float).T
    if not abs(np.linalg.det(frame)) > 1e-6:
        raise GridError(f"{path} has a singular measurement frame.")
    frame = frame / np.linalg.norm(frame, axis=0)
    return Header(
        path,
        _voxels(path, fields, end),
        affine,
        spatial_axes=spatial,
        gradients=_gradients(path, pairs, frame),
        tensor_convention="nrrd",
        measurement_frame=frame,
    )


def _header_lines(file: IO[bytes]) -> Iterator[str]:
    while (line := file.readline(_MAX_HEADER)).strip() and file.tell() < _MAX_HEADER:
        if not line.startswith(b"#"):
            yield line.decode("utf-8", "surrogateescape").rstrip()


def _voxels(path: Path, fields: dict[str, Any], header_end: int) -> Voxels:
    code = next((code for code, names in _TYPES.items() if fields["type"].lower() in names.split(",")), None)
    if code is None:
        raise FileError(f"{path} has the type {fields['type']!r}, which is not a number type of NRRD.")
    dtype = np.dtype(code).newbyteorder(">" if fields.get("endian") == "big" else "<")
    shape = [int(n) for n in fields["sizes"]]
    shape += [1] * (4 - len(shape))
    data, start = path, header_end
    if name := fields.get("data file"):
        if name.startswith("LIST") or re.search(r"%\d*d\S*\s+-?\d+\s+-?\d+", name):
            raise FileError(f"{path} keeps its data in several files. Join them with 'unu save -f nrrd'.")
        data, start = existing_file(path.parent / name), 0

    encoding, skip = fields["encoding"].lower(), int(fields.get("byte skip", fields.get("byteskip", 0)))
    if encoding not in ("raw", "gz", "gzip"):
        return Voxels(data, tuple(shape), dtype, loader=partial(_decoded, path, fields, header_end))
    with data.open("rb") as file:
        file.seek(start)
        for _ in range(min(int(fields.get("line skip", fields.get("lineskip", 0))), 10**6)):
            file.readline(_MAX_HEADER)
        start = file.tell()
    if encoding != "raw":
        return Voxels(data, tuple(shape), dtype, offset=skip, gzip_from=start)
    at_end = data.stat().st_size - int(np.prod(shape, dtype=float)) * dtype.itemsize
    return Voxels(data, tuple(shape), dtype, offset=start + skip if skip >= 0 else max(at_end, start))


def _decoded(path: Path, fields: dict[str, Any], header_end: int) -> Array:
    with path.open("rb") as file:
        file.seek(header_end)
        return np.asarray(nrrd.read_data(fields, file, str(path), index_order="C")).ravel()


def _gradients(path: Path, pairs: dict[str, str], frame: Array) -> tuple[Array, Array] | None:
    """The b-value is the nominal one at the longest vector (or largest matrix), and scales with its
    square.
    """
    entries, repeats = {}, {}
    for key, value in pairs.items():
        if match := re.fullmatch(r"DWMRI_(gradient|B-matrix|NEX)_(\d+)", key):
            if match[1] == "NEX":
                repeats[int(match[2])] = int(value)
            else:
                entries[int(match[2])] = [float(number) for number in value.split()]
    if not entries:
        return None
    rows: list[list[float]] = []
    for index in sorted(entries):
        if index != len(rows) or not 1 <= repeats.get(index, 1) <= 10**5:
            raise GradientError(
                f"{path}: the gradient of volume {len(rows)} is missing, or its NEX is wrong."
            )
        rows += [entries[index]] * repeats.get(index, 1)
    if "DWMRI_b-value" not in pairs or {len(row) for row in rows} not in ({3}, {6}):
        raise GradientError(
            f"{path} needs a DWMRI_b-value, and 3 numbers for each gradient or 6 for each B-matrix."
        )
    table = np.nan_to_num(rows)
    if table.shape[1] == 6:
        sizes, vectors, _ = directions_of(table)
    else:
        sizes = (table**2).sum(axis=1)
        vectors = table / np.sqrt(np.where(sizes > 0, sizes, 1))[:, None]
    return float(pairs["DWMRI_b-value"]) * sizes / (sizes.max() or 1), vectors @ frame.T


def write(path: Path, array: Array, grid: Grid, *, kind: str = "list") -> None:
    """Save (…, z, y, x) in the source's own axis order, with any vectors or tensors in RAS axes."""
    data, affine = grid.to_source(array), grid.source_affine
    fields = {
        "space": "right-anterior-superior",
        "space directions": affine[:3, :3].T,
        "space origin": affine[:3, 3],
        "kinds": ["space"] * 3,
        "encoding": "gzip",
    }
    if data.ndim == 4:
        data = np.moveaxis(data, 3, 0)
        fields["space directions"] = np.vstack([np.full(3, np.nan), affine[:3, :3].T])
        fields |= {"kinds": [kind, "space", "space", "space"], "measurement frame": np.eye(3)}
    nrrd.write(str(path), data, fields, compression_level=1)
