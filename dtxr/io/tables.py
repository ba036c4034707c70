"""Gradient tables in files: FSL, MRtrix, Camino and b-matrices."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dtxr.io.files import PathLike, existing_file
from dtxr.io.text import parse_numbers, read_text
from dtxr.kernels.bmatrix import directions_of
from dtxr.kernels.jit import Array
from dtxr.model.errors import GradientError
from dtxr.model.gradients import warn_if_off_axis
from dtxr.model.schemes import b_value

TableLike: TypeAlias = PathLike | ArrayLike

#: Where xx, xy, xz, yy, yz, zz stand in the b-matrix layouts that are in use.
_LAYOUTS = [(0, 1, 2, 3, 4, 5), (0, 3, 4, 1, 5, 2), (0, 1, 3, 2, 4, 5)]


class RawTable(NamedTuple):
    """A table as it was found."""

    bvals: Array
    bvecs: Array
    frame: str | None  # one of the grid's frames, or None if the format does not say
    name: str
    certain: bool = False  # whether the frame holds whatever bvec_frame= says


def _numbers(source: TableLike, role: str) -> tuple[Array, str]:
    if isinstance(source, str | os.PathLike):
        path = existing_file(source)
        text = read_text(path, exact=False)
        return _in_titled_order(parse_numbers(text, str(path)), text), str(path)
    try:
        table = np.array(source, float, ndmin=2)
    except (TypeError, ValueError) as error:
        raise GradientError(f"{role} must be a path or an array of numbers.") from error
    if table.ndim == 3 and table.shape[1:] == (3, 3):
        table = table.reshape(-1, 9)
    if table.ndim != 2 or not table.size:
        raise GradientError(f"{role} has the shape {table.shape}, which is not that of a table.")
    return table, role


def _in_titled_order(table: Array, text: str) -> Array:
    """Columns whose titles say z, y, x would otherwise give swapped axes without a sign of it."""
    titled = re.compile(r"(?:g|grad|dir|b?vecs?)?_?([xyz])|(b)_?(?:vals?|values?)?")
    for line in text.lower().split("\n", 20)[:20]:
        matches = [titled.fullmatch(word) for word in re.findall(r"[^\s,;#%\"']+", line)]
        titles = "".join(match[1] or match[2] if match else "?" for match in matches)
        if len(titles) == table.shape[1] and sorted(titles) in (list("xyz"), list("bxyz")):
            order = "bxyz" if titles[0] == "b" else "xyzb"
            return table[:, [titles.index(title) for title in order[: len(titles)]]]
    return table


def _check_count(found: int, name: str, what: str, volumes: int, image: str, option: str) -> None:
    if found != volumes:
        raise GradientError(
            f"{name} has {found} {what} but {image} has {volumes} volumes. "
            f"Pass the matching table with {option}=."
        )


def read_fsl(bval: TableLike, bvec: TableLike, volumes: int, image: str) -> RawTable:
    """Separate b-values and vectors, each in rows or in columns."""
    bvals, bval_name = _numbers(bval, "bval")
    if bvals.shape == (volumes, 2) and isinstance(bval, str | os.PathLike):
        raise GradientError(
            f"{bval_name} has two numbers per line. If those are decimal commas, write points instead."
        )
    if 1 not in bvals.shape:
        raise GradientError(f"{bval_name} must hold one row or column of b-values, but has {_shape(bvals)}.")
    _check_count(bvals.size, bval_name, "values", volumes, image, "bval")
    bvecs, name = _numbers(bvec, "bvec")
    if 3 not in bvecs.shape:
        raise GradientError(
            f"{name} must hold three rows or columns, but has {_shape(bvecs)}. "
            "For a table with b-values, use grad=."
        )
    bvecs = bvecs.T if len(bvecs) == 3 else bvecs
    _check_count(len(bvecs), name, "vectors", volumes, image, "bvec")
    return RawTable(bvals.ravel(), bvecs, "fsl", f"{bval_name} and {Path(name).name}")


def read_combined(grad: TableLike, volumes: int, image: str) -> RawTable:
    """One table with directions and b-values: its kind is told by its number of columns."""
    table, name = _numbers(grad, "grad")
    if len(table) != volumes and table.shape[1] == volumes:
        table = table.T
    if table.shape[1] not in _KINDS:
        hint = " It holds no b-values: pass it as bvec=, with bval=." if 3 in table.shape else ""
        raise GradientError(
            f"{name} has {_shape(table)}. "
            f"A table needs 4 columns (x y z b), 7 (a Camino scheme), or 6 or 9 (b-matrices).{hint}"
        )
    _check_count(len(table), name, "rows", volumes, image, "grad")
    return _KINDS[table.shape[1]](table, name)


def _four_columns(table: Array, name: str) -> RawTable:
    """MRtrix's x y z b in world axes, or b x y z as DSI Studio has it."""
    largest = np.abs(np.nan_to_num(table)).max(axis=0)
    if largest[0] > 10 > largest[1:].max():
        return RawTable(table[:, 0], table[:, 1:], None, name)
    if largest[:3].max() > 10:
        raise GradientError(
            f"{name} has four columns, but neither x y z b nor b x y z: "
            f"the vectors reach {largest[:3].max():g}."
        )
    is_camino = ".scheme" in Path(name).suffix.lower()
    if is_camino and largest[3] > 1e6:  # its BVECTOR form, in s/m²
        return RawTable(table[:, 3] * 1e-6, table[:, :3], None, name)
    return RawTable(table[:, 3], table[:, :3], None if is_camino else "world", name)


def _camino(table: Array, name: str) -> RawTable:
    """STEJSKALTANNER: x y z |G| Δ δ TE, in SI units."""
    strength, separation, duration = table[:, 3:6].T
    if not ((strength >= 0) & (duration >= 0) & (separation >= duration) & (separation < 10)).all():
        raise GradientError(f"{name} has 7 columns, but not Camino's x y z |G| Δ δ TE in T/m and seconds.")
    return RawTable(
        np.asarray(b_value(1e3 * strength, 1e3 * duration, 1e3 * separation)), table[:, :3], None, name
    )


def _b_matrices(table: Array, name: str) -> RawTable:
    """Take the layout, doubled off the diagonal or not, under which the matrices have rank one."""
    table = np.nan_to_num(table, posinf=0, neginf=0)
    layouts = [(0, 1, 2, 4, 5, 8)] if table.shape[1] == 9 else _LAYOUTS
    readings = [
        directions_of(table[:, list(order)] * [1, s, s, 1, s, 1]) for order in layouts for s in (1, 0.5)
    ]

    def misfit(reading: Any) -> float:
        bvals, _, off_axis = reading
        return float(off_axis[bvals >= 0.3 * bvals.max()].max()) if bvals.max() > 0 else 1.0

    best = min(readings, key=misfit)
    if misfit(best) > 0.1:
        raise GradientError(
            f"{name} has {table.shape[1]} columns, but in no known order are they b-matrices of single "
            "directions. Planar and spherical encodings are not supported."
        )
    warn_if_off_axis(misfit(best), name)
    return RawTable(best[0].clip(0), best[1], None, name)


_KINDS = {4: _four_columns, 6: _b_matrices, 7: _camino, 9: _b_matrices}


def _shape(table: Array) -> str:
    return f"{table.shape[0]} rows of {table.shape[1]}"
