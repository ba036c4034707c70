"""Plain arrays as Zarr 3, written chunk by chunk in the task that has the chunk.

The zarr library sends every chunk through one event loop, which takes several times as long as computing
the maps. It still reads everything that is written here.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numcodecs import Blosc, VLenUTF8
from xarray.backends.zarr import encode_zarr_attr_value

from dtxr.io.store.node import CHUNK_KEYS, METADATA, Node
from dtxr.kernels.jit import Array
from dtxr.ops.boxes import lazy

#: Several times faster than Zarr's default, for slightly larger files.
BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle"}
_SLAB = 2**18  # voxels a chunk, for data in memory
#: An optional key that the zarr library always writes, and dtxr never.
_LIBRARY_KEY = "storage_transformers"


def is_plain(variable: xr.Variable) -> bool:
    """Whether it holds numbers that xarray would store as they are, or text that is in memory."""
    if not variable.size or "_FillValue" in variable.attrs:
        return False
    if variable.dtype.kind == "O" and variable.chunks is None:
        return all(isinstance(item, str) for item in variable.values.flat)
    return variable.dtype.kind in "biuf"


def is_signed(document: Mapping[str, Any]) -> bool:
    """Whether dtxr made this array, and so wrote every chunk. xarray leaves out those of background."""
    return _LIBRARY_KEY not in document


def is_whole(chunk: Any) -> bool:
    """Whether these bytes are as many as their Blosc header says. Blosc itself would read past their end."""
    return len(chunk) >= 16 and int.from_bytes(bytes(chunk[12:16]), "little") == len(chunk)


def sign(node: Node) -> None:
    """For an array whose every chunk the zarr library was told to write."""
    document = node.metadata() or {}
    document.pop(_LIBRARY_KEY, None)
    node.put(METADATA, json.dumps(document).encode())


def chunk_shape(variable: xr.Variable) -> tuple[int, ...]:
    """Even, as Zarr needs, whatever cropping has done to the chunks."""
    if isinstance(variable.data, da.Array):
        return tuple(max(*sizes, 1) for sizes in variable.data.chunks)
    sizes = dict(variable.sizes)
    if {"z", "y", "x"} <= set(sizes):
        sizes["z"] = min(sizes["z"], _SLAB // max(1, sizes["y"] * sizes["x"]))
    return tuple(max(n, 1) for n in sizes.values())


def writing_array(variable: xr.Variable, node: Node, chunks: tuple[int, ...] | None) -> da.Array | None:
    """Write the array's metadata now. Computing the result, if there is one, writes its chunks."""
    chunks, dtype = chunks or chunk_shape(variable), variable.dtype.newbyteorder("<")
    is_text = dtype.kind == "O"
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": variable.shape,
        "data_type": "string" if is_text else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": CHUNK_KEYS,
        "fill_value": {"f": "NaN", "b": False, "O": ""}.get(dtype.kind, 0),
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}}
            if is_text
            else {"name": "bytes", "configuration": {"endian": "little"}},
            {
                "name": "blosc",
                "configuration": {**BLOSC, "typesize": 1 if is_text else dtype.itemsize, "blocksize": 0},
            },
        ],
        "attributes": {key: encode_zarr_attr_value(value) for key, value in variable.attrs.items()},
        "dimension_names": variable.dims,
    }
    node.put(METADATA, json.dumps(document).encode())
    write = _Writer(node, chunks, dtype.str)
    if variable.chunks is None and chunks == variable.shape:
        write(variable.values, (0,) * variable.ndim)
        return None
    done = np.empty((0,) * variable.ndim, bool)
    return lazy(variable.data, chunks).map_blocks(write, chunks=(1,) * len(chunks), meta=done)


@dataclass(frozen=True)
class _Writer:
    node: Node
    chunks: tuple[int, ...]
    dtype: str

    def __call__(self, block: Array, block_id: Any = None) -> Array:
        block = np.asarray(block, self.dtype)
        if block.shape != self.chunks:
            margins = [(0, full - n) for full, n in zip(self.chunks, block.shape, strict=True)]
            block = np.pad(block, margins, constant_values="" if block.dtype == object else 0)
        data = VLenUTF8().encode(block.flatten()) if block.dtype == object else np.ascontiguousarray(block)
        packed = Blosc(BLOSC["cname"], BLOSC["clevel"], Blosc.SHUFFLE).encode(data)
        self.node.put(".".join(map(str, ("c", *(block_id or ())))), packed)
        return np.ones((1,) * block.ndim, bool)
