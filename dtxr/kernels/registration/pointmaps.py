"""Maps from world points to world points: chains of matrices and displacement fields. Points are (3, n)."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from dtxr.kernels.algebra import Matrix, Vector, as_matrix, cross, dot, scaled, shifted, transform
from dtxr.kernels.fields import nearest_known
from dtxr.kernels.jit import Array, i64, inline, kernel

#: An inverse is sought to this share of the field's spacing. Where none comes within `_FOUND`, it is NaN.
_EXACT, _FOUND = 1e-4, 0.05


@inline
def _cell(position: float, length: int) -> tuple[int, int, float, float]:
    """The nodes on both sides, the second one's share, and whether the field changes here."""
    bounded = min(max(position, 0.0), length - 1.0)
    low = max(min(i64(bounded), length - 2), 0)
    return low, min(low + 1, length - 1), bounded - low, 1.0 if bounded == position else 0.0


@inline
def _edge(field: Array, z: int, y: int, x0: int, x1: int, share: float) -> tuple[Vector, Vector]:
    first = field[z, y, x0, 0] + 0.0, field[z, y, x0, 1] + 0.0, field[z, y, x0, 2] + 0.0
    second = field[z, y, x1, 0] + 0.0, field[z, y, x1, 1] + 0.0, field[z, y, x1, 2] + 0.0
    return _mixed(first, second, share)


@inline
def _mixed(first: Vector, second: Vector, share: float) -> tuple[Vector, Vector]:
    step = shifted(second, -1.0, first)
    return shifted(first, share, step), step


@inline
def _sample(field: Array, index: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """The trilinear vector, and its slopes along z, y and x."""
    z0, z1, c, in_z = _cell(index[0], field.shape[0])
    y0, y1, b, in_y = _cell(index[1], field.shape[1])
    x0, x1, a, in_x = _cell(index[2], field.shape[2])
    v00, d00 = _edge(field, z0, y0, x0, x1, a)
    v01, d01 = _edge(field, z0, y1, x0, x1, a)
    v10, d10 = _edge(field, z1, y0, x0, x1, a)
    v11, d11 = _edge(field, z1, y1, x0, x1, a)
    below, below_y = _mixed(v00, v01, b)
    above, above_y = _mixed(v10, v11, b)
    value, along_z = _mixed(below, above, c)
    along_y = _mixed(below_y, above_y, c)[0]
    along_x = _mixed(_mixed(d00, d01, b)[0], _mixed(d10, d11, b)[0], c)[0]
    return value, scaled(along_z, in_z), scaled(along_y, in_y), scaled(along_x, in_x)


@kernel
def _displace(field: Array, to_index: Matrix, origin: Vector, points: Array) -> None:
    for i in range(points.shape[1]):
        point = points[0, i], points[1, i], points[2, i]
        if dot(point, point) < np.inf:
            step = _sample(field, transform(to_index, shifted(point, -1.0, origin)))[0]
            points[0, i], points[1, i], points[2, i] = shifted(point, 1.0, step)


@kernel
def _undo(field: Array, to_index: Matrix, axes: Matrix, origin: Vector, size: float, points: Array) -> None:
    """Solve p + u(p) = point by Newton's method, halving any step that does not help."""
    for i in range(points.shape[1]):
        goal = points[0, i], points[1, i], points[2, i]
        if not dot(goal, goal) < np.inf:
            continue
        goal = shifted(goal, -1.0, origin)
        best, step, least = transform(to_index, goal), (0.0, 0.0, 0.0), np.inf
        for _ in range(60):
            index = shifted(best, 1.0, step)
            value, a, b, c = _sample(field, index)
            reached = shifted(
                shifted(shifted(value, index[0], axes[0]), index[1], axes[1]), index[2], axes[2]
            )
            gap = shifted(goal, -1.0, reached)
            if not dot(gap, gap) < least:
                step = scaled(step, 0.5)
                continue
            best, least = index, dot(gap, gap)
            if least < (_EXACT * size) ** 2:
                break
            a, b, c = shifted(a, 1.0, axes[0]), shifted(b, 1.0, axes[1]), shifted(c, 1.0, axes[2])
            cofactors = cross(b, c), cross(c, a), cross(a, b)
            step = scaled(transform(cofactors, gap), 1.0 / dot(a, cofactors[0]))
            if not dot(step, step) < 1e4:
                step = transform(to_index, gap)
        found = shifted(shifted(shifted(origin, best[0], axes[0]), best[1], axes[1]), best[2], axes[2])
        points[0, i], points[1, i], points[2, i] = scaled(
            found, 1.0 if least < (_FOUND * size) ** 2 else np.nan
        )


@dataclass(frozen=True, eq=False)
class Displacement:
    """p → p + u(p), or the inverse of that. u is trilinear, and beyond its grid it is as at the edge."""

    vectors: Array  # (z, y, x, 3): world mm
    affine: Array  # index (z, y, x) → world
    inverted: bool = False

    def __post_init__(self) -> None:
        if self.vectors.ndim != 4 or self.vectors.shape[3] != 3 or not self.vectors.size:
            raise ValueError(f"A displacement field cannot have the shape {self.vectors.shape}.")

    @property
    def spacing(self) -> float:
        return float(np.linalg.norm(self.affine[:3, :3], axis=0).min())

    def move(self, points: Array) -> None:
        """In place; *points* are C-ordered doubles."""
        field = np.require(self.vectors, np.float32, ["C", "W"])
        to_index, origin = as_matrix(np.linalg.inv(self.affine)), as_matrix(self.affine.T[::-1])[0]
        if self.inverted:
            _undo(field, to_index, as_matrix(self.affine.T), origin, self.spacing, points)
        else:
            _displace(field, to_index, origin, points)


Link = Array | Displacement


@dataclass(frozen=True, eq=False)
class PointMap:
    """The *links* one after another. Each is a 4×4 matrix or a `Displacement`; none is the identity."""

    links: tuple[Link, ...] = ()

    @classmethod
    def through(cls, positions: Array, affine: Array) -> Self:
        """The map that takes the voxels of a grid to *positions* (z, y, x, 3), and goes on smoothly beyond.

        *affine* takes the index (z, y, x) to the world. Some positions may be NaN, but not all.
        """
        known = np.asarray(np.isfinite(positions).all(axis=-1))
        nodes = applied(affine, np.indices(known.shape, np.float32).reshape(3, -1))
        some = np.flatnonzero(known)[:: 1 + int(known.sum()) // 20_011]
        start, end = nodes[:, some].T, positions.reshape(-1, 3)[some]
        matrix = np.eye(4)
        change = (end - start) - (end - start).mean(axis=0)
        matrix[:3, :3] += np.linalg.lstsq(start - start.mean(axis=0), change, rcond=1e-5)[0].T
        if not abs(np.linalg.det(matrix)) > 1e-3:
            matrix = np.eye(4)
        matrix[:3, 3] = end.mean(axis=0) - matrix[:3, :3] @ start.mean(axis=0)
        rest = applied(np.linalg.inv(matrix), positions.reshape(-1, 3).T) - nodes
        vectors = np.ascontiguousarray(rest.T, np.float32).reshape(positions.shape)
        return cls((Displacement(vectors if known.all() else vectors[nearest_known(known)], affine), matrix))

    def __call__(self, points: Array) -> Array:
        """The moved points, in double precision. NaN stays NaN, and marks where a field has no inverse."""
        if points.ndim != 2 or len(points) != 3:
            raise ValueError(f"Cannot move points of shape {points.shape}.")
        points = np.array(points, float, order="C")
        for link in self.links:
            if isinstance(link, Displacement):
                link.move(points)
            else:
                points = applied(link, points)
        return points

    @property
    def inverse(self) -> Self:
        return type(self)(
            tuple(
                replace(link, inverted=not link.inverted)
                if isinstance(link, Displacement)
                else np.linalg.inv(link)
                for link in reversed(self.links)
            )
        )

    def then(self, other: "PointMap") -> Self:
        return type(self)((*self.links, *other.links))

    @property
    def fields(self) -> list[Displacement]:
        return [link for link in self.links if isinstance(link, Displacement)]

    @property
    def matrix(self) -> Array | None:
        """All of it as one matrix, if it has no field."""
        return None if self.fields else np.asarray(reduce(np.matmul, reversed(self.links), np.eye(4)))  # type: ignore[arg-type]

    def slopes(self, points: Array) -> Array:
        """The Jacobian matrices (3, 3, n): how coordinate i of the result changes with coordinate j.

        They are central differences over the finest field's spacing, and so continuous.
        """
        if (matrix := self.matrix) is not None:
            return np.broadcast_to(matrix[:3, :3, None], (3, 3, points.shape[1]))
        size = min(field.spacing for field in self.fields)
        steps = np.eye(3)[:, :, None] * (size / 2)
        return np.stack([(self(points + step) - self(points - step)) / size for step in steps], axis=1)


def applied(matrix: Array, points: Array) -> Array:
    """In double precision, and without BLAS."""
    out = np.einsum("ij,jn->in", matrix[:3, :3], points, order="C", dtype=float)
    out += matrix[:3, 3:]
    return np.asarray(out)


def determinants(m: Array | tuple[Array, Array, Array]) -> Array:
    """Of matrices (3, 3, …)."""
    return np.asarray(
        m[0][0] * (m[1][1] * m[2][2] - m[1][2] * m[2][1])
        - m[0][1] * (m[1][0] * m[2][2] - m[1][2] * m[2][0])
        + m[0][2] * (m[1][0] * m[2][1] - m[1][1] * m[2][0])
    )
