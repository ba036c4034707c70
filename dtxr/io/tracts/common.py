"""What the streamline formats share."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model.grid import Grid
from dtxr.model.groups import Groups
from dtxr.model.streamlines import Column, Streamlines


class Contents(NamedTuple):
    """What a reader finds."""

    lines: Streamlines
    grid: Grid | None = None
    attrs: Mapping[str, Any] = {}


def rounded_by(dtype: Any, values: Array) -> bool:
    """Whether the floating type *dtype* would change any of the *values*."""
    if values.dtype.itemsize <= np.dtype(dtype).itemsize // (1 if values.dtype.kind == "f" else 2):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        cast = values.astype(dtype)
        same = (cast == values) & (cast.astype(values.dtype) == values)  # NumPy compares int64 as float64
    return not (same | np.isnan(cast)).all()


def as_points(values: Array) -> Array:
    """In float32, unless that would round them."""
    return np.require(values, np.float64 if rounded_by(np.float32, values) else np.float32, "W")


def loses_digits(values: Array) -> bool:
    """Whether these are whole numbers that float32 would round."""
    return rounded_by(np.float32, values) and not (values[np.isfinite(values)] % 1).any()


def width(values: Array) -> int:
    return int(np.prod(values.shape[1:]))


@dataclass
class Spool:
    """All partitions, gathered on disk for a format that stores one array after another."""

    files: dict[str, IO[bytes]]
    sample: Streamlines
    n_points: Array
    groups: Groups

    def data(self) -> dict[str, Column]:
        return {key: c for key, c in self.sample.columns().items() if key not in ("points", "n_points")}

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
        counts, groups, part = [], [], Streamlines()
        for part in parts:
            counts.append(part.n_points)
            groups.append(part.groups)
            for key, column in part.columns().items():
                if key not in files:
                    files[key] = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                files[key].write(column.values.tobytes())
        yield Spool(files, part, np.concatenate(counts), Groups.joined(groups, [len(c) for c in counts]))
