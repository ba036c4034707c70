"""NRRD and NHDR, with the NA-MIC conventions for diffusion data that 3D Slicer follows."""

import math
import re
from pathlib import Path

import nrrd
import numpy as np

from dtxr.io.formats import nrrd_data, nrrd_dwi
from dtxr.io.formats.header import Header
from dtxr.kernels.jit import Array
from dtxr.kernels.rotations import nearest_orthogonal
from dtxr.model.errors import FileError, GridError, warn
from dtxr.model.grid import Grid

#: Every field of the format. Their names may have any case, with or without the space.
_FIELDS = re.compile(
    "content|number|type|blocksize|dimension|space|spacedimension|sizes|spacings|thicknesses|axismins|"
    "axismaxs|spacedirections|centers|centerings|kinds|labels|units|min|max|oldmin|oldmax|endian|encoding|"
    "lineskip|byteskip|sampleunits|spaceunits|spaceorigin|measurementframe|datafile"
)
_SPACES = {
    "rightanteriorsuperior(time)?|rast?": (1, 1, 1),
    "leftanteriorsuperior(time)?|last?": (-1, 1, 1),
    "leftposteriorsuperior(time)?|lpst?": (-1, -1, 1),
}
_MILLIMETRES = {
    "": 1.0,
    "mm": 1.0,
    "cm": 10.0,
    "m": 1000.0,
    "um": 1e-3,
    "µm": 1e-3,
    "μm": 1e-3,  # with the Greek letter
    "micron": 1e-3,
    "microns": 1e-3,
}
_TENSOR_KIND = re.compile(r"3d-(masked-)?(sym(metric)?-)?(matrix|tensor)", re.IGNORECASE)
_MAX_HEADER = 2**24


def read(path: Path) -> Header:
    fields, pairs, end = _header(path)
    if missing := [name for name in ("type", "sizes", "encoding") if name not in fields]:
        raise FileError(f"{path} is truncated or corrupt: its header has no {missing[0]!r}.")
    sizes = [int(n) for n in fields["sizes"].split()]
    if int(fields.get("dimension", len(sizes))) != len(sizes):
        raise FileError(f"{path} has the dimension {fields['dimension']}, but {len(sizes)} sizes.")

    space = re.sub("[- ]", "", fields.get("space", "").lower())
    signs = next((signs for names, signs in _SPACES.items() if re.fullmatch(names, space)), None)
    if signs is None or "spacedirections" not in fields:
        raise GridError(
            f"{path} does not say how it lies in the body: it needs 'space directions' and a 'space' such as "
            f"left-posterior-superior, but its space is {fields.get('space')!r}."
        )
    directions = _vectors(fields["spacedirections"])
    spatial = tuple(np.flatnonzero(np.isfinite(directions).all(axis=1) & directions.any(axis=1)).tolist())
    if len(directions) != len(sizes):
        raise GridError(f"{path} has {len(sizes)} axes, but {len(directions)} space directions.")
    if len(spatial) != 3:
        raise GridError(f"{path} must have three axes with a space direction, but has {len(spatial)}.")
    affine = np.eye(4)
    affine[:3, :3] = directions[list(spatial)].T
    if not np.isnan(origin := _vectors(fields.get("spaceorigin", "none"))).all():
        affine[:3, 3] = origin
    affine[:3] *= np.multiply(signs, _millimetres(path, fields))[:, None]

    voxels = nrrd_data.voxels(path, fields, sizes, end)
    frame = np.diag(signs) @ (_measurement_frame(path, fields) if len(sizes) > 3 else np.eye(3))
    volumes = math.prod(n for axis, n in enumerate(sizes) if axis not in spatial)
    gradients, skipped = nrrd_dwi.table(path, pairs, frame, volumes)
    return Header(
        path,
        voxels,
        affine,
        spatial_axes=spatial,
        gradients=gradients,
        tensor_convention="nrrd" if _TENSOR_KIND.search(fields.get("kinds", "")) else None,
        measurement_frame=frame,
        skipped=skipped,
    )


def _header(path: Path) -> tuple[dict[str, str], dict[str, str], int]:
    """The fields, the key/value pairs, and where the header ends.

    pynrrd merges the two, knows only some spellings, and drops what is not ASCII from a file name.
    """
    fields: dict[str, str] = {}
    pairs, lines = {}, []
    with path.open("rb") as file:
        if not file.readline(64).startswith(b"NRRD"):
            raise FileError(f"{path} is not a NRRD file: it does not start with 'NRRD'.")
        while (raw := file.readline(_MAX_HEADER)).strip() and file.tell() < _MAX_HEADER:
            lines.append(raw.decode("utf-8", "surrogateescape").strip())
        end = file.tell()
    for n, line in enumerate(lines):
        if line.startswith("#"):
            continue
        written, _, value = line.partition(":")
        name = written.lower().replace(" ", "")
        if _FIELDS.fullmatch(name) and not value.startswith("="):
            if fields.setdefault(name, value.strip()) != value.strip():
                raise FileError(f"{path} has two different lines for the field {written!r}. Remove one.")
            if name == "datafile" and re.fullmatch(r"(SKIP)?LIST(\s+\d+)?", fields[name]):
                fields[name] = "\n".join([fields[name], *lines[n + 1 :]])
                break
        elif ":=" in line:
            key, _, value = line.partition(":=")
            pairs[key.strip()] = value.strip()
        elif value:
            warn(f"{path}: {written[:40]!r} is no field of NRRD, so its line is passed over.")
        else:
            raise FileError(f"{path} is truncated or corrupt: its header has the line {line[:40]!r}.")
    return fields, pairs, end


def _vectors(text: str) -> Array:
    """A row for each vector, without its time if it has one; NaN for "none"."""
    rows = [
        [np.nan] * 3 if word.lower() == "none" else [float(n) for n in word.strip("()").split(",")]
        for word in re.findall(r"\([^()]*\)|\S+", text)
    ]
    if not rows or any(len(row) not in (3, 4) for row in rows):
        raise ValueError(f"{text!r} is not a list of vectors such as (1,0,0).")
    return np.array([row[:3] for row in rows])


def _millimetres(path: Path, fields: dict[str, str]) -> list[float]:
    words = re.findall(r'"[^"]*"|\S+', fields.get("spaceunits", "mm mm mm").lower())
    units = [word.strip('"') for word in words[:3]]
    if len(units) < 3 or set(units) - set(_MILLIMETRES):
        raise GridError(f"{path} has the space units {units}. It needs three of mm, cm, m and um.")
    return [_MILLIMETRES[unit] for unit in units]


def _measurement_frame(path: Path, fields: dict[str, str]) -> Array:
    """The field's vectors are the matrix's columns."""
    given = _vectors(fields.get("measurementframe", "none"))[:3].T
    if np.isnan(given).all():
        return np.eye(3)
    if given.shape != (3, 3) or not np.isfinite(given).all() or not abs(np.linalg.det(given)) > 1e-6:
        raise GridError(f"{path} has a singular measurement frame.")
    frame = nearest_orthogonal(given)
    if np.abs(frame - given).max() > 0.01:
        warn(
            f"{path}: the measurement frame's vectors are not perpendicular and of length 1, which would "
            "change b-values and eigenvalues. The nearest such frame is used."
        )
    return frame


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
