"""The copy of a template that a store keeps under its digest, for the workers and for the report."""

import contextlib
import os
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dtxr.io.digests import bytes_digest, digest_of
from dtxr.io.files import as_path, watching
from dtxr.io.formats import is_image
from dtxr.io.images import open_image
from dtxr.io.store import disk
from dtxr.io.store.maps import open_zarr, read_dataset, to_zarr
from dtxr.io.store.node import LEDGER, Node
from dtxr.io.store.sharing.ledger import Ledger
from dtxr.model.conform import conformed
from dtxr.model.errors import DatasetError, DtxrError, ParameterError, StoreError
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE, labels_of, scalar_maps
from dtxr.ops.registration.spaces import name_of

#: What a template without tensors calls its one map, unless that is FA.
IMAGE = "image"
_FOLDER = "templates"
#: The last that this process has read, by digest.
_READ: dict[str, xr.Dataset] = {}


@dataclass(frozen=True)
class Template:
    digest: str
    transform: str  # the name of each scan's result that leads to it
    holds_maps: bool  # whether each scan's maps lie on it
    data: xr.Dataset | None = field(default=None, repr=False)
    name: str | None = None  # for the scans' histories

    @classmethod
    def of(cls, source: Any, transform: str, holds_maps: bool, options: Any = None) -> Self:
        """From a dataset, a map, an image file or a store. Only its contents tell it from another."""
        opened = _opened(source, options)
        file = as_path(source).name if isinstance(source, str | os.PathLike) else None
        data = _essentials(opened)
        return cls(_digest(data), transform, holds_maps, data, name_of(opened) or file)

    @property
    def note(self) -> dict[str, Any]:
        """For a result's record."""
        return {"digest": self.digest, "transform": self.transform, "holds_maps": self.holds_maps}

    def packed(self) -> Self:
        """For workers, which read the store's copy."""
        return replace(self, data=None)

    def keep_in(self, ledger: Ledger) -> None:
        assert self.data is not None
        with contextlib.suppress(DtxrError):
            read(ledger.root, self.digest)
            return
        with ledger.held():
            try:
                read(ledger.root, self.digest)
            except DtxrError:
                disk.delete(ledger.fs, (node := _node(ledger.root, self.digest)).path)
                to_zarr(self.data, node.root, storage_options=node.options)

    def data_from(self, root: Node) -> xr.Dataset:
        """Once in each process."""
        if (data := _READ.get(self.digest) if self.data is None else self.data) is None:
            data = read(root, self.digest)
            _READ.clear()
            _READ[self.digest] = data
        return data


def digests_in(ledger: Ledger) -> set[str]:
    return set(disk.names_in(ledger.fs, f"{ledger.path}/{_FOLDER}"))


def drop(ledger: Ledger, digest: str) -> None:
    disk.delete(ledger.fs, _node(ledger.root, digest).path)


def _node(root: Node, digest: str) -> Node:
    return root.hidden(LEDGER, _FOLDER, digest)


def read(root: Node, digest: str) -> xr.Dataset:
    with watching():  # it is part of the pipeline, and no input
        data = read_dataset(_node(root, digest)).compute(scheduler="synchronous")
    if _digest(data) != digest:
        raise StoreError(f"The copy of the template in {root} is damaged. Run it again.")
    return data


def _opened(source: Any, options: Any) -> xr.Dataset:
    if isinstance(source, str | os.PathLike):
        is_url = "://" in os.fspath(source)
        if is_url or as_path(source).is_dir() or (not is_image(source) and not as_path(source).is_file()):
            node = Node.at(source, None, options if is_url else None)
            if node.finished_kind() == "cohort":
                raise StoreError(f"{node} holds a cohort. Name one group of it, as in {node}/template.")
            return open_zarr(source, storage_options=node.options)
        source = open_image(source)
    if isinstance(source, xr.DataArray):
        return source.to_dataset(name=source.name if source.name == "tensor" else IMAGE)
    if not isinstance(source, xr.Dataset):
        raise ParameterError(
            "template must be a dataset, as from Cohort.template(), a map, an image file or a store, "
            f"not {type(source).__name__}."
        )
    return source


def _essentials(ds: xr.Dataset) -> xr.Dataset:
    """In memory: the tensors or else one map, and the mask."""
    maps = [name for name in ("tensor", "fa", IMAGE) if name in ds] or scalar_maps(ds)
    if not maps or (len(maps) > 1 and maps[0] not in ("tensor", "fa")):
        raise DatasetError(
            f"A template needs tensor, fa or just one map, but this has {list(map(str, ds.data_vars))}. "
            "Pass the map that the scans are to match."
        )
    grid, is_tensor = Grid.of(ds), maps[0] == "tensor"
    arrays = {"tensor": conformed(ds["tensor"], "tensor")} if is_tensor else {IMAGE: ds[maps[0]]}
    arrays |= {"mask": conformed(ds["mask"], "mask")} if "mask" in ds else {}
    variables = {}
    for name, array in arrays.items():
        dims = ("component", *SPACE) if name == "tensor" else SPACE
        if set(array.dims) != set(dims):
            raise DatasetError(
                f"A template is one 3-D map or one field of tensors, but this has {dict(array.sizes)}. "
                "Select one; or open an image of tensors with dtxr.open_tensor()."
            )
        variables[name] = dims, array.transpose(*dims).values.astype(bool if name == "mask" else np.float32)
    return xr.Dataset(variables, grid.coords() | (labels_of("component") if is_tensor else {}))


def _digest(ds: xr.Dataset) -> str:
    grid = Grid.of(ds)
    values = {str(name): np.ascontiguousarray(np.nan_to_num(ds[name].values)) for name in ds.data_vars}
    contents = [(name, bytes_digest([values[name].tobytes()])) for name in sorted(values)]
    return digest_of(grid.shape, (grid.affine.round(5) + 0).tolist(), contents)
