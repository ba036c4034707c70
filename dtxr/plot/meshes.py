"""Glyphs as triangles, for matplotlib and plotly alike."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.eigen import decompose
from dtxr.kernels.jit import Array
from dtxr.kernels.measures import measure
from dtxr.model import checks
from dtxr.ops.colors import SHAPE_COLORS

KINDS = ("ellipsoid", "cuboid", "composite")
COLORINGS = ("direction", "shape")


class Mesh(NamedTuple):
    vertices: Array  # (glyphs, vertices, 3), in world axes; the longest radius is 1
    triangles: Array  # (triangles, 3), the same for every glyph
    colors: Array  # (glyphs, vertices, 3)


def _lathe(along: Array, radius: Array, sides: int) -> tuple[Array, Array]:
    """A surface of revolution about the first axis, from profiles of shape (glyphs, rings)."""
    turn = 2 * np.pi * np.arange(sides) / sides
    along, radius = np.broadcast_arrays(along[..., None], radius[..., None])
    points = np.stack(np.broadcast_arrays(along, radius * np.cos(turn), radius * np.sin(turn)), axis=-1)
    index = np.arange(along.shape[1] * sides).reshape(-1, sides)
    a, b, c, d = index[:-1], np.roll(index[:-1], -1, 1), np.roll(index[1:], -1, 1), index[1:]
    return points.reshape(len(points), index.size, 3), np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)


def _ellipsoid(radii: Array, rings: int = 9, sides: int = 12) -> tuple[Array, Array]:
    polar = np.linspace(0, np.pi, rings)[None]
    points, triangles = _lathe(np.cos(polar), np.sin(polar), sides)
    return points * radii[:, None], triangles


def _cuboid(radii: Array) -> tuple[Array, Array]:
    points, triangles = _lathe(np.array([[1, 1, -1, -1]]), np.array([[0, 1, 1, 0]]) * np.sqrt(2), 4)
    turned = points @ np.array([[np.sqrt(2), 0, 0], [0, 1, 1], [0, -1, 1]]) / np.sqrt(2)
    return 0.7 * turned * radii[:, None], triangles


def _composite(radii: Array) -> list[tuple[tuple[Array, Array], Array]]:
    """Westin's Fig. 9: a rod of radius λ1, a disc of λ2 and a sphere of λ3.

    Each begins where the next ends.
    """
    first, second, third = radii.T[:, :, None]
    thickness = np.minimum(0.09, 0.9 * third) * [1, 1, 0] + [0.02, 0.02, 0]
    rods = [_lathe(sign * np.hstack([0.95 * second, first, first]), thickness, 5) for sign in (1, -1)]
    points, triangles = _lathe(np.zeros((1, 2)), np.hstack([0.95 * third, second]), 14)
    parts = [*rods, (points[..., [1, 2, 0]], triangles), _ellipsoid(third.repeat(3, 1), 7, 10)]
    return list(zip(parts, SHAPE_COLORS[[0, 0, 1, 2]], strict=True))


def glyph_mesh(tensors: Array, kind: str, color: str | None) -> tuple[Mesh, str]:
    """For tensors (6, n) whose largest eigenvalue is positive. Also returns the colouring that was used."""
    checks.choice("kind", kind, KINDS)
    values, vectors = decompose(tensors)
    radii, shares = (values / values[0]).clip(0.04).T, measure(tensors, ["cl", "cp", "cs"]).T
    if kind == "composite":
        parts = _composite(radii)
    else:
        parts, color = (
            [({"ellipsoid": _ellipsoid, "cuboid": _cuboid}[kind](radii), np.ones(3))],
            color or "direction",
        )
    local = np.concatenate([points for (points, _), _ in parts], axis=1)
    starts = np.cumsum([0, *(points.shape[1] for (points, _), _ in parts)])
    triangles = np.concatenate([faces + start for ((_, faces), _), start in zip(parts, starts, strict=False)])
    if color is None:
        colors = np.repeat([own for _, own in parts], np.diff(starts), axis=0)[None]
    elif checks.choice("color", color, COLORINGS) == "shape":
        colors = (shares @ SHAPE_COLORS)[:, None]
    else:  # grey where there is no direction to speak of
        saturation = (1.6 * shares[:, :1]).clip(0, 1)
        colors = (saturation * np.abs(vectors[0].T) + 0.7 * (1 - saturation))[:, None]
    vertices = np.einsum("nvk,kin->nvi", local, vectors)
    return Mesh(vertices, triangles, np.broadcast_to(colors.clip(0, 1), vertices.shape)), color or "shape"
