"""What a scan's group records: where it came from, so that a rerun can skip it, and its figures."""

import hashlib
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.cohort.scan import Scan, is_dicom
from dtxr.io.bids import inherited
from dtxr.io.dicom import folder_stamp
from dtxr.io.files import stamp_of
from dtxr.io.sidecars import beside
from dtxr.io.store.node import FORMAT_KEY, Node
from dtxr.kernels.jit import Array
from dtxr.model.errors import DtxrError
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.variables import FLAGS, SPACE, scalar_maps
from dtxr.ops.blocks import boxed, lazy
from dtxr.version import __version__

RECORD_KEY = "dtxr_scan"


def fingerprint(scan: Scan, pipeline_identity: str) -> str:
    """Of all that decides a result but the contents of files. Those are stamped as they are opened."""
    files = [
        sorted((key, str(file)) for key, file in found.items()) for found in (scan.files, beside(scan.path))
    ]
    # DICOM files are stamped here, so that their names stay out of the store.
    more = (
        [folder_stamp(scan.path), scan.info.get("series")]
        if is_dicom(scan)
        else inherited(scan.path, ".json")
    )
    parts = [__version__, pipeline_identity, str(scan.path), files, list(map(str, more))]
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def record_of(node: Node) -> dict[str, Any] | None:
    """The record of a finished scan."""
    try:
        attrs = node.attrs()
    except DtxrError:
        return None
    return attrs.get(RECORD_KEY) if FORMAT_KEY in attrs else None


def is_current(record: Mapping[str, Any], expected: str) -> bool:
    return record["fingerprint"] == expected and all(stamp_of(p) == s for p, s in record["inputs"].items())


def scan_figures(ds: xr.Dataset) -> dict[str, Any]:
    table, grid = GradientTable.of(ds), Grid.of(ds)
    return {
        "shape": "×".join(map(str, grid.shape[::-1])),
        "voxel_size": "×".join(f"{size:.3g}" for size in grid.spacing),
        "volumes": len(table.bvals),
        "shells": table.describe(),
    }


def map_figures(ds: xr.Dataset) -> dict[str, float]:
    """The brain's size, the share of it that each flag marks, and each map's statistics within it."""
    names = [
        name
        for name in ("mask", "flags", *scalar_maps(ds))
        if name in ds and set(ds[name].dims) == set(SPACE)
    ]
    if not names:
        return {}
    data = [ds.variables[name].transpose(*SPACE).data for name in names]
    arrays = [lazy(array, getattr(data[0], "chunks", -1)) for array in data]
    pieces = da.map_blocks(
        _in_mask, *arrays, masked="mask" in names, chunks=(1, 1, 1), meta=np.empty((0, 0, 0), object)
    )
    figures = {}
    for name, parts in zip(names, zip(*pieces.compute().ravel(), strict=True), strict=True):
        values = np.concatenate(parts)
        if name == "mask" and "grid" in ds.coords:
            figures["brain_ml"] = len(values) * Grid.of(ds).voxel_volume / 1000
        elif name == "flags" and len(values):
            figures |= {
                flag: np.count_nonzero(values.astype(np.uint8) & bit) / len(values)
                for flag, bit in FLAGS.items()
            }
        elif name != "mask" and (n := len(values)):
            mean = values.mean(dtype=float)
            spread = np.sqrt(np.square(values - values.dtype.type(mean)).mean(dtype=float))
            values.partition(n // 2)
            median = (float(values[: (n + 1) // 2].max()) + float(values[n // 2])) / 2
            figures |= {f"{name}_mean": mean, f"{name}_median": median, f"{name}_std": spread}
    return {key: float(value) for key, value in figures.items() if np.isfinite(value)}


def _in_mask(*blocks: Array, masked: bool) -> Array:
    """Each block's finite values; inside the first block, if that is the mask."""
    inside = np.flatnonzero(np.nan_to_num(blocks[0])) if masked else slice(None)
    picked = (block.ravel()[inside] for block in blocks)
    return boxed([values[np.isfinite(values)] for values in picked], 3)
