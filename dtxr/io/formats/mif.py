"""MRtrix images: .mif, .mif.gz and .mih."""

import math
import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip

from dtxr.io.files import existing_file
from dtxr.io.formats.header import Header, opened
from dtxr.io.voxels import MAX_AXIS, Voxels
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, warn
from dtxr.model.grid import Grid

_MAX_HEADER = 2**24
_DATA_OFFSET = 1024  # in the files that dtxr writes
_DIRECTIONS = {"i": "1,0,0", "i-": "-1,0,0", "j": "0,1,0", "j-": "0,-1,0", "k": "0,0,1", "k-": "0,0,-1"}


def read(path: Path) -> Header:
    fields, zipped = read_fields(path)
    if missing := [key for key in ("dim", "vox", "layout", "datatype", "file") if key not in fields]:
        raise FileError(f"{path} is corrupt: its header has no {missing[0]!r}.")
    dim = [int(n) for n in fields["dim"][-1].split(",")]
    layout = [entry.strip() for entry in fields["layout"][-1].split(",")]
    ranks, backwards = [abs(int(entry)) for entry in layout], [entry.startswith("-") for entry in layout]
    if sorted(ranks) != list(range(len(dim))):
        raise FileError(f"{path} is corrupt: the layout {layout} is no order of its {len(dim)} axes.")
    stated = _affine(path, fields, dim)
    for axis in range(len(dim), 4):
        dim, ranks, backwards = [*dim, 1], [*ranks, axis], [*backwards, False]

    # The transform is for the header's axes; restate it for the axes as they are stored.
    affine = stated.copy()
    for axis in np.flatnonzero(backwards[:3]).tolist():
        affine[:3, 3] += affine[:3, axis] * (dim[axis] - 1)
        affine[:3, axis] *= -1
    stored = np.argsort(ranks, kind="stable").tolist()
    affine[:, :3] = affine[:, [axis for axis in stored if axis < 3]]

    scheme = _rows(fields["dw_scheme"]) if "dw_scheme" in fields else None
    if scheme is not None and scheme.shape[1] < 4:
        raise FileError(f"{path}: dw_scheme must have the four columns x, y, z and b.")
    return Header(
        path,
        _voxels(path, fields, tuple(dim[axis] for axis in stored), zipped),
        affine,
        spatial_axes=tuple(place for place, axis in enumerate(stored) if axis < 3),
        volumes_reversed=any(back and n > 1 for back, n in zip(backwards[3:], dim[3:], strict=True)),
        gradients=None if scheme is None else (scheme[:, 3], scheme[:, :3]),
        tensor_convention="mrtrix",
        phase_encoding=_phase_encoding(path, fields, stated[:3, :3], math.prod(dim[3:])),
        named_axes=stated[:3, :3],
    )


def read_fields(path: Path) -> tuple[dict[str, list[str]], bool]:
    """The lines of each key, and whether the file is compressed."""
    fields: dict[str, list[str]] = defaultdict(list)
    size = 0
    file, zipped = opened(path)
    with file:
        if file.readline(64).strip() != b"mrtrix image":
            raise FileError(f"{path} is not an MRtrix image: it does not start with 'mrtrix image'.")
        while (line := file.readline(_MAX_HEADER)) and (size := size + len(line)) < _MAX_HEADER:
            text = line.decode("utf-8", "replace").partition("#")[0].strip()
            if text == "END":
                return dict(fields), zipped
            key, _, value = text.partition(":")
            if value.strip():
                fields[key.strip().lower()].append(value.strip())
    if path.suffix.lower() == ".mih" and size < _MAX_HEADER:
        return dict(fields), zipped
    raise FileError(f"{path} is truncated or corrupt: its header has no END.")


def _rows(lines: list[str]) -> Array:
    return np.array([[float(value) for value in line.split(",")] for line in lines])


def _affine(path: Path, fields: dict[str, list[str]], dim: list[int]) -> Array:
    """For the header's axes. The lengths of the transform's columns multiply the voxel sizes."""
    count = min(3, len(dim))
    given = _rows(fields["vox"][-1:])[0, :count]
    if len(given) < count or (given < 0).any():
        raise FileError(f"{path} is corrupt: vox must be {count} positive sizes, but is {given.tolist()}.")
    sizes = np.r_[given, [np.nan] * (3 - count)]
    sizes[~np.isfinite(sizes)] = given[np.isfinite(given)].mean() if np.isfinite(given).any() else 1
    if not np.isfinite(given).all():
        warn(f"{path} has the voxel sizes {given.tolist()}. As in MRtrix3, they become {sizes.tolist()}.")
    transform = _rows(fields.get("transform", ["nan,nan,nan,nan"] * 3))[:3]
    if transform.shape != (3, 4):
        raise FileError(f"{path} is corrupt: its transform must have three rows of four numbers.")
    if not np.isfinite(transform).all():
        warn(
            f"{path} has no usable transform. As in MRtrix3, its axes are taken to run right, forward and "
            "up, about the origin. If they do not, left and right may be swapped."
        )
        transform = np.column_stack([np.eye(3), -(np.array([*dim, 1, 1][:3]) - 1) / 2 * sizes])
    return np.vstack([transform * [*sizes, 1], [0, 0, 0, 1]])


def _phase_encoding(
    path: Path, fields: dict[str, list[str]], axes: Array, volumes: int
) -> tuple[Array, Array] | None:
    """Its i, j and k are the header's *axes*, whatever the layout."""
    if "pe_scheme" in fields:
        lines = fields["pe_scheme"]
    elif "phaseencodingdirection" in fields:
        direction, time = fields["phaseencodingdirection"][-1], fields.get("totalreadouttime", ["nan"])[-1]
        time = "nan" if time == "variable" else time  # what is left of a key in which joined images differ
        lines = [f"{_DIRECTIONS.get(direction, direction)},{time}"] * min(volumes, MAX_AXIS)
    else:
        return None
    try:
        rows = np.atleast_2d(_rows(lines))
    except ValueError:
        rows = np.empty((0, 0))
    along = rows[:, :3]
    if along.shape != (volumes, 3) or not (np.isfinite(along).all() and along.any(axis=1).all()):
        warn(
            f"{path}: the phase encoding in its header is passed over, since it does not give a direction "
            f"for each of the {volumes} volumes."
        )
        return None
    vectors = along @ (axes / np.linalg.norm(axes, axis=0).clip(1e-30)).T
    times = rows[:, 3] if rows.shape[1] > 3 else np.full(volumes, np.nan)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30), times


def _voxels(path: Path, fields: dict[str, list[str]], shape: tuple[int, ...], zipped: bool) -> Voxels:
    if len(fields["file"]) > 1:
        raise FileError(f"{path} names several data files. Concatenate them, and name that one file.")
    name, offset = re.fullmatch(r"(.*?)(?:\s+(\d+))?", fields["file"][0]).groups("0")  # type: ignore[union-attr]
    if name == "." and not int(offset):
        raise FileError(f"{path} is corrupt: its header does not say at which byte the voxels start.")
    data = path if name == "." else existing_file(path.parent / name)
    intercept, slope = _rows(fields.get("scaling", ["0,1"]))[-1].tolist()
    place: dict[str, Any] = {"offset": int(offset), "gzip_from": 0 if zipped else None}
    datatype = fields["datatype"][-1].lower()
    if datatype == "bit":
        return Voxels(
            data, shape, np.dtype(np.uint8), loader=partial(_bits, data, int(offset), math.prod(shape))
        )
    match = re.fullmatch(r"(uint|int|float)(8|16|32|64)(le|be)?", datatype)
    if match is None:
        raise FileError(f"{path} has the datatype {datatype!r}. Only real numbers can be read.")
    dtype = np.dtype(match[1] + match[2]).newbyteorder(">" if match[3] == "be" else "<")
    if dtype.kind == "f" and (slope, intercept) != (1, 0):
        warn(f"{path}: its scaling is applied, although MRtrix3 ignores that of floating-point values.")
    return Voxels(data, shape, dtype, slope=slope, intercept=intercept, **place)


def _bits(path: Path, offset: int, count: int) -> Array:
    with opened(path)[0] as file:
        file.seek(offset)
        packed = np.frombuffer(file.read(-(-count // 8)), np.uint8)
    if 8 * len(packed) < count:
        raise FileError(f"{path} is truncated: it holds {8 * len(packed):,} of {count:,} voxels.")
    return np.unpackbits(packed, count=count)


def write(path: Path, array: Array, grid: Grid) -> None:
    """Save (volume, z, y, x) as floats, with each voxel's values together. Whole numbers keep their type.

    A single map may be (z, y, x).
    """
    dtype = np.dtype(array.dtype if array.dtype.kind in "iu" else np.float32).newbyteorder("<")
    name = {"f": "Float", "i": "Int", "u": "UInt"}[dtype.kind] + str(8 * dtype.itemsize)
    is_map = array.ndim == 3
    lines = [
        "mrtrix image",
        f"dim: {','.join(map(str, array.shape[::-1]))}",
        f"vox: {','.join(map(str, grid.spacing.tolist()))}" + ("" if is_map else ",1"),
        "layout: +0,+1,+2" if is_map else "layout: +1,+2,+3,+0",
        f"datatype: {name}" + ("LE" if dtype.itemsize > 1 else ""),
        *(f"transform: {','.join(map(str, row))}" for row in (grid.affine[:3] / [*grid.spacing, 1]).tolist()),
        f"file: . {_DATA_OFFSET}",
        "END\n",
    ]
    with igzip.open(path, "wb") if path.suffix.lower() == ".gz" else path.open("wb") as file:
        file.write("\n".join(lines).encode().ljust(_DATA_OFFSET, b"\0"))
        stored = array if is_map else np.moveaxis(array, 0, -1)
        file.write(np.ascontiguousarray(stored, dtype).reshape(-1).view(np.uint8).data)
