"""Datasets in Zarr."""

import json
import re
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import xarray as xr
from xarray.backends.zarr import encode_zarr_attr_value

from dtxr.io.files import PathLike
from dtxr.io.store.arrays import chunk_shape, is_plain, sign, writing_array
from dtxr.io.store.node import Node, is_appended, mark, unmarked
from dtxr.io.store.sharing.ledger import warn_unless_done
from dtxr.io.store.snapshot import Snapshot
from dtxr.io.store.staging import replacing
from dtxr.model.errors import StoreError
from dtxr.model.frame import with_whole_frame
from dtxr.model.gradients import NOMINAL, awaits_motion
from dtxr.model.progress import shown

#: Those that are no dimension's index.
_COORDINATES = ["grid", "bval", "bvec", NOMINAL, "phase_encoding", "phase_signed", "readout_time"]
_COORDINATES += ["name", "source_name", "target_name"]


@shown
def to_zarr(
    ds: xr.Dataset,
    store: PathLike,
    *,
    group: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute the dataset in one pass and write it to a Zarr 3 store.

    The store appears only when it is complete: an interrupted write leaves what was there before.

    Parameters
    ----------
    store
        A local path or an fsspec URL.
    group
        A group within the store, as in ``"sub-01/smoothed"``.
    overwrite
        Replace an existing store or group. A folder that is not a store is never replaced.
    storage_options
        For fsspec, such as credentials.
    """
    with replacing(Node.at(store, group, storage_options), overwrite) as stage:
        stage.put_group(write_dataset(ds, stage) | mark("dataset"))


def write_dataset(
    ds: xr.Dataset, node: Node, chunks: Mapping[Any, tuple[int, ...]] | None = None
) -> dict[str, Any]:
    """Fill an empty node with the arrays. Returns the attributes of its group, which is yet to be written.

    A variable keeps its chunks, unless *chunks* names others for it.
    """
    ds = with_whole_frame(ds)
    if odd := [name for name in ds.variables if not isinstance(name, str) or "/" in name]:
        raise StoreError(f"Zarr cannot store a variable called {odd[0]!r}. Rename it.")
    late = {"bvec"} if awaits_motion(ds) else set()  # alone, it would cost the whole correction once more
    variables = {
        str(name): _storable(variable.compute() if name in ds.coords and name not in late else variable)
        for name, variable in ds.variables.items()
    }
    members = {name: node.child(name) for name in variables}
    unusual = {name: _evenly(variables.pop(name)) for name in members if not is_plain(variables[name])}
    attrs = {key: encode_zarr_attr_value(value) for key, value in unmarked(ds.attrs).items()}
    if beside := sorted(str(name) for name in ds.coords if name not in ds.dims and " " not in str(name)):
        attrs["coordinates"] = " ".join(beside)
    try:
        json.dumps(attrs)
        if unusual:  # such as dates, which xarray must encode
            options: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
            xr.Dataset(unusual).to_zarr(node.zarr_store(), mode="w-", **options)
        writes = [
            writing_array(variable, members[name], (chunks or {}).get(name))
            for name, variable in variables.items()
        ]
    except TypeError as error:
        if not re.search("attr|JSON", str(error), re.IGNORECASE):
            raise
        raise StoreError(f"The dataset has an attribute that Zarr cannot store: {error}") from error
    for name in unusual:
        sign(members[name])
    dask.compute(*writes)
    return attrs


def _storable(variable: xr.Variable) -> xr.Variable:
    """With text as objects, and no encoding left from another store."""
    data = variable.data
    if data.dtype.kind in "US":
        data = variable.values.astype(str).astype(object)
    return xr.Variable(variable.dims, data, variable.attrs)


def _evenly(variable: xr.Variable) -> xr.Variable:
    data, chunks = variable.data, chunk_shape(variable)
    if isinstance(data, da.Array):
        data = data.rechunk(chunks)
    return xr.Variable(variable.dims, data, variable.attrs, {"chunks": chunks} if chunks else {})


def open_zarr(
    store: PathLike, *, group: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Open a dataset that dtxr wrote, lazily. Unlike ``xarray.open_zarr``, it refuses an unfinished one.

    Parameters
    ----------
    store
        A local path or an fsspec URL.
    group
        A group within the store, such as a scan of a cohort.
    storage_options
        For fsspec, such as credentials.
    """
    ds = read_dataset(node := Node.at(store, group, storage_options))
    warn_unless_done(node)
    return ds


def read_dataset(node: Node) -> xr.Dataset:
    kind = node.finished_kind()
    if kind == "tractogram":
        raise StoreError(f"{node} holds streamlines. Open it with dtxr.open_tracts().")
    if kind == "transform":
        raise StoreError(f"{node} holds a transform. Open it with dtxr.open_transform().")
    if kind != "dataset":
        members = [name for name in node.entries() if name != "zarr.json"]
        raise StoreError(
            f"{node} holds several results. "
            f"Pass group=, one of {members[:10]}, or use xarray.open_datatree()."
        )
    snapshot = Snapshot.for_reading(node)
    ds = snapshot.dataset()
    ds.attrs = unmarked(ds.attrs)
    if is_appended(snapshot.document):  # which drops the attribute that names them
        ds = ds.set_coords([name for name in _COORDINATES if name in ds.data_vars])
    lazy = {name: coord.variable for name, coord in ds.coords.items() if coord.chunks is not None}
    return with_whole_frame(ds.assign_coords({name: coord.compute() for name, coord in lazy.items()}))
