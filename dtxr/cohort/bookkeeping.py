"""What a scan's group records: where it came from, so that a rerun can skip it, and its figures."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dtxr.cohort.scan import Scan
from dtxr.io.files import stamp_of
from dtxr.io.sidecars import beside
from dtxr.io.store.node import FORMAT_KEY, Node
from dtxr.model.errors import DtxrError
from dtxr.model.gradients import GradientTable
from dtxr.model.grid import Grid
from dtxr.model.variables import FLAGS, SPACE, scalar_maps
from dtxr.version import __version__

RECORD_KEY = "dtxr_scan"
#: Labels, even where they look like numbers.
TEXT_COLUMNS = ("subject", "session", "acquisition", "direction", "participant_id", "error", "warnings")


def fingerprint(scan: Scan, pipeline_identity: str) -> str:
    """Of all that decides a result but the contents of files. Those are stamped as they are opened."""
    files = [
        sorted((key, str(file)) for key, file in found.items()) for found in (scan.files, beside(scan.path))
    ]
    return hashlib.sha256(ascii([__version__, pipeline_identity, str(scan.path), files]).encode()).hexdigest()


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
    """Of computed maps: the brain's size, the share of it that each flag marks, and each map's statistics."""
    volumes = {str(name): array for name, array in ds.data_vars.items() if set(array.dims) == set(SPACE)}
    if not volumes:
        return {}
    inside: Any = np.flatnonzero(_flat(volumes["mask"])) if "mask" in volumes else slice(None)
    figures = {}
    if "mask" in volumes and "grid" in ds.coords:
        figures["brain_ml"] = len(inside) * Grid.of(ds).voxel_volume / 1000
    if "flags" in volumes and (flags := np.nan_to_num(_flat(volumes["flags"])[inside]).astype(np.uint8)).size:
        figures |= {name: np.count_nonzero(flags & bit) / flags.size for name, bit in FLAGS.items()}
    for name in set(scalar_maps(ds)).intersection(volumes):
        values = _flat(volumes[name])[inside]
        values = np.sort(values[np.isfinite(values)])  # faster than a partition, where it is vectorised
        if n := len(values):
            mean = values.mean(dtype=float)
            figures[f"{name}_mean"] = mean
            figures[f"{name}_median"] = (float(values[(n - 1) // 2]) + float(values[n // 2])) / 2
            figures[f"{name}_std"] = np.sqrt(np.square(values - values.dtype.type(mean)).mean(dtype=float))
    order = [*FLAGS, *(f"{name}_{s}" for name in volumes for s in ("mean", "median", "std"))]
    return {key: float(figures[key]) for key in ["brain_ml", *order] if np.isfinite(figures.get(key, np.nan))}


def _flat(array: xr.DataArray) -> Any:
    return array.transpose(*SPACE).variable.values.ravel()
