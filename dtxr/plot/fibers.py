"""ODFs and peaks on a slice."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.plot import canvas, layers, lobes, marks
from dtxr.plot.lobes import Normalization
from dtxr.plot.maps import show
from dtxr.plot.sections import Section, computed, cut
from dtxr.plot.sprites import sprites

#: Along the longer side of the picture of all ODFs; and the least and most along that of one.
_PIXELS, _TILE = 1400, (12, 200)


def odfs(
    ds: xr.Dataset,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    normalization: Normalization = None,
    max_glyphs: int = 2_500,
    ax: Any = None,
) -> Any:
    """Show each ODF of a slice as a shaded surface, coloured by direction, over a grey map: Park's Fig. 20.

    Parameters
    ----------
    normalization
        ``"amplitude"``: the radius is the ODF's value, on one scale for the slice. ``"min_max"``: each ODF
        loses its least value, and is sized by its GFA. By default the former for spherical deconvolution, and
        the latter for the rounder ODFs of other methods.
    x, y, z, max_glyphs, ax
        As for `arrows`.
    """
    most = checks.integer("max_glyphs", max_glyphs, 1)
    (section,) = computed(cut(lobes.odfs_only(ds, "odfs", **_grey(ds)), x, y, z, single=True))
    section = marks.cropped(section, lobes.with_odf(section.values("odf", "coefficient")))
    field = section.values("odf", "coefficient").astype(float)
    found, sizes = lobes.with_odf(field), np.full(field.shape[:2], np.nan)
    field[found], sizes[found], note = lobes.scaled(
        field[found], normalization, ds["odf"].attrs.get("method")
    )

    thinned, stride = section.thinned(most)
    field, found, steps = field[::stride, ::stride], found[::stride, ::stride], stride * section.spacing
    pixels = int(np.clip(_PIXELS // max(found.shape), *_TILE))
    tiles = np.zeros((*found.shape, pixels, pixels, 4), np.float32)
    tiles[found] = sprites(field[found], marks.view(section), 1.02 * steps / steps.min(), pixels)
    corners = marks.places(thinned)[[0, -1], [0, -1]] + [-steps / 2, steps / 2]
    ax = _axes(ax, section, sizes)
    picture = tiles.swapaxes(1, 2).reshape(len(found) * pixels, -1, 4)
    ax.imshow(picture, origin="lower", extent=corners.T.ravel(), zorder=1)
    return _finished(ax, section, stride, note)


def peaks(
    ds: xr.Dataset,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    max_glyphs: int = 12_000,
    ax: Any = None,
) -> Any:
    """Show each peak of a slice as a line as long as its weight, coloured by direction, over a grey map.

    Parameters
    ----------
    x, y, z, max_glyphs, ax
        As for `arrows`.
    """
    most = checks.integer("max_glyphs", max_glyphs, 1)
    (section,) = computed(cut(lobes.peaks_only(ds, "peaks", **_grey(ds)), x, y, z, single=True))
    section = marks.cropped(section, lobes.sticks(*_peaks_of(section))[0])
    directions, weights = _peaks_of(section)
    found, lengths = lobes.sticks(directions, weights)

    thinned, stride = section.thinned(most)
    ax = _axes(ax, section, np.where(found, lengths.max(axis=-1), np.nan))
    directions, lengths = directions[::stride, ::stride], lengths[::stride, ::stride]
    drawn = np.nonzero(lengths)
    places, seen = marks.places(thinned)[drawn[:2]], directions[drawn] @ marks.view(section).T
    reach = 0.5 * stride * section.spacing.min() * lengths[drawn][:, None] * seen[:, :2]
    order = np.argsort(np.abs(seen[:, 2]))  # one that points at the viewer is a dot, and must not be hidden
    lines = LineCollection(
        list(np.stack([places - reach, places + reach], axis=1)[order]),
        colors=lobes.line_colors(directions[drawn])[order] / 255,
        linewidths=np.clip(45 / max(lengths.shape[:2]), 0.6, 3),
        capstyle="round",
    )
    ax.add_collection(lines, autolim=False)
    return _finished(ax, section, stride)


def _peaks_of(section: Section) -> tuple[Array, Array]:
    return section.values("peak_direction", "peak", "axis"), section.values("peak_weight", "peak")


def _grey(ds: xr.Dataset) -> dict[str, str]:
    return {"under": "fa"} if "fa" in ds or "tensor" in ds else {}


def _axes(ax: Any, section: Section, sizes: Array) -> Any:
    """With a dim map to draw over, unless they have one: FA, or else the glyphs' *sizes*."""
    ax = marks.axes(ax, section)
    if not layers.has_backdrop(ax, section):
        grey = section.values("under") if "under" in section.data else 0.7 * sizes
        show(ax, section, grey, cmap="gray", norm=Normalize(0, 2.5))
    return ax


def _finished(ax: Any, section: Section, stride: int, note: str = "") -> Any:
    canvas.key(ax, canvas.DIRECTION_KEY)
    marks.frame(ax, section, stride)
    layers.add_to_title(ax, note)
    return ax
