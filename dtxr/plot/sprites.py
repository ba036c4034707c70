"""ODF surfaces as pixels. A slice of them has a million triangles, which matplotlib would draw one by one.

A pixel's ray lies in one half plane through the line of sight. So it meets the surface at the least angle
from that line at which the surface reaches out as far as the pixel.
"""

import numpy as np

from dtxr.kernels.fibers.harmonics import basis, order_of
from dtxr.kernels.jit import Array
from dtxr.plot.marks import LIGHT

#: Steps from the viewer to the far side, and around the line of sight.
_RINGS, _SIDES = 64, 192
_VALUES_AT_ONCE = 2**22


def sprites(odfs: Array, view: Array, half: Array, pixels: int) -> Array:
    """(n, rows, columns, RGBA) for ODFs (n, coefficients) in world axes, the lowest row first.

    *view* takes world axes to right, up and near. A tile reaches *half* to the right and up, in radii.
    """
    polar, around = (np.arange(_RINGS) + 0.5) * np.pi / _RINGS, np.arange(_SIDES) * 2 * np.pi / _SIDES
    outward = _unit(polar, around[:, None])
    world = outward.reshape(-1, 3) @ np.linalg.inv(view).T
    stretch = np.linalg.norm(world, axis=1, keepdims=True)  # 1, unless the grid is sheared
    samples = (basis(world / stretch, order_of(odfs.shape[1]) or 0) / stretch).T.astype(np.float32)

    right, up = np.meshgrid(*(((np.arange(pixels) + 0.5) * 2 / pixels - 1) * reach for reach in half))
    distance = np.hypot(right, up).ravel().astype(np.float32).clip(1e-6)
    side = np.rint(np.arctan2(up, right).ravel() / around[1]).astype(int) % _SIDES
    out = np.zeros((len(odfs), pixels**2, 4), np.float32)
    batch = max(_VALUES_AT_ONCE // (_RINGS * max(pixels**2, _SIDES)), 1)
    for first in range(0, len(odfs), batch):
        radii = (odfs[first : first + batch].astype(np.float32) @ samples).reshape(-1, _SIDES, _RINGS).clip(0)
        reach = np.maximum.accumulate(radii * np.sin(polar, dtype=np.float32), axis=-1)
        glyph, pixel = np.nonzero(reach[:, side, -1] > distance)
        at, goal = (glyph, side[pixel]), distance[pixel]
        after = (reach[at] < goal[:, None]).sum(axis=1).clip(1)
        near, far = reach[(*at, after - 1)], reach[(*at, after)]
        share = ((goal - near) / (far - near).clip(1e-9)).clip(0, 1)
        angle, turn = polar[after - 1] + share * polar[0] * 2, around[side[pixel]]
        radius, down, across = (
            part[(*at, after - 1)] * (1 - share) + part[(*at, after)] * share
            for part in _slopes(radii, polar)
        )
        ray = _unit(angle, turn)
        normal = radius[:, None] * ray - down[:, None] * _unit(angle + np.pi / 2, turn)
        normal -= across[:, None] * _unit(np.full_like(turn, np.pi / 2), turn + np.pi / 2)
        lit = (normal @ LIGHT / np.linalg.norm(normal, axis=1).clip(1e-12)).clip(0)[:, None]
        colors = np.abs(ray @ np.linalg.inv(view).T) * (0.45 + 0.75 * lit) + 0.3 * lit**24
        out[first + glyph, pixel] = np.column_stack([colors.clip(0, 1), np.ones(len(colors))])
    return out.reshape(-1, pixels, pixels, 4)


def _unit(polar: Array, around: Array) -> Array:
    parts = np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _slopes(radii: Array, polar: Array) -> tuple[Array, Array, Array]:
    """The radii (n, sides, rings), and how they change by the radian away from the viewer and around."""
    around = (np.roll(radii, -1, axis=1) - np.roll(radii, 1, axis=1)) * (_SIDES / (4 * np.pi))
    return radii, np.gradient(radii, np.pi / _RINGS, axis=2), around / np.sin(polar, dtype=np.float32)
