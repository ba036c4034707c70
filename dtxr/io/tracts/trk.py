"""TrackVis's .trk: millimetres from the corner of a reference image, with data by point and by line."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.orientations import aff2axcodes
from nibabel.streamlines import Field, trk

from dtxr.io.tracts.common import Contents, loses_digits, width
from dtxr.io.tracts.trk_space import placed
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, warn
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines, as_labels

_HEADER_SIZE = 1000
_WIDTHS = (Field.NB_SCALARS_PER_POINT, Field.NB_PROPERTIES_PER_STREAMLINE)
#: Types to restore, since the format keeps only floats.
_TYPES = {
    "seed": np.int64,
    "target": np.int64,
    "label": np.int64,
    "stop_first": np.uint8,
    "stop_last": np.uint8,
}


def read(path: Path, like: Grid | None) -> Contents:
    """nibabel drops empty lines, and gives voxels for millimetres where the matrix is missing."""
    header = _header(path)
    n_scalars, n_properties = (int(header[key]) for key in _WIDTHS)
    words = np.fromfile(path, header.dtype["hdr_size"], offset=header.nbytes).astype(np.int32, copy=False)
    starts = _starts(words, 3 + n_scalars, n_properties)
    starts = starts[: 1 + _count(path, int(header[Field.NB_STREAMLINES]), starts, words)]

    properties = starts[1:, None] + np.arange(-n_properties, 0)
    is_point = np.ones(starts[-1], bool)
    is_point[starts[:-1]] = is_point[properties] = False
    rows = words[: starts[-1]][is_point].view(np.float32).reshape(-1, 3 + n_scalars)
    points, grid = placed(path, header, rows[:, :3], like)
    by_point = _named(path, header["scalar_name"], rows[:, 3:], "scalars")
    by_line = _named(path, header["property_name"], words[properties].view(np.float32), "properties")
    return Contents(Streamlines(points, words[starts[:-1]], by_point, by_line), grid)


def _header(path: Path) -> Any:
    with path.open("rb") as file:
        raw = file.read(_HEADER_SIZE)
    if not raw.startswith(b"TRACK"):
        raise FileError(f"{path} is no .trk file: it does not start with 'TRACK'.")
    if len(raw) < _HEADER_SIZE:
        raise EOFError
    order = "<" if int.from_bytes(raw[-4:], "little") == _HEADER_SIZE else ">"
    header = np.frombuffer(raw, trk.header_2_dtype.newbyteorder(order)).reshape(())
    if header["hdr_size"] != _HEADER_SIZE or min(header[key] for key in _WIDTHS) < 0:
        raise FileError(
            f"{path} has a damaged header: its size is not 1000, or a number of columns is negative."
        )
    if header["version"] == 3:
        warn(f"{path} is of version 3, which TrackVis does not describe. It is read as version 2.")
    elif header["version"] not in (1, 2):
        raise FileError(f"{path} is of version {header['version']}, but TrackVis describes only 1 and 2.")
    return header


def _starts(words: Array, per_point: int, per_line: int) -> Array:
    """The word at which each whole record starts, and last where they end."""
    view, starts, at = words.view(np.int32).data, [0], 0  # the view drops the byte order's mark
    while at < len(view) and view[at] >= 0:
        at += 1 + view[at] * per_point + per_line
        if at <= len(view):
            starts.append(at)
    return np.array(starts)


def _count(path: Path, declared: int, starts: Array, words: Array) -> int:
    """How many of the records are streamlines. A header that counts 0 leaves that open."""
    found, size = len(starts) - 1, path.stat().st_size - _HEADER_SIZE
    whole = 4 * starts[-1] == size
    if found < declared:
        raise FileError(f"{path} is truncated or damaged: it holds {found} of {declared} streamlines.")
    if declared <= 0 and not whole:
        raise FileError(f"{path} is truncated or damaged after {found} streamlines.")
    if declared <= 0 or (whole and found == declared):
        return found
    if whole and words[starts[declared] :].any():
        warn(f"{path} holds {found} streamlines, though its header counts {declared}. All are read.")
        return found
    warn(
        f"{path} has {size - 4 * starts[declared]} bytes after its {declared} streamlines. They are ignored."
    )
    return declared


def _named(path: Path, slots: Array, table: Array, unnamed: str) -> dict[str, Array]:
    """The columns by name. A name ends at a NUL, after which nibabel puts the number of its columns."""
    entries = []
    for slot in slots.tolist():
        name, _, rest = slot.decode("latin1").partition("\0")
        entries.append((name, int(rest) if name and rest.isdecimal() else 1))
    if sum(n for name, n in entries if name) == table.shape[1]:
        entries = [(name, n) for name, n in entries if name]
    owners = [i if name else -1 for i, (name, n) in enumerate(entries) for _ in range(min(n, table.shape[1]))]
    owners = (owners + [-1] * table.shape[1])[: table.shape[1]]
    data: dict[str, Array] = {}
    for owner in dict.fromkeys(owners):
        key = name = unnamed if owner < 0 else entries[owner][0]
        while key in data:
            key += f"_{len(data) + 1}"
        if key != name:
            warn(f"{path} uses the name {name!r} again. Those data are called {key!r}.")
        values = np.ascontiguousarray(table[:, np.equal(owners, owner)])
        data[key] = _restored(key, values[:, 0] if values.shape[1] == 1 else values)
    return data


def _restored(name: str, values: Array) -> Array:
    """dtxr's own whole numbers as such. Another program may mean something else by the name."""
    with np.errstate(invalid="ignore"):
        whole = values.astype(_TYPES.get(name, values.dtype))
    if not np.array_equal(whole, values):
        return values
    return as_labels(whole) if name == "label" else whole


def write(path: Path, parts: Iterable[Streamlines], grid: Grid | None, attrs: Mapping[str, Any]) -> None:
    """nibabel writes line by line in Python, which takes longer than tracing them."""
    assert grid is not None
    if max(grid.shape) >= 2**15:
        raise FileError(
            f"A .trk file holds at most 32,767 voxels a side, not {max(grid.shape):,}. Save as .trx."
        )
    header = np.zeros((), trk.header_2_dtype.newbyteorder("<"))
    for key, value in trk.TrkFile.create_empty_header().items():
        header[key] = value
    order = ["xyz".index(dim) for dim in grid.source_dims]
    header[Field.DIMENSIONS], header[Field.VOXEL_SIZES] = (
        np.array(grid.shape[::-1])[order],
        grid.spacing[order],
    )
    header[Field.VOXEL_TO_RASMM] = grid.source_affine
    header[Field.VOXEL_ORDER] = "".join(aff2axcodes(header[Field.VOXEL_TO_RASMM].astype(float)))
    to_file = trk.get_affine_rasmm_to_trackvis(header)

    with path.open("wb") as file:
        file.seek(header.nbytes)
        for part in filter(len, parts):
            _check_digits(part)
            header[Field.NB_SCALARS_PER_POINT] = _declare(header["scalar_name"], part.point_data)
            header[Field.NB_PROPERTIES_PER_STREAMLINE] = _declare(header["property_name"], part.line_data)
            header[Field.NB_STREAMLINES] += len(part)
            _records(part, to_file).tofile(file)
        file.seek(0)
        file.write(header.tobytes())


def _check_digits(part: Streamlines) -> None:
    for name in (name for _, name, values in part.data() if loses_digits(values)):
        message = f"A .trk file keeps only seven digits, and {name!r} has more. Save as .trx, or to Zarr."
        if name not in ("seed", "target"):
            raise FileError(message)
        warn(message)  # the numbers of so many seeds are no reason to lose the streamlines


def _declare(slots: Array, data: Mapping[str, Array]) -> int:
    """Enter the names into the header. Returns the number of columns."""
    try:
        slots[: len(data)] = [trk.encode_value_in_name(width(values), name) for name, values in data.items()]
    except ValueError as error:
        raise FileError(
            f"A .trk file holds at most 10 Latin-1 names of 20 characters, which {list(data)} exceed. "
            "Save as .trx instead."
        ) from error
    return sum(map(width, data.values()))


def _records(part: Streamlines, to_file: Array) -> Array:
    """For each line: its count, its points with their data, and its own data."""
    points = np.einsum("ij,nj->ni", to_file[:3, :3].astype("f4"), part.points) + to_file[:3, 3].astype("f4")
    body = np.column_stack([points, *part.point_data.values()]).astype("<f4", copy=False)
    counts = part.n_points.astype("<i4")
    rim = np.column_stack([counts, *(values.astype("<f4").view("<i4") for values in part.line_data.values())])
    offsets = part.offsets * body.shape[1]
    places = np.column_stack([offsets[:-1], *[offsets[1:]] * (rim.shape[1] - 1)])
    return np.insert(body.ravel().view("<i4"), places.ravel(), rim.ravel())
