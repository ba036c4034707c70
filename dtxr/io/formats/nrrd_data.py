"""Where a NRRD keeps its voxels: every type and encoding, in one file or in many."""

import bz2
import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from dtxr.io.files import existing_file
from dtxr.io.voxels import Voxels, in_memory
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, warn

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
_ENCODINGS = {name: name for name in ("raw", "gzip", "bzip2", "hex", "text")}
_ENCODINGS |= {"gz": "gzip", "bz2": "bzip2", "txt": "text", "ascii": "text"}


def voxels(path: Path, fields: dict[str, str], sizes: list[int], header_end: int) -> Voxels:
    encoding = _ENCODINGS.get(fields["encoding"].lower())
    if encoding is None:
        raise FileError(f"{path} has the encoding {fields['encoding']!r}. Known: {', '.join(_ENCODINGS)}.")
    shape = (*sizes, *[1] * (4 - len(sizes)))
    dtype, lines = _dtype(path, fields, encoding), int(fields.get("lineskip", 0))
    skip = int(fields.get("byteskip", 0))
    if "datafile" not in fields:
        return _piece(path, header_end, lines, skip, shape, dtype, encoding)

    names, dimension = _names(fields["datafile"], skip, len(sizes))
    files = [(existing_file(path.parent / name), skip) for name, skip in names]
    if len(files) == 1:
        return _piece(files[0][0], 0, lines, files[0][1], shape, dtype, encoding)
    each = sizes[:dimension] if dimension < len(sizes) else [*sizes[:-1], sizes[-1] // max(len(files), 1)]
    if len(files) * math.prod(each) != math.prod(sizes):
        raise FileError(f"{path} names {len(files)} data files of sizes {each}, which do not fill {sizes}.")
    pieces = tuple(_piece(file, 0, lines, skip, tuple(each), dtype, encoding) for file, skip in files)
    return Voxels(path, shape, dtype, loader=partial(_joined, pieces))


def _dtype(path: Path, fields: dict[str, str], encoding: str) -> np.dtype[np.generic]:
    code = next((code for code, names in _TYPES.items() if fields["type"].lower() in names.split(",")), None)
    if code is None:
        raise FileError(f"{path} has the type {fields['type']!r}, which is not a number type of NRRD.")
    endian = fields.get("endian", "little").lower()
    if endian not in ("little", "big"):
        raise FileError(f"{path} has the endian {endian!r}, which must be 'little' or 'big'.")
    if "endian" not in fields and encoding != "text" and np.dtype(code).itemsize > 1:
        warn(
            f"{path} does not give its byte order; little is assumed. Add 'endian: little' or 'endian: big'."
        )
    return np.dtype(code).newbyteorder(">" if endian == "big" else "<")


def _names(field: str, skip: int, dimension: int) -> tuple[Iterator[tuple[str, int]], int]:
    """The data files, each with its byte skip; and how many axes one of them holds."""
    first, *listed = field.split("\n")
    if match := re.fullmatch(r"(SKIP)?LIST(?:\s+(\d+))?", first):
        rows = (line.split(maxsplit=1) if match[1] else (str(skip), line) for line in listed)
        return ((name, int(own)) for own, name in rows), int(match[2] or dimension - 1)
    if match := re.fullmatch(r"(\S*%\d*d\S*)\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)(?:\s+(\d+))?", first):
        pattern, start, last, step = match[1], int(match[2]), int(match[3]), int(match[4])
        numbers = range(start, last + (1 if step > 0 else -1), step)
        return ((pattern % n, skip) for n in numbers), int(match[5] or dimension - 1)
    return iter([(first, skip)]), dimension


def _piece(
    path: Path,
    start: int,
    lines: int,
    skip: int,
    shape: tuple[int, ...],
    dtype: np.dtype[np.generic],
    encoding: str,
) -> Voxels:
    """Lines are skipped in the file, and then bytes: in what it inflates to, if it is compressed.

    A byte skip of −1 puts the data at the end, and −1 − n puts them n bytes before it.
    """
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(lines):
            if not file.readline(2**24):
                break
        start = file.tell()
    count = math.prod(shape)
    if encoding == "gzip":
        return Voxels(path, shape, dtype, offset=skip, gzip_from=start)
    if encoding == "raw":
        from_end = path.stat().st_size - count * dtype.itemsize + skip + 1
        if skip < 0 and from_end < start:
            raise FileError(f"{path} is truncated: it is {start - from_end:,} bytes too short.")
        return Voxels(path, shape, dtype, offset=start + skip if skip >= 0 else from_end)
    if skip < 0 and encoding != "bzip2":
        raise FileError(f"{path} is in the encoding {encoding}, which allows no negative byte skip.")
    return Voxels(path, shape, dtype, loader=partial(_decoded, path, start, skip, count, dtype, encoding))


def _decoded(
    path: Path, start: int, skip: int, count: int, dtype: np.dtype[np.generic], encoding: str
) -> Array:
    size = count * dtype.itemsize
    with path.open("rb") as file:
        file.seek(start if encoding == "bzip2" else start + skip)
        if encoding == "text":
            values = np.array(file.read().replace(b",", b" ").split()[:count]).astype(dtype)
        else:
            if encoding == "hex":
                raw = bytes.fromhex(b"".join(file.read().split())[: 2 * size].decode())
            elif skip >= 0:
                raw = bz2.BZ2File(file).read(skip + size)[skip:]
            else:
                raw = bz2.BZ2File(file).read()[skip + 1 - size : skip + 1 or None]
            values = np.frombuffer(raw, dtype, len(raw) // dtype.itemsize)
    if len(values) < count:
        raise FileError(f"{path} is truncated: it holds {len(values):,} of {count:,} values.")
    return values


def _joined(pieces: tuple[Voxels, ...]) -> Array:
    return np.concatenate([in_memory(piece).ravel() for piece in pieces])
