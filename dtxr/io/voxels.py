"""The voxels of an image file as a lazy array, whatever the header's format.

An uncompressed file is read chunk by chunk. A gzip stream cannot be entered in the middle, so one task
inflates it: into memory if it is small, or else into a nameless temporary file. If the array is one small
chunk, the same task converts it too.
"""

import math
import os
import socket
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from isal import isal_zlib

from dtxr.io.files import note_input, reading
from dtxr.kernels.jit import Array
from dtxr.kernels.mirror import can_mirror, mirror
from dtxr.model.errors import FileError
from dtxr.ops.boxes import gather, unboxed
from dtxr.ops.inputs import OPEN_TASK, WORTH_HOLDING

#: Limits on what a header may claim. An HCP scan has 174 voxels along an axis and 4.2 GB.
MAX_AXIS, MAX_BYTES = 32_767, 2**38
_IN_MEMORY = 512 * 2**20
_PIECE = 2**20
#: The bytes of a file from which its rows are reversed by a kernel.
_WORTH_COMPILING = 2**24


@dataclass(frozen=True)
class Voxels:
    """Where and how an array is stored."""

    path: Path
    shape: tuple[int, ...]  # the fastest axis first: i, j, k, … for most files
    dtype: np.dtype[Any]
    offset: int = 0  # into the file, or into what gzip inflates to: there, −1 − n ends n bytes before the end
    gzip_from: int | None = None  # where in the file a gzip stream starts
    slope: float = 1.0
    intercept: float = 0.0
    loader: Callable[[], Array] | None = None  # reads a rare encoding whole, as a flat array
    stamp: tuple[int, int] = field(init=False)  # so that a changed file makes new tasks

    def __post_init__(self) -> None:
        status = self.path.stat()
        note_input(self.path)
        object.__setattr__(self, "stamp", (status.st_size, status.st_mtime_ns))
        claim = f"{self.path}: the header claims {'×'.join(map(str, self.shape))} values of type {self.dtype}"
        if self.dtype.kind not in "biuf":
            raise FileError(f"{claim}. Only real numbers can be read; save the magnitude image.")
        if not self.shape or min(self.shape) < 1 or max(self.shape) > MAX_AXIS or self.nbytes > MAX_BYTES:
            raise FileError(
                f"{claim}. The limits are 1 to {MAX_AXIS:,} along an axis and {MAX_BYTES >> 30} GiB."
            )
        room = (
            status.st_size if self.gzip_from is None else 1032 * status.st_size
        )  # the best that gzip can do
        if self.loader is None and max(self.offset, 0) + self.nbytes > room:
            raise FileError(
                f"{claim}, or {self.nbytes:,} bytes, but the file has {status.st_size:,}. "
                "It is truncated or corrupt."
            )

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_scaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)


def lazy_array(
    voxels: Voxels, axes: list[int], indices: list[Array], chunks: list[Any], dtype: Any
) -> da.Array:
    """The stored *axes* in that order (the others have length 1), each taken at its *indices*."""
    meta, shape = np.empty((0,) * len(axes), dtype), tuple(map(len, indices))
    is_one_chunk = all(size >= n for size, n in zip(chunks, shape, strict=True))
    if is_one_chunk and math.prod(shape) * meta.itemsize <= WORTH_HOLDING and _streams(voxels, axes[0]):
        whole = partial(_read_while_inflating, voxels, axes, indices, meta.dtype)
        name = f"read-{tokenize(voxels, axes, indices, meta.dtype)}"
        return da.Array({(name, *[0] * len(axes)): (whole,)}, name, [(n,) for n in shape], meta=meta)
    opened = gather(partial(_open, voxels), name=OPEN_TASK)
    arguments = [
        item
        for n, (index, c) in enumerate(zip(indices, chunks, strict=True))
        for item in (da.from_array(index, (c,)), (n,))
    ]
    read = partial(_read, voxels=voxels, axes=axes, dtype=np.dtype(dtype))
    return da.blockwise(
        read, tuple(range(len(axes))), opened, (), *arguments, meta=meta, token="read", align_arrays=False
    )


def _streams(voxels: Voxels, axis: int) -> bool:
    """Whether it is a gzip stream in which one step along *axis* follows the other."""
    return voxels.loader is None and voxels.gzip_from is not None and math.prod(voxels.shape[axis + 1 :]) == 1


def _open(voxels: Voxels) -> "Array | _Spilled | None":
    if voxels.loader is None and voxels.gzip_from is None:
        return None
    with reading(voxels.path, "an image"):
        return _Spilled(voxels) if voxels.loader is None and voxels.nbytes > _IN_MEMORY else in_memory(voxels)


def in_memory(voxels: Voxels) -> Array:
    """The stored values, unscaled, with the slowest axis first."""
    if voxels.loader is not None:
        flat = voxels.loader()
    elif voxels.gzip_from is None:
        flat = np.fromfile(voxels.path, voxels.dtype, math.prod(voxels.shape), offset=voxels.offset)
    else:
        out, filled = np.empty(voxels.nbytes, np.uint8), 0
        for piece in _payload(voxels):
            out[filled : filled + len(piece)] = np.frombuffer(piece, np.uint8)
            filled += len(piece)
        flat = out.view(voxels.dtype)
    return flat.reshape(voxels.shape[::-1])


def _read(opened: Array, *indices: Array, voxels: Voxels, axes: list[int], dtype: np.dtype[Any]) -> Array:
    source = unboxed(opened)
    with reading(voxels.path, "an image"):
        if source is None:
            source = np.memmap(voxels.path, voxels.dtype, "r", voxels.offset, voxels.shape[::-1])
        elif isinstance(source, _Spilled):
            source = source.mapped()
        view = _oriented(source, axes, indices)
        out = np.empty([len(index) for index in indices], dtype)
        for target, index in zip(out, indices[0], strict=True):  # a volume at a time stays in the cache
            _convert(view[index], voxels, target)
    return out


def _read_while_inflating(
    voxels: Voxels, axes: list[int], indices: list[Array], dtype: np.dtype[Any]
) -> Array:
    """Each volume is converted while it is in the cache, and the stored values are never held whole."""
    with reading(voxels.path, "an image"):
        out = np.empty([len(index) for index in indices], dtype)
        for number, volume in enumerate(_volumes(voxels, axes[0])):
            for place in np.flatnonzero(indices[0] == number):
                _convert(_oriented(volume, axes, indices)[0], voxels, out[place])
    return out


def _volumes(voxels: Voxels, axis: int) -> Iterator[Array]:
    """The stored array, one step of its slowest *axis* at a time. Each overwrites the one before."""
    volume = np.empty([1 if n == axis else size for n, size in enumerate(voxels.shape)][::-1], voxels.dtype)
    room, filled = volume.reshape(-1).view(np.uint8).data, 0
    for piece in _payload(voxels):
        start = 0
        while count := min(len(piece) - start, len(room) - filled):
            room[filled : filled + count] = piece[start : start + count]
            start, filled = start + count, (filled + count) % len(room)
            if not filled:
                yield volume


def _oriented(stored: Array, axes: list[int], indices: Sequence[Array]) -> Array:
    """A view along *axes*, with all but the first taken at their *indices*."""
    rest = [axis for axis in range(stored.ndim) if axis not in axes]
    view = np.asarray(stored).T.transpose(*rest, *axes)[(0,) * len(rest)]
    return view[(slice(None), *map(_as_slice, indices[1:]))]


def _convert(stored: Array, voxels: Voxels, target: Array) -> None:
    if voxels.intercept != 0:  # in double precision, since the two terms may all but cancel
        target[...] = stored * np.float64(voxels.slope) + voxels.intercept
    elif voxels.nbytes >= _WORTH_COMPILING and can_mirror(stored[..., ::-1], target):
        mirror(stored[..., ::-1], voxels.slope, target)
    else:
        target[...] = stored
        if voxels.slope != 1:
            target *= target.dtype.type(voxels.slope)


def _as_slice(index: Array) -> slice:
    """A run of indices that rises or falls by one."""
    step = 1 if index[-1] >= index[0] else -1
    return slice(index[0], index[-1] + step if index[-1] + step >= 0 else None, step)


def _inflated(voxels: Voxels) -> Iterator[bytes]:
    """The whole stream in pieces, checksums verified. It may have several members, as bgzip writes."""
    with voxels.path.open("rb") as file:
        file.seek(voxels.gzip_from or 0)
        data = file.read(_PIECE)
        while data.strip(b"\0"):
            member = isal_zlib.decompressobj(31)
            while not member.eof:
                data = data or file.read(_PIECE)
                piece = member.decompress(data, 2 * _PIECE)
                if not (piece or data or member.eof):
                    raise FileError(f"{voxels.path} is truncated: its compressed data end early.")
                yield piece
                data = member.unconsumed_tail
            data = member.unused_data + file.read(max(0, 2 - len(member.unused_data)))
            if not data.startswith(b"\x1f\x8b"):
                return


def _payload(voxels: Voxels) -> Iterator[memoryview]:
    """Exactly the array's bytes."""
    start = voxels.offset
    if start < 0:
        start += 1 + sum(map(len, _inflated(voxels))) - voxels.nbytes
    stop, seen = start + voxels.nbytes, 0
    for piece in _inflated(voxels):
        if start >= 0 and seen < stop and seen + len(piece) > start:
            yield memoryview(piece)[max(start - seen, 0) : stop - seen]
        seen += len(piece)
    if start < 0 or seen < stop:
        raise FileError(
            f"{voxels.path} is truncated: "
            f"it inflates to {seen:,} bytes, and the header needs {max(stop, voxels.nbytes):,}."
        )


class _Spilled:
    """An inflated array in a temporary file without a name, which not even a killed process leaves behind.

    A copy in another process of the same Linux machine opens the same file; anywhere else it inflates anew.
    """

    def __init__(self, voxels: Voxels) -> None:
        self._voxels, self._lock = voxels, threading.Lock()
        self._file: IO[bytes] | None = None
        self._descriptor()

    def _keep(self, file: IO[bytes]) -> None:
        self._file = file
        weakref.finalize(self, file.close)

    def _descriptor(self) -> IO[bytes]:
        with self._lock:
            if self._file is None:
                file = tempfile.TemporaryFile()  # noqa: SIM115 (closed with this object)
                try:
                    file.writelines(_payload(self._voxels))
                    file.flush()
                except BaseException:
                    file.close()
                    raise
                self._keep(file)
            assert self._file is not None
            return self._file

    def mapped(self) -> Array:
        return np.memmap(self._descriptor(), self._voxels.dtype, "r", 0, self._voxels.shape[::-1])

    def __getstate__(self) -> tuple[Voxels, str, tuple[Any, ...]]:
        if self._file is None:
            return self._voxels, "", ()
        return self._voxels, f"/proc/{os.getpid()}/fd/{self._file.fileno()}", _identity(self._file.fileno())

    def __setstate__(self, state: tuple[Voxels, str, tuple[Any, ...]]) -> None:
        self._voxels, link, identity = state
        self._lock, self._file = threading.Lock(), None
        try:
            if _identity(link) == identity:
                self._keep(Path(link).open("rb"))  # noqa: SIM115
        except OSError:
            pass


def _identity(file: int | str) -> tuple[Any, ...]:
    status = os.stat(file)  # noqa: PTH116 (takes a descriptor too)
    return socket.gethostname(), status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
