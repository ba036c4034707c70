"""Streamlines in Zarr, as a CF contiguous ragged array."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dtxr.io.store.arrays import BLOSC, sign
from dtxr.io.store.grids import grid_attrs, popped_grid
from dtxr.io.store.maps import write_dataset
from dtxr.io.store.node import KIND_KEY, Node, mark, unmarked
from dtxr.io.store.sharing.ledger import warn_unless_done
from dtxr.io.store.snapshot import Snapshot
from dtxr.model.errors import StoreError
from dtxr.model.groups import MEMBERSHIP, Groups
from dtxr.model.streamlines import Streamlines
from dtxr.model.variables import labels_of
from dtxr.ops.tracts.edit import one_group
from dtxr.ops.tracts.lazy import LINES_PER_PARTITION, LazyStreamlines

_CHUNK = 2**18


def dataset_attrs(lines: LazyStreamlines) -> dict[str, Any]:
    """The streamlines' attributes, and the grid that they were traced on."""
    return {**lines.attrs, **grid_attrs(lines.grid, "grid")}


def write_streamlines(lines: LazyStreamlines, node: Node, **notes: Any) -> dict[str, Any]:
    """Fill and mark an empty node, a few partitions at a time. Returns their number and total points."""
    import zarr  # it takes a while to import
    from zarr.codecs import BloscCodec

    write_dataset(xr.Dataset(coords=labels_of("axis")), node)
    group = zarr.open_group(node.zarr_store(), mode="a", zarr_format=3, use_consolidated=False)
    arrays: dict[str, Any] = {}
    pending: dict[str, list[Any]] = {}
    written = 0
    for part in lines.stream():
        ds = replace(part, groups=part.groups.shifted(written)).to_dataset()
        written += len(part)
        for key, variable in ds.data_vars.items():
            name = str(key)
            if name not in arrays:
                arrays[name] = group.create_array(
                    name,
                    shape=(0, *variable.shape[1:]),
                    dtype=variable.dtype,
                    chunks=(_CHUNK, *variable.shape[1:]),
                    compressors=BloscCodec(**BLOSC, typesize=variable.dtype.itemsize),
                    dimension_names=[str(dim) for dim in variable.dims],
                    attributes=variable.attrs,
                    config={"write_empty_chunks": True},
                )
            held = pending.setdefault(name, [])
            held.append(variable.values)
            if sum(map(len, held)) >= _CHUNK:  # append whole chunks, so that none is written twice
                values = np.concatenate(held)
                whole = len(values) // _CHUNK * _CHUNK
                arrays[name].append(values[:whole])
                held[:] = [values[whole:].copy()]
    for name, held in pending.items():
        if sum(map(len, held)):
            arrays[name].append(np.concatenate(held))
    for name in arrays:
        sign(node.child(name))
    node.put_group(unmarked(dataset_attrs(lines)) | notes | mark("tractogram"))
    return {"streamlines": arrays["n_points"].shape[0], "points": arrays["points"].shape[0]}


def read_streamlines(node: Node) -> LazyStreamlines:
    """The streamlines at *node*, whose last name may be one of their own groups."""
    if node.group and (node.metadata() or {}).get("node_type") != "group":
        parent = node.ancestors[-1]
        if parent.attrs().get(KIND_KEY) == "tractogram":
            lines = one_group(*_read(parent), node.group[-1], str(parent))
            return lines.noting("open_tracts", group="/".join(node.group))
    return _read(node)[0]


def _read(node: Node) -> tuple[LazyStreamlines, Groups]:
    """Reads the groups and the number of points of each line now, and the points when they are needed."""
    kind = node.finished_kind()
    if kind == "transform":
        raise StoreError(f"{node} holds a transform. Open it with dtxr.open_transform().")
    if kind != "tractogram":
        inside = node.groups()
        raise StoreError(
            f"{node} holds no streamlines. "
            + (f"Pass group=, one of {inside[:10]}." if inside else "Open it with dtxr.open_zarr().")
        )
    attrs = unmarked(node.attrs())
    grid = popped_grid(attrs, "grid")
    snapshot = Snapshot.for_reading(node)
    warn_unless_done(node)
    ds = snapshot.dataset(chunks=None)
    groups = Groups.from_dataset(ds)
    ends = np.concatenate([[0], np.cumsum(ds["n_points"].values, dtype=np.int64)])
    starts = range(0, max(len(ends) - 1, 1), LINES_PER_PARTITION)
    spans = [(a, min(a + LINES_PER_PARTITION, len(ends) - 1)) for a in starts]
    items = [{"streamline": slice(a, b), "point": slice(int(ends[a]), int(ends[b]))} for a, b in spans]
    if groups.names:
        for item, span in zip(items, spans, strict=True):
            item[MEMBERSHIP] = slice(*np.searchsorted(groups.lines, span).tolist())
    return LazyStreamlines.of(items, grid, attrs).then(partial(_read_span, snapshot=snapshot)), groups


def _read_span(span: dict[str, slice], snapshot: Snapshot) -> Streamlines:
    part = Streamlines.from_dataset(snapshot.dataset(chunks=None).isel(span))
    return replace(part, groups=part.groups.shifted(-span["streamline"].start))
