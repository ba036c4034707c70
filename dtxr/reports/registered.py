"""A scan on its template, small enough for a row of a table."""

import io
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from PIL import Image

from dtxr.kernels.edges import find_edges
from dtxr.kernels.jit import Array
from dtxr.kernels.registration.pointmaps import applied
from dtxr.kernels.resampling import linear
from dtxr.model.errors import DtxrError
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE
from dtxr.ops.registration.lazy import LazyTransform
from dtxr.plot.sections import map_of
from dtxr.reports import page

#: In pixels: the picture's height, and the blur before its edges are found.
_HEIGHT, _BLUR = 144, 2.0
#: With sixteen colours a pixel takes half a byte, and a page may hold thousands of pictures.
_GREYS, _RED, _WHITE_FA = 15, (255, 64, 51), 0.8
#: The world's axes that run right and up in the axial, coronal and sagittal planes; and where the third
#: cuts, as a share of the brain. The very middle of x would show the fissure.
_PLANES = ((0, 1, 2, 0.55), (0, 2, 1, 0.5), (1, 2, 0, 0.53))


@dataclass(frozen=True)
class Planes:
    """Three planes through a template, side by side."""

    points: Array  # (3, rows, columns): each pixel's world point, the lowest row first
    edges: Array  # (rows, columns)

    @classmethod
    def of(cls, template: xr.Dataset) -> Self:
        values, grid = _values(template, None), Grid.of(template)
        bright = values - values.min() >= 0.05 * np.ptp(values)
        brain = applied(grid.zyx_affine, np.array(np.nonzero(bright)))
        low, high = np.quantile(brain, [0.001, 0.999], axis=1)
        size = 1.15 * max(*(high - low)[1:], grid.spacing.max()) / _HEIGHT
        planes = []
        for right, up, across, share in _PLANES:
            counts = _HEIGHT, round((high - low)[right] / size) + 14
            points = np.empty((3, *counts))
            points[[up, right]] = np.indices(counts) * size
            points[[up, right]] -= points[[up, right]].mean(axis=(1, 2), keepdims=True)
            points[across] = (share - 0.5) * (high - low)[across]
            planes.append(points + ((low + high) / 2)[:, None, None])
        points = np.concatenate(planes, axis=2)
        return cls(points, find_edges(_sampled(values, grid, points), _BLUR))

    def picture(self, ds: xr.Dataset, transform: LazyTransform | None = None) -> str:
        """The FA of *ds*, which the *transform* takes to the template. Nothing if it has none."""
        try:
            values, grid = _values(ds, "fa"), Grid.of(ds)
        except (DtxrError, ValueError):
            return ""
        points = self.points
        if transform is not None:
            if transform.source is None or not transform.source.matches(grid):
                return ""
            points = transform.solution().forward.inverse(points.reshape(3, -1)).reshape(points.shape)
        grey = np.rint((_GREYS - 1) * (_sampled(values, grid, points) / _WHITE_FA).clip(0, 1))
        image = Image.fromarray(np.where(self.edges, _GREYS, grey)[::-1].astype(np.uint8))
        image.putpalette([*np.linspace(0, 255, _GREYS).astype(int).repeat(3).tolist(), *_RED])
        image.save(buffer := io.BytesIO(), "png")
        return page.png(buffer.getvalue(), "FA under the template's edges", f'height="{_HEIGHT}"')


def _values(ds: xr.Dataset, name: str | None) -> Array:
    return np.asarray(np.nan_to_num(map_of(ds, name).transpose(*SPACE).values.astype(np.float32)))


def _sampled(values: Array, grid: Grid, points: Array) -> Array:
    index = applied(np.linalg.inv(grid.zyx_affine), points.reshape(3, -1))
    return linear(values, index, outside=0).reshape(points.shape[1:])
