"""TrackVis's .trk: millimetres from the corner of a reference image, with data by point and by line."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from nibabel.streamlines import Field, trk

from dtxr.io.tracts.common import from_sequences, loses_digits, width
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, warn
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines


def read(path: Path) -> tuple[Streamlines, Grid | None]:
    declared = trk.TrkFile.load(str(path), lazy_load=True).header
    grid = Grid.from_source(
        declared[Field.DIMENSIONS], declared[Field.VOXEL_TO_RASMM], f"The affine of {path}"
    )
    if path.stat().st_size == trk.TrkFile.HEADER_SIZE and not declared[Field.NB_STREAMLINES]:
        return Streamlines(), grid
    found = trk.TrkFile.load(str(path)).tractogram
    if len(found) < declared[Field.NB_STREAMLINES]:
        raise FileError(
            f"{path} is truncated: it holds {len(found)} of {declared[Field.NB_STREAMLINES]} streamlines."
        )
    return from_sequences(found.streamlines, found.data_per_point, found.data_per_streamline), grid


def write(path: Path, parts: Iterable[Streamlines], grid: Grid | None) -> None:
    """nibabel writes line by line in Python, which takes longer than tracing them."""
    assert grid is not None
    header = np.zeros((), trk.header_2_dtype.newbyteorder("<"))
    for key, value in trk.TrkFile.create_empty_header().items():
        header[key] = value
    order = ["xyz".index(dim) for dim in grid.source_dims]
    header[Field.DIMENSIONS], header[Field.VOXEL_SIZES] = (
        np.array(grid.shape[::-1])[order],
        grid.spacing[order],
    )
    header[Field.VOXEL_TO_RASMM], header[Field.VOXEL_ORDER] = grid.source_affine, grid.source_axes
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
