"""MATLAB files of version 4, in which ITK keeps binary transforms.

SciPy's reader returns a dictionary, and so would drop all but the last transform of a chain.
"""

import struct
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dtxr.io.text import MAX_BYTES
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError

#: Type, rows, columns, whether it is complex, and the length of the name.
HEADER = struct.Struct("<5i")
_TYPES = {
    (0).to_bytes(4, "little"): "<f8",
    (10).to_bytes(4, "little"): "<f4",
    (1000).to_bytes(4, "big"): ">f8",
    (1010).to_bytes(4, "big"): ">f4",
}


def is_matlab(start: bytes) -> bool:
    return start[:4] in _TYPES


def read(file: Path) -> list[tuple[str, Array]]:
    """The vectors with their names, in order."""
    if file.stat().st_size > MAX_BYTES:
        raise FileError(f"{file} is too large to hold matrices. Save a warp as a NIfTI image.")
    data, at, vectors = file.read_bytes(), 0, []
    while at < len(data):
        if len(data) < at + HEADER.size or not is_matlab(data[at : at + 4]):
            raise FileError(f"{file} is truncated or corrupt at byte {at}.")
        dtype = _TYPES[data[at : at + 4]]
        _, rows, columns, imaginary, length = struct.unpack_from(dtype[0] + "5i", data, at)
        start = at + HEADER.size + length
        end = start + rows * columns * np.dtype(dtype).itemsize
        if imaginary or min(rows, columns, length - 1) < 0 or end > len(data):
            raise FileError(f"{file} is truncated or corrupt at byte {at}.")
        name = data[at + HEADER.size : start].rstrip(b"\0").decode("latin-1")
        vectors.append((name, np.frombuffer(data[start:end], dtype).astype(float)))
        at = end
    return vectors


def packed(vectors: Iterable[tuple[str, Array]]) -> bytes:
    return b"".join(
        HEADER.pack(0, len(values), 1, 0, len(name) + 1)
        + f"{name}\0".encode()
        + values.astype("<f8").tobytes()
        for name, values in vectors
    )
