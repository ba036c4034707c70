"""Whole tensors on a slice: arrows and glyphs."""

from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize

from dtxr.kernels.eigen import decompose
from dtxr.kernels.jit import Array
from dtxr.kernels.measures import measure
from dtxr.model import checks
from dtxr.model.errors import DatasetError
from dtxr.ops.inputs import tensor_of
from dtxr.plot import canvas, layers, marks
from dtxr.plot.maps import show
from dtxr.plot.meshes import glyph_mesh
from dtxr.plot.sections import Section, computed, cut, with_maps

GlyphKind = Literal["ellipsoid", "cuboid", "composite"]


def tensors_only(ds: xr.Dataset, step: str) -> xr.Dataset:
    return with_maps(ds).assign(tensor=tensor_of(ds, step))


def drawable(tensors: Array) -> Array:
    """Where a field (6, …) has a tensor with some size."""
    found = measure(tensors, ["ad"])[0] > 0
    if not found.any():
        raise DatasetError("There is no tensor here to draw. Choose a slice or region inside the mask.")
    return np.asarray(found)


def _section(ds: xr.Dataset, step: str, *place: float | None) -> Section:
    """The slice, cropped to its tensors."""
    (section,) = computed(cut(tensors_only(ds, step), *place, single=True))
    return marks.cropped(section, drawable(_field(section)))


def _field(section: Section) -> Array:
    return np.moveaxis(section.values("tensor", "component"), -1, 0)


def _sites(section: Section) -> tuple[Array, Array, Array]:
    """The tensors (6, n), their places in the picture, and the matrix from world axes to right, up, near."""
    field = _field(section)
    found = drawable(field)
    return field[:, found], marks.places(section)[found], marks.view(section)


def arrows(
    ds: xr.Dataset,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    max_glyphs: int = 12_000,
    ax: Any = None,
) -> Any:
    """Show cl times the principal direction: Westin's Fig. 8.

    The part in the plane is a headless arrow, and the part out of it is a dot's colour.

    Parameters
    ----------
    x, y, z
        One slice, as a coordinate in mm. By default the middle axial one. For a region, crop with ``sel``.
    max_glyphs
        A slice with more voxels is thinned, and the title says so.
    ax
        Matplotlib axes to draw on.
    """
    section = _section(ds, "arrows", x, y, z)
    thinned, stride = section.thinned(checks.integer("max_glyphs", max_glyphs, 1))
    tensors, places, view = _sites(thinned)
    vectors = (view @ decompose(tensors)[1][0] * measure(tensors, ["cl"])).T
    ax, reach = marks.axes(ax, section), 0.9 * stride * section.spacing.min() * vectors[:, :2]
    if not layers.has_backdrop(ax, section):
        show(ax, section, measure(_field(section), ["fa"])[0], cmap="gray", norm=Normalize(0, 2.5))
    size = np.clip(250 / max(thinned.data.sizes[dim] for dim in section.dims), 1.5, 7)
    out = np.abs(vectors[:, 2]) > 0.2
    dots = ax.scatter(
        *places[out].T, c=np.abs(vectors[out, 2]), s=size**2, cmap="turbo", vmin=-0.3, vmax=0.9, lw=0
    )
    ax.add_collection(
        LineCollection(list(np.stack([places - reach, places + reach], 1)), color="lightskyblue", lw=size / 5)
    )
    canvas.colorbar([ax], dots, "cl × the part out of the plane")
    dots.colorbar.ax.set_ylim(0.2, 0.9)
    marks.frame(ax, section, stride)
    return ax


def glyphs(
    ds: xr.Dataset,
    kind: GlyphKind = "ellipsoid",
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    color: Literal["direction", "shape"] | None = None,
    max_glyphs: int = 1_600,
    ax: Any = None,
) -> Any:
    """Show each tensor of a slice as a solid whose axes are its eigenvectors, scaled to its own λ1.

    Parameters
    ----------
    kind
        ``"ellipsoid"``, ``"cuboid"``, or Westin's ``"composite"`` of a rod, a disc and a sphere (Fig. 9).
    color
        By direction, or by shape as in Westin's Fig. 10. By default the former; a composite's parts have
        their own colours.
    x, y, z, max_glyphs, ax
        As for `arrows`.
    """
    section = _section(ds, "glyphs", x, y, z)
    thinned, stride = section.thinned(checks.integer("max_glyphs", max_glyphs, 1))
    tensors, places, view = _sites(thinned)
    mesh, coloring = glyph_mesh(tensors, kind, color)
    corners = (mesh.vertices @ view.T)[:, mesh.triangles]
    centres = corners.mean(axis=2)
    normals = np.cross(corners[:, :, 1] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 0])
    areas = np.linalg.norm(normals, axis=-1)
    outward = (normals * centres).sum(axis=-1) * normals[..., 2]
    visible = (areas > 1e-9) & ((outward >= 0) | (kind == "composite"))
    light = (normals * np.sign(normals[..., 2:]))[visible] @ marks.LIGHT / areas[visible]
    colors = (mesh.colors[:, mesh.triangles[:, 0]][visible] * (0.4 + 0.7 * light.clip(0))[:, None]).clip(0, 1)
    polygons = (0.49 * stride * section.spacing.min() * corners[..., :2] + places[:, None, None])[visible]
    order, ax = np.argsort(centres[visible, 2]), marks.axes(ax, section)
    solids = PolyCollection(
        polygons[order], facecolors=colors[order], edgecolors="face", lw=0.2, rasterized=True
    )
    ax.add_collection(solids, autolim=False)
    canvas.key(ax, canvas.SHAPE_KEY if coloring == "shape" else canvas.DIRECTION_KEY)
    marks.frame(ax, section, stride)
    return ax
