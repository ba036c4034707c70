"""What the streamline formats share."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model.streamlines import Streamlines


def from_sequences(lines: Any, per_point: Mapping[str, Any], per_line: Mapping[str, Any]) -> Streamlines:
    """From nibabel's array sequences."""

    def column(name: str, values: Array) -> Array:
        values = np.array(values)
        return values[:, 0] if values.shape[1:] == (1,) else values

    if len(lines) == 0:
        return Streamlines()
    return Streamlines(
        np.array(lines.get_data(), np.float32),
        np.array(lines._lengths, np.int32),
        {name: column(name, values.get_data()) for name, values in per_point.items()},
        {name: column(name, values) for name, values in per_line.items()},
    )


def as_points(values: Array) -> Array:
    """In float32, unless that would round them."""
    with np.errstate(over="ignore"):
        single = np.require(values, np.float32, "W")
    exact = values.dtype.itemsize <= 4 or np.array_equal(single, values)
    return single if exact else np.require(values, np.float64, "W")


def loses_digits(values: Array) -> bool:
    """Whether these are whole numbers that float32 would round."""
    if values.dtype.kind != "f":
        return values.dtype.itemsize > 2 and bool((values.astype(np.float32) != values).any())
    known = values[np.isfinite(values)]
    return values.dtype.itemsize > 4 and not (known % 1).any() and (known.astype(np.float32) != known).any()


def width(values: Array) -> int:
    return int(np.prod(values.shape[1:]))


@dataclass
class Spool:
    """All partitions, gathered on disk for a format that stores one array after another."""

    files: dict[str, IO[bytes]]
    sample: Streamlines
    n_points: Array

    def pieces(self, key: str) -> Iterator[Array]:
        """The flat values of one of the sample's `columns`."""
        file, dtype = self.files[key], self.sample.columns()[key].values.dtype
        file.seek(0)
        while data := file.read(2**24):
            yield np.frombuffer(data, dtype)


@contextlib.contextmanager
def spooled(parts: Iterable[Streamlines], folder: Path) -> Iterator[Spool]:
    with contextlib.ExitStack() as stack:
        files: dict[str, IO[bytes]] = {}
        counts, part = [], Streamlines()
        for part in parts:
            counts.append(part.n_points)
            for key, column in part.columns().items():
                if key not in files:
                    files[key] = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                files[key].write(column.values.tobytes())
        yield Spool(files, part, np.concatenate(counts))
