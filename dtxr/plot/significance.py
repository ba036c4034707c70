"""What a group test found: on slices, along profiles, in a matrix, or region by region."""

import math
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Patch

from dtxr.kernels.jit import Array
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.model.variables import SPACE
from dtxr.ops.statistics.findings import Findings, findings_of, on_grid_of
from dtxr.plot import canvas, layers
from dtxr.plot.alignment import one_map
from dtxr.plot.charts import name_the_nodes
from dtxr.plot.maps import limits_of, pixels_of, show
from dtxr.plot.sections import cut, with_maps

POSITIVE, NEGATIVE = "#e8491d", "#1f7fe0"
_MOST_BUNDLES, _MOST_ROWS = 80, 40


def significance(
    ds: xr.Dataset,
    *,
    alpha: float = 0.05,
    over: xr.Dataset | xr.DataArray | str | None = None,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    ax: Any = None,
) -> Any:
    """Show the result of `glm`, in colour where the corrected p is at most *alpha*.

    Voxels show their statistic on slices; profiles their effect, with a panel per bundle; edges their
    statistic in a matrix; and regions theirs in rows, for the 40 with the lowest p. The key says what each
    colour means.

    Parameters
    ----------
    over
        For voxels, the map in grey: a template or its image file, on any grid. By default the scans' average.
    x, y, z
        For voxels, the slices. By default the three through the peak of the first cluster.
    ax
        Matplotlib axes to draw on, one per panel.
    """
    if not set(SPACE) & set(ds.dims) and any(option is not None for option in (over, x, y, z)):
        raise ParameterError(
            f"over=, x=, y= and z= are for voxels, and this result runs along {list(ds.dims)}."
        )
    found = findings_of(ds, alpha)
    if found.layout.kind in ("voxels", "edges") and (extra := found.layout.sheets):
        raise DatasetError(f"A picture shows one result. Select one first, as in .isel({extra[0]}=0).")
    if found.layout.kind == "voxels":
        axes = _on_slices(found, over, (x, y, z), ax)
    else:
        axes = {"positions": _along_bundles, "edges": _in_matrix}.get(found.layout.kind, _in_rows)(found, ax)
    _key(axes, found, alpha, ax is None)
    return canvas.result(axes)


def _key(axes: list[Any], found: Findings, alpha: float, owns_figure: bool) -> None:
    signs = np.unique(np.sign(found.ds[found.letter].values[found.significant]))[::-1]
    patches = [
        Patch(
            color=NEGATIVE if sign < 0 else POSITIVE, label=textwrap.fill(canvas.plain(found.words(sign)), 70)
        )
        for sign in signs
    ]
    title = f"{'' if patches else 'Nothing has '}corrected p ≤ {alpha:g}"
    options = {"handles": patches, "title": title, "frameon": False, "fontsize": 9, "title_fontsize": 9}
    if owns_figure or len(axes) > 3:
        axes[0].figure.legend(loc="outside lower center" if owns_figure else "lower center", **options)
    else:
        axes[len(axes) // 2].legend(loc="lower center", bbox_to_anchor=(0.5, 1.06), **options)


def _scale(found: Findings) -> dict[str, Any]:
    """Warm for positive and cold for negative, without the white, grey or black of what lies beneath."""
    top = float(np.nan_to_num(np.abs(found.ds[found.letter].values)).max(initial=1))
    warm = [(0.5, "#c81e0a"), (0.75, POSITIVE), (1, "#ffd21f")]
    both = [(0, "#3fdcff"), (0.25, NEGATIVE), (0.5, "#1432c8"), *warm]
    colors: Any = both if found.letter == "t" else [color for _, color in warm]
    cmap = LinearSegmentedColormap.from_list("findings", colors)
    return {"cmap": cmap, "norm": Normalize(-top if found.letter == "t" else 0, top)}


def peak_of(found: Findings, cluster: Array) -> tuple[Any, ...]:
    """The coordinates x, y, z of its peak. Nothing for a result of one slice, which shows that."""
    if min(found.significant.shape) == 1 or found.significant.ndim < 3:
        return None, None, None
    index = np.unravel_index(cluster[0], found.significant.shape)
    return tuple(found.ds[dim].values[i] for dim, i in zip(SPACE, index, strict=True))[::-1]


def _on_slices(found: Findings, over: Any, at: tuple[Any, ...], ax: Any) -> list[Any]:
    ds = found.ds
    under: Any = ("average" if "average" in ds else ds[found.letter].notnull()) if over is None else over
    if isinstance(over, xr.Dataset | xr.DataArray):
        under = on_grid_of(ds, one_map(over), "over", "linear")
    if at == (None, None, None) and (clusters := found.clusters()):
        at = peak_of(found, clusters[0])
    shown = with_maps(ds, under=under, shown=ds[found.letter].where(found.significant)).compute()
    sections = cut(shown, *at)
    views = limits_of(sections, "under")
    axes = canvas.axes_for(ax, [(b - a) / (d - c) for a, b, c, d in views])
    grey, scale = canvas.norm_for(1.3 * shown["under"].values), _scale(found)
    for panel, section, view in zip(axes, sections, views, strict=True):
        show(panel, section, pixels_of(section, "under"), cmap="gray", norm=grey)
        image = show(panel, section, pixels_of(section), **scale)
        layers.frame(panel, section, view, section.title)
    if found.significant.any():
        canvas.colorbar(axes, image, canvas.label_of(ds[found.letter].attrs))
    return axes


def _titles(found: Findings) -> list[str]:
    """Of each place along the dimensions without neighbours."""
    ds, sheets = found.ds, found.layout.sheets
    names = [ds["name" if dim == "label" and "name" in ds.coords else dim].values for dim in sheets]
    return [
        canvas.plain(", ".join(str(own[i]) for own, i in zip(names, index, strict=True)))
        for index in np.ndindex(*map(len, names))
    ]


def _along_bundles(found: Findings, ax: Any) -> list[Any]:
    titles, position = _titles(found), found.ds["position"].values
    if len(titles) > _MOST_BUNDLES:
        raise DatasetError(f"{len(titles)} bundles are too many to draw. Select at most {_MOST_BUNDLES}.")
    order = np.argsort(position) if position.dtype.kind in "iuf" else np.arange(len(position))
    position = position[order] if position.dtype.kind in "iuf" else order
    effects, marks = (
        a.reshape(len(titles), -1)[:, order] for a in (found.ds["effect"].values, found.significant)
    )
    columns = math.ceil(math.sqrt(0.8 * len(titles))) if ax is None else len(titles)
    rows = math.ceil(len(titles) / columns)
    axes = canvas.axes_for(ax, [1.6] * columns, rows=rows, height=3.2 if rows == 1 else 1.9)
    half, reach = (
        np.median(np.diff(position)) / 2 if len(position) > 1 else 0.5,
        np.nan_to_num(abs(effects)).max(),
    )
    for panel, title, effect, marked in zip(axes, titles, effects, marks, strict=False):
        panel.axhline(0, color="0.7", lw=0.8)
        panel.plot(position, effect, color="0.2", lw=1.2)
        colors = np.where(effect[marked] < 0, NEGATIVE, POSITIVE)
        panel.bar(position[marked], effect[marked], 2 * half, color=colors, lw=0)
        panel.set_ylim(-1.1 * reach * (found.letter == "t"), 1.1 * reach or 1)
        panel.set_title(title, fontsize=9)
        panel.tick_params(labelsize=8)
    for panel in axes[len(titles) :]:
        panel.remove()
    axes = axes[: len(titles)]
    for panel in axes[-columns:]:
        panel.set_xlabel("position along the bundle", fontsize=9)
    label = canvas.label_of(found.ds["effect"].attrs, "effect")
    if ax is None and rows > 1:
        axes[0].figure.supylabel(label, fontsize=9)
    else:
        axes[0].set_ylabel(textwrap.fill(label, 40), fontsize=9)
    return axes


def _in_matrix(found: Findings, ax: Any) -> list[Any]:
    (ax,), matrix, scale = canvas.axes_for(ax, [1.25], height=5), found.ds[found.letter], _scale(found)
    ax.imshow(np.isfinite(matrix.values), cmap="Greys", vmin=0, vmax=7, interpolation="nearest")
    cells = ax.imshow(matrix.where(found.significant).values, interpolation="nearest", **scale)
    name_the_nodes(ax, matrix)
    canvas.colorbar([ax], cells, f"{canvas.label_of(matrix.attrs)}; grey edges were tested too")
    return [ax]


def _in_rows(found: Findings, ax: Any) -> list[Any]:
    statistic, p = (np.ravel(found.ds[name].values) for name in (found.letter, "p_corrected"))
    tested = np.flatnonzero(np.isfinite(statistic))
    rows = np.sort(tested[np.lexsort((-np.abs(statistic[tested]), p[tested]))][:_MOST_ROWS])
    height = 1 + 0.2 * len(rows)
    (ax,), titles = canvas.axes_for(ax, [6 / height], height=height), np.array(_titles(found))
    colors = np.where(np.ravel(found.significant), np.where(statistic < 0, NEGATIVE, POSITIVE), "0.75")
    ax.barh(np.arange(len(rows)), statistic[rows], color=colors[rows])
    ax.axvline(0, color="0.3", lw=0.8)
    ax.set_yticks(np.arange(len(rows)), titles[rows], fontsize=8)
    rest = f", for the {len(rows)} of {len(tested):,} with the lowest p" * (len(rows) < len(tested))
    ax.set(ylim=(len(rows), -1), xlabel=canvas.label_of(found.ds[found.letter].attrs) + rest)
    return [ax]
