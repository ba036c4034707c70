"""Plain numeric arrays as Zarr 3, written chunk by chunk in the task that has the chunk.

The zarr library sends every chunk through one event loop, which takes several times as long as computing
the maps. It still reads everything that is written here.
"""

import json
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numcodecs import Blosc
from xarray.backends.zarr import encode_zarr_attr_value

from dtxr.io.store.node import METADATA, Node
from dtxr.kernels.jit import Array
from dtxr.ops.blocks import lazy

#: Several times faster than Zarr's default, for slightly larger files.
BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle"}
_SLAB = 2**18  # voxels a chunk, for data in memory


def is_plain(variable: xr.Variable) -> bool:
    """Whether it holds numbers that xarray would store as they are."""
    return (
        variable.dtype.kind in "biuf"
        and variable.size > 0 < variable.ndim
        and "_FillValue" not in variable.attrs
    )


def chunk_shape(variable: xr.Variable) -> tuple[int, ...]:
    """Even, as Zarr needs, whatever cropping has done to the chunks."""
    if isinstance(variable.data, da.Array):
        return tuple(max(*sizes, 1) for sizes in variable.data.chunks)
    sizes = dict(variable.sizes)
    if {"z", "y", "x"} <= set(sizes):
        sizes["z"] = min(sizes["z"], _SLAB // max(1, sizes["y"] * sizes["x"]))
    return tuple(max(n, 1) for n in sizes.values())


def writing_array(variable: xr.Variable, node: Node) -> da.Array:
    """Write the array's metadata now. Computing the result writes its chunks."""
    chunks, dtype = chunk_shape(variable), variable.dtype.newbyteorder("<")
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": variable.shape,
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"f": "NaN", "b": False}.get(dtype.kind, 0),
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": {**BLOSC, "typesize": dtype.itemsize, "blocksize": 0}},
        ],
        "attributes": {key: encode_zarr_attr_value(value) for key, value in variable.attrs.items()},
        "dimension_names": variable.dims,
    }
    node.put(METADATA, json.dumps(document).encode())
    done = np.empty((0,) * variable.ndim, bool)
    return lazy(variable.data, chunks).map_blocks(
        _Writer(node, chunks, dtype.str), chunks=(1,) * len(chunks), meta=done
    )


@dataclass(frozen=True)
class _Writer:
    node: Node
    chunks: tuple[int, ...]
    dtype: str

    def __call__(self, block: Array, block_id: Any = None) -> Array:
        if block.shape != self.chunks:
            block = np.pad(block, [(0, full - n) for full, n in zip(self.chunks, block.shape, strict=True)])
        packed = Blosc(BLOSC["cname"], BLOSC["clevel"], Blosc.SHUFFLE).encode(
            np.ascontiguousarray(block, self.dtype)
        )
        self.node.put(".".join(map(str, ("c", *block_id))), packed)
        return np.ones((1,) * block.ndim, bool)
