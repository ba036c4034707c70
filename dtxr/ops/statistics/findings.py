"""The significant parts of a result of `glm`, and their table."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import conformed
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.model.frame import with_whole_frame
from dtxr.model.grid import Grid
from dtxr.model.regions import MapLike, NamesLike
from dtxr.model.variables import SPACE
from dtxr.ops.arguments import map_on
from dtxr.ops.labels import label_coords, whole_numbers
from dtxr.ops.resample import resampled
from dtxr.ops.statistics.layout import EDGE, Layout

#: The columns that say where a cluster lies, by the kind of its elements.
_WHERE = {
    "voxels": ["voxels", "volume", "peak_x", "peak_y", "peak_z"],
    "positions": ["positions", "start", "end", "peak"],
    "edges": ["edges", "peak_source", "peak_target", "nodes"],
}
_MOST_NAMED = 5


class Findings(NamedTuple):
    """A result in memory, with its dimensions in the layout's order."""

    ds: xr.Dataset
    layout: Layout
    letter: str  # the statistic's name
    significant: Array

    def words(self, sign: float) -> str:
        return str(self.ds[self.letter].attrs.get("negative" if sign < 0 else "positive", ""))

    def once(self, chosen: Array) -> Array:
        """The flat indices of the *chosen* elements. A symmetric matrix has each edge once."""
        statistic, where = np.ravel(self.ds[self.letter].values), np.flatnonzero(chosen)
        mirror = self.layout.neighbours.mirrored(where)
        if mirror is None or not np.array_equal(statistic[mirror], statistic[where]):
            return where
        return where[where <= mirror]

    def clusters(self) -> list[Array]:
        """The flat indices of each, the peak first. The lowest p leads, and among equals the largest."""
        statistic, p = (np.ravel(self.ds[name].values) for name in (self.letter, "p_corrected"))
        where, neighbours, found = self.once(self.significant), self.layout.neighbours, []
        where = where[np.argsort(-np.abs(statistic[where]), kind="stable")]
        for own in (where[statistic[where] > 0], where[statistic[where] <= 0]):
            numbers = neighbours.components(own) if neighbours.places and len(own) else np.arange(len(own))
            found += [own[places] for places in pd.Series(own).groupby(numbers).indices.values()]
        return sorted(found, key=lambda own: (p[own].min(), -len(own), -abs(statistic[own[0]])))


def statistic_in(ds: xr.Dataset) -> str | None:
    """The name of the statistic, if this is a result of `glm`."""
    return next((name for name in "tf" if {name, "effect", "p_corrected"} <= set(ds.data_vars)), None)


def findings_of(ds: xr.Dataset, alpha: float) -> Findings:
    alpha = checks.positive("alpha", alpha, 1)
    if (letter := statistic_in(ds)) is None:
        raise DatasetError(
            f"This needs a whole result of .dti.glm(), with effect, t and p_corrected, but the dataset has "
            f"{checks.listed(ds.data_vars)}."
        )
    layout = Layout.of(ds[letter])
    ds = ds.transpose(*layout.dims, ...).compute()
    return Findings(ds, layout, letter, np.asarray(ds["p_corrected"].values <= alpha))


def clusters(
    ds: xr.Dataset, labels: MapLike | None = None, *, names: NamesLike | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Compute the table of what `glm` found: a row for each region, or each connected set of one sign.

    Parameters
    ----------
    labels
        For voxels: an atlas, as a label image in the same world space, on any grid.
    names
        Its look-up table's file, or a mapping from labels to names.
    alpha
        Elements count whose corrected p is at most this.

    Returns
    -------
    pandas.DataFrame
        The ``finding`` in words; ``effect``, ``t`` (or ``f``) and ``n`` at the peak, where the statistic is
        largest; and the lowest ``p_corrected``. Voxels have their ``volume`` in mm³, the peak in world RAS+
        mm and, with an atlas, the ``region`` at the peak and the cluster's ``overlap`` with all regions.
        Positions have a ``start`` and an ``end``, and edges their ``nodes``.
    """
    if labels is None and names is not None:
        raise ParameterError("names= is the look-up table of an atlas. Pass the atlas too.")
    regions = None if labels is None else _regions(ds, labels, names)
    found = findings_of(ds, alpha)
    ds, layout, rows = found.ds, found.layout, []
    measures = [name for name in ("effect", found.letter, "p_corrected", "n") if name in ds]
    flat = {name: np.ravel(ds[name].values) for name in measures}
    sheets = [*layout.sheets, *(["name"] if "label" in layout.sheets and "name" in ds.coords else [])]
    for own in found.clusters():
        index = dict(zip(layout.dims, np.unravel_index(own, found.significant.shape or (1,)), strict=False))
        row = {name: ds[name].values[index[str(ds[name].dims[0])][0]] for name in sheets}
        row |= {"finding": found.words(flat[found.letter][own[0]])}
        row |= zip(_WHERE.get(layout.kind, ()), _place(ds, layout, index), strict=True)
        row |= {name: values[own[0]] for name, values in flat.items()}
        row |= {"p_corrected": flat["p_corrected"][own].min()}
        rows.append(row | ({} if regions is None else _named(regions, index)))
    titles = [
        *sheets,
        "finding",
        *_WHERE.get(layout.kind, ()),
        *measures,
        *["region", "overlap"] * bool(regions),
    ]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="cluster"), titles)


def _place(ds: xr.Dataset, layout: Layout, index: dict[str, Array]) -> list[Any]:
    if layout.kind == "voxels":
        grid, count = Grid.of(ds), len(index[layout.dims[-1]])
        peak = grid.to_world([index[dim][0] if dim in index else 0 for dim in "xyz"])
        return [count, round(count * grid.voxel_volume, 3), *(peak.round(3) + 0)]
    if layout.kind == "positions":
        positions = ds["position"].values[index["position"]]
        return [len(positions), positions.min(), positions.max(), positions[0]]
    if layout.kind == "edges":
        sources, targets = (ds.coords.get(f"{dim}_name", ds[dim]).values[index[dim]].tolist() for dim in EDGE)
        nodes = [node for node, _ in Counter([*sources, *targets]).most_common()]
        return [len(sources), sources[0], targets[0], checks.listed(nodes, 20, "; ")]
    return []


def on_grid_of(ds: xr.Dataset, image: MapLike, name: str, method: str) -> xr.DataArray:
    """A map of the same world space, on the result's grid."""
    if not set(SPACE) & set(ds.dims):
        raise ParameterError(
            f"{name}= is for voxels, and this result runs along {list(ds.dims)}. Leave it out."
        )
    grid = Grid.of(ds)
    if isinstance(image, xr.DataArray):
        image = resampled(with_whole_frame(image, grid.coords()["grid"]), grid, method, name)
    placed = conformed(map_on(grid, image, name, ds), "map", f"{name}=")
    return placed.assign_attrs(getattr(image, "attrs", {}))


def _regions(ds: xr.Dataset, atlas: MapLike, names: NamesLike | None) -> tuple[Array, dict[int, str]]:
    placed = on_grid_of(ds, atlas, "atlas", "nearest").compute()
    coords = label_coords(placed, names, "label")
    named = dict(
        zip(
            coords["label"].values.tolist(), map(str, coords.get("name", coords["label"]).values), strict=True
        )
    )
    return whole_numbers(placed.variable.set_dims(SPACE).transpose(*SPACE).values), named


def _named(regions: tuple[Array, dict[int, str]], index: dict[str, Array]) -> dict[str, str]:
    labels, names = regions
    own = labels[tuple(index.get(dim, 0) for dim in SPACE)].tolist()
    shares = [f"{names[n]} {count / len(own):.0%}" for n, count in Counter(own).most_common() if n in names]
    return {"region": names.get(own[0], ""), "overlap": checks.listed(shares, _MOST_NAMED, "; ")}
