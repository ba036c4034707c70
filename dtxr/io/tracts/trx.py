"""TRX: plain little-endian arrays in a zip archive or a folder, each named ``<name>[.<columns>].<type>``."""

import contextlib
import json
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dtxr.io.files import existing_file
from dtxr.io.tracts.common import Contents, as_points, spooled, width
from dtxr.kernels.jit import Array
from dtxr.model.errors import FileError, GridError, warn
from dtxr.model.grid import Grid
from dtxr.model.groups import Groups
from dtxr.model.streamlines import Streamlines

HEADER = "header.json"
_FIELDS = ("DIMENSIONS", "VOXEL_TO_RASMM", "NB_VERTICES", "NB_STREAMLINES")
_NUMBERS = [f"{kind}{bits}" for kind in ("int", "uint", "float") for bits in (8, 16, 32, 64)]
#: The spec's name for booleans is "bit", though each takes a byte. An earlier dtxr wrote "bool".
_TYPES = {*_NUMBERS, "bit", "bool"} - {"float8"}
#: The attribute that carries the header's other fields and the other .json files, as JSON by file name.
_NOTES = "trx_json"


def read(path: Path, like: Grid | None) -> Contents:
    """trx-python needs leave to write the file, unpacks it on disk, and refuses the older offsets."""
    with _members(path) as members:
        if HEADER not in members:
            raise FileError(f"{path} is no TRX file: it has no {HEADER} at its top.")
        header = json.loads(members.pop(HEADER)())
        if missing := [key for key in _FIELDS if key not in header]:
            raise FileError(f"The header of {path} lacks {', '.join(missing)}.")
        notes = {
            name: members.pop(name)().decode(errors="replace")
            for name in list(members)
            if name.endswith(".json")
        }
        folders = _arrays(path, members)
    if others := {key: value for key, value in header.items() if key not in _FIELDS}:
        notes[HEADER] = json.dumps(others)
    n_points, n_lines, top = int(header["NB_VERTICES"]), int(header["NB_STREAMLINES"]), folders.pop("", {})
    if n_points and (missing := [name for name in ("positions", "offsets") if name not in top]):
        raise FileError(f"{path} has no {' and no '.join(missing)}.")
    points = top.get("positions", np.empty(0, np.float32)).reshape(-1, 3)
    lines = Streamlines(
        as_points(_checked(path, "positions", points, n_points)),
        _counts(path, top.get("offsets", np.zeros(n_lines)).ravel(), n_lines, n_points),
        {name: _checked(path, f"dpv/{name}", v, n_points) for name, v in folders.pop("dpv", {}).items()},
        {name: _checked(path, f"dps/{name}", v, n_lines) for name, v in folders.pop("dps", {}).items()},
        _groups(path, folders, n_lines),
    )
    return Contents(lines, like or _grid(path, header), {_NOTES: json.dumps(notes)} if notes else {})


@contextlib.contextmanager
def _members(path: Path) -> Iterator[dict[str, Callable[[], bytes]]]:
    """How to read each file inside, less what file managers leave."""
    with contextlib.ExitStack() as stack:
        found: dict[str, Callable[[], bytes]] = {}
        if path.is_dir():
            for file in sorted(
                f for depth in ("*", "*/*", "*/*/*") for f in path.glob(depth) if not f.is_dir()
            ):
                found[file.relative_to(path).as_posix()] = partial(_file_bytes, file)
        else:
            archive = stack.enter_context(zipfile.ZipFile(path))
            for member in (member for member in archive.infolist() if not member.is_dir()):
                found[member.filename.replace("\\", "/").removeprefix("./")] = partial(archive.read, member)
        yield {name: get for name, get in found.items() if "/." not in f"/{name}"}


def _file_bytes(path: Path) -> bytes:
    return existing_file(path).read_bytes()


def _arrays(path: Path, members: Mapping[str, Callable[[], bytes]]) -> dict[str, dict[str, Array]]:
    """By folder and name."""
    folders: dict[str, dict[str, Array]] = {}
    unknown = []
    for member, get in members.items():
        folder, _, file = member.rpartition("/")
        name, _, kind = file.rpartition(".")
        stem, _, last = name.rpartition(".")
        name, columns = (stem, int(last)) if stem and last.isdecimal() else (name, 1)
        belongs = folder in ("dpv", "dps", "groups") or folder.rpartition("/")[0] == "dpg"
        if kind not in _TYPES or not (belongs or (not folder and name in ("positions", "offsets"))):
            unknown.append(member)
            continue
        if name in folders.setdefault(folder, {}):
            raise FileError(f"{path} holds {member} and another array of that name. Remove one.")
        raw, dtype = get(), np.dtype(kind if kind in _NUMBERS else "uint8")
        if not columns or len(raw) % (columns * dtype.itemsize):
            raise FileError(f"{path} is damaged: the {len(raw)} bytes of {member} make no whole rows.")
        values = np.frombuffer(raw, dtype.newbyteorder("<")).astype(dtype.name if kind in _NUMBERS else bool)
        folders[folder][name] = values.reshape(-1, columns) if columns > 1 else values
    if unknown:
        warn(f"{path} holds files that TRX does not describe, which are left out: {', '.join(unknown[:10])}.")
    return folders


def _checked(path: Path, name: str, values: Array, rows: int) -> Array:
    if len(values) != rows:
        raise FileError(f"{path} is damaged: {name} has {len(values)} rows, but its header counts {rows}.")
    return values


def _counts(path: Path, offsets: Array, n_lines: int, n_points: int) -> Array:
    """Older files lack the last offset, which is the number of points."""
    if len(offsets) not in (n_lines, n_lines + 1):
        raise FileError(f"{path} is damaged: it has {len(offsets)} offsets for {n_lines} streamlines.")
    offsets = np.append(offsets.astype(np.int64), n_points)[: n_lines + 1]
    if offsets[0] != 0 or offsets[-1] != n_points or (np.diff(offsets) < 0).any():
        raise FileError(f"{path} is damaged: its offsets do not rise from 0 to its {n_points} points.")
    return np.diff(offsets).astype(np.int32)


def _groups(path: Path, folders: dict[str, dict[str, Array]], n_lines: int) -> Groups:
    """From the folders ``groups`` and ``dpg/<group>``."""
    members = {}
    for name, listed in folders.pop("groups", {}).items():
        if (
            listed.dtype == bool
            or listed.ndim > 1
            or not ((listed >= 0) & (listed < n_lines) & (listed == np.floor(listed))).all()
        ):
            raise FileError(
                f"{path} is damaged: the group {name!r} is no list of streamlines from 0 to {n_lines - 1}."
            )
        members[name] = np.unique(listed)
        if len(members[name]) < len(listed):
            warn(f"The group {name!r} of {path} lists a streamline more than once. It counts once.")
    data = {
        folder.removeprefix("dpg/"): {k: v.ravel() for k, v in arrays.items()}
        for folder, arrays in folders.items()
    }
    if stray := [name for name in data if name not in members]:
        raise FileError(f"{path} is damaged: it has data for the group {stray[0]!r}, but no such group.")
    return Groups.of(members, data)


def _grid(path: Path, header: Mapping[str, Any]) -> Grid | None:
    """The points are in the world whatever it is."""
    if min(header["DIMENSIONS"]) < 1:
        return None
    try:
        return Grid.from_source(
            header["DIMENSIONS"], np.reshape(header["VOXEL_TO_RASMM"], (4, 4)), f"The affine of {path}"
        )
    except GridError as error:
        warn(f"{error} The streamlines have no grid. Open them with like= to give them one.")
        return None


def write(path: Path, parts: Iterable[Streamlines], grid: Grid | None, attrs: Mapping[str, Any]) -> None:
    """trx-python must know the sizes beforehand, and they are unknown until the last line is traced."""
    assert grid is not None
    notes = json.loads(attrs.get(_NOTES, "{}"))
    with spooled(parts, path.parent) as spool, zipfile.ZipFile(path, "w") as archive:

        def put(folder: str, name: str, sample: Array, pieces: Iterable[Array] | None = None) -> None:
            with archive.open(folder + _file_name(name, sample), "w", force_zip64=True) as member:
                for piece in [sample] if pieces is None else pieces:
                    member.write(piece.astype(piece.dtype.newbyteorder("<"), copy=False).tobytes())

        offsets = np.concatenate([[0], np.cumsum(spool.n_points, dtype=np.int64)]).astype(np.uint64)
        header = {
            "DIMENSIONS": [grid.shape["zyx".index(dim)] for dim in grid.source_dims],
            "VOXEL_TO_RASMM": grid.source_affine.tolist(),
            "NB_VERTICES": int(offsets[-1]),
            "NB_STREAMLINES": len(spool.n_points),
        }
        notes[HEADER] = json.dumps(json.loads(notes.get(HEADER, "{}")) | header)
        for name, text in notes.items():
            archive.writestr(name, text)
        if len(spool.n_points):
            put("", "offsets", offsets)
            put("", "positions", spool.sample.points, spool.pieces("points"))
            for key, (along, name, values) in spool.data().items():
                put("dpv/" if along == "point" else "dps/", name, values, spool.pieces(key))
        members = spool.groups.members()
        for name, lines in members.items():
            put("groups/", name, lines.astype(np.uint32))
        for group, data in spool.groups.data.items():
            for name, values in data.values.items():
                put(f"dpg/{group}/", name, values[None])
    if stale := [name for name, data in spool.groups.data.items() if data.size != len(members[name])]:
        warn(
            f"Streamlines were removed from the groups {stale[:10]}. The data on those groups are saved as "
            "they were read, and describe the whole groups."
        )


def _file_name(name: str, values: Array) -> str:
    if set(name) & set("./\\"):
        raise FileError(
            f"TRX cannot store anything named {name!r}. Sample it under a name without '.' or '/', "
            "or use .to_zarr()."
        )
    columns = f".{width(values)}" if width(values) > 1 else ""
    return f"{name}{columns}.{'bit' if values.dtype == bool else values.dtype.name}"
