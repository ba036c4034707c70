"""Transforms in Zarr: each link of the chain as it is, so that nothing is resampled."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dtxr.io.store.grids import grid_attrs, popped_grid
from dtxr.io.store.maps import write_dataset
from dtxr.io.store.node import Node, mark, unmarked
from dtxr.io.store.sharing.ledger import warn_unless_done
from dtxr.io.store.snapshot import Snapshot
from dtxr.kernels.registration.pointmaps import Displacement, Link, PointMap
from dtxr.model.errors import StoreError
from dtxr.model.variables import labels_of
from dtxr.ops.boxes import gather
from dtxr.ops.registration.lazy import LazyTransform, Solution

_MATRIX, _FIELD, _INVERSE_FIELD = "matrix", "field", "inverse_field"


def write_transform(lazy: LazyTransform, node: Node, **notes: Any) -> None:
    """Compute the transform, and fill and mark an empty node. *notes* are further attributes."""
    solution = lazy.solution()
    variables: dict[str, Any] = {"quality": ((), np.float64(solution.quality))}
    kinds, matrices = [], []
    for n, link in enumerate(solution.forward.links or (np.eye(4),)):
        if isinstance(link, Displacement):
            kinds.append(_INVERSE_FIELD if link.inverted else _FIELD)
            matrices.append(link.affine)
            variables[f"field_{n}"] = ((f"z_{n}", f"y_{n}", f"x_{n}", "axis"), link.vectors, {"units": "mm"})
        else:
            kinds.append(_MATRIX)
            matrices.append(link)
    variables["matrix"] = (("link", "row", "column"), np.array(matrices, float))
    attrs = {**lazy.attrs, "transform_model": lazy.model, "transform_links": kinds}
    attrs |= grid_attrs(lazy.source, "source_grid") | grid_attrs(lazy.target, "target_grid")
    written = write_dataset(xr.Dataset(variables, labels_of("axis"), attrs), node)
    node.put_group(written | notes | mark("transform"))


def read_transform(node: Node) -> LazyTransform:
    """Reads the model and the grids now, and the numbers when they are needed."""
    kind = node.finished_kind()
    if kind != "transform":
        opener = "open_tracts" if kind == "tractogram" else "open_zarr"
        inside = node.groups()
        raise StoreError(
            f"{node} holds no transform. "
            + (f"Pass group=, one of {inside[:10]}." if inside else f"Open it with dtxr.{opener}().")
        )
    snapshot = Snapshot.for_reading(node)
    warn_unless_done(node)
    attrs = unmarked(snapshot.document["attributes"])
    box = gather(partial(_read_solution, snapshot, attrs.pop("transform_links")))
    source, target = popped_grid(attrs, "source_grid"), popped_grid(attrs, "target_grid")
    return LazyTransform(box, attrs.pop("transform_model"), source, target, attrs)


def _read_solution(snapshot: Snapshot, kinds: list[str]) -> Solution:
    ds = snapshot.dataset(chunks=None)
    links: list[Link] = [
        matrix if kind == _MATRIX else Displacement(ds[f"field_{n}"].values, matrix, kind == _INVERSE_FIELD)
        for n, (kind, matrix) in enumerate(zip(kinds, ds["matrix"].values, strict=True))
    ]
    return Solution(PointMap(tuple(links)), float(ds["quality"]))
