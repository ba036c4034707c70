"""Matrices in text files, and what all conventions ask of one."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dtxr.io.files import writing
from dtxr.io.text import parse_numbers, read_text
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.pointmaps import PointMap
from dtxr.kernels.rotations import orthogonal_part
from dtxr.model.errors import FileError, GradientError
from dtxr.model.grid import Grid
from dtxr.ops.registration.lazy import LazyTransform, Solution

#: Tools compute in single precision, or print six digits, however many their files seem to have.
SINGLE = 2e-6
_HEXADECIMAL = re.compile(r"0x[0-9a-f]+\.?[0-9a-f]*p[+-]?\d{1,3}", re.IGNORECASE)


def numbers_in(text: str, name: str) -> Array:
    try:
        return parse_numbers(text, name)
    except GradientError as error:
        raise FileError(str(error)) from None


def read_matrix(file: Path, rows: tuple[int, ...]) -> Array:
    """A 4×4 matrix, from one of these numbers of *rows*.

    Words outside comments are refused: they would be the header of some other convention.
    """
    text = _HEXADECIMAL.sub(lambda match: repr(float.fromhex(match[0])), read_text(file, exact=False))
    for n, line in enumerate(text.split("\n"), 1):
        if word := re.search(
            r"(?<![\w.])(?!nan\b|inf\b)[^\W\d]\w*", re.split(r"#|%|//", line)[0], re.IGNORECASE
        ):
            raise FileError(
                f"{file}, line {n}: {word[0][:40]!r} is not a number. "
                "A matrix file holds only numbers, and comments that start with #."
            )
    table = numbers_in(text, str(file))
    if len(table) not in rows or table.shape[1] != 4:
        raise FileError(
            f"{file} has {len(table)} row(s) of {table.shape[1]} numbers, "
            f"and this convention's matrix has {' or '.join(map(str, rows))} rows of 4."
        )
    return completed(table, str(file))


def completed(table: Array, name: str) -> Array:
    """The invertible 4×4 matrix of which *table* has three rows or all."""
    if not np.isfinite(table).all():
        raise FileError(f"{name} has numbers that are not finite. The registration that wrote it failed.")
    if len(table) == 4 and not np.allclose(table[3], [0, 0, 0, 1], rtol=0, atol=1e-6):
        raise FileError(
            f"{name}: the last row must be 0 0 0 1, but is {table[3].tolist()}. Is it transposed?"
        )
    most, _, least = np.linalg.svd(table[:3, :3], compute_uv=False)
    if not least > 1e-6 * most:
        raise FileError(f"{name} holds a singular matrix, which flattens space and has no inverse.")
    return np.vstack([table[:3], [0, 0, 0, 1]])


def precision_of(matrix: Array) -> float:
    """Just under a unit of its last decimal. Numbers with fewer than three were typed, and are exact."""
    linear = matrix[:3, :3]
    decimals = next((n for n in range(6) if np.array_equal(linear.round(n), linear)), 0)
    return 0.99 * 10.0**-decimals if decimals >= 3 else SINGLE


def is_rotation(matrix: Array, tolerance: float | None = None) -> bool:
    """Whether it turns without mirroring, stretching or shearing; by default to its own precision."""
    error = np.abs(orthogonal_part(matrix[:3, :3]) - matrix[:3, :3]).max()
    return bool(np.linalg.det(matrix[:3, :3]) > 0 and error < (tolerance or precision_of(matrix)))


def by_matrix(forward: Array, is_rigid: bool, source: Grid | None, target: Grid | None) -> LazyTransform:
    model = "rigid" if is_rigid else "affine"
    return LazyTransform.of(Solution(PointMap((forward,))), model, source, target, {})


def matrix_of(lazy: LazyTransform, file: Path, advice: str) -> Array:
    """From the registered data to the target. This computes, unless the transform is nonlinear."""
    matrix = None if lazy.model == "nonlinear" else lazy.solution().forward.matrix
    if matrix is None:
        raise FileError(f"{file}: a nonlinear transform cannot be saved as a matrix. {advice}")
    return matrix


def spelt(numbers: Iterable[float]) -> str:
    """With all their digits."""
    return " ".join(repr(float(number) + 0.0) for number in numbers)


def write_lines(file: Path, lines: Iterable[str]) -> None:
    with writing(file) as partial:
        partial.write_bytes("".join(f"{line}\n" for line in lines).encode())
