"""A small scan on one thread is read whole, and its steps run at once.

For quick steps, building and scheduling a graph takes nearly as long as the work. It would save no memory
either: all chunks of such a scan are held until its mask is found.
"""

import math

import dask
import xarray as xr

from dtxr.cohort.pipelines import Pipeline, RecipePipeline
from dtxr.cohort.scan import Scan, StoredScan
from dtxr.cohort.worker import reuse_whole_scans
from dtxr.io.formats import is_image, read_header
from dtxr.model.errors import DtxrError, collecting
from dtxr.ops.inputs import WORTH_HOLDING
from dtxr.recipe import Recipe

#: The steps that give only maps, and need no working copy of the signal.
_QUICK = {"auto_mask", "select_shells", "adc", "fit", "smooth", "eigen", "shape_measures", "colors", "keep"}


def open_for_one_thread(scan: Scan, pipeline: Pipeline) -> xr.Dataset:
    """The scan in memory if it and the pipeline suit that, and otherwise lazily."""
    if not (isinstance(pipeline, RecipePipeline) and _is_quick(pipeline.recipe) and _is_small(scan)):
        return pipeline.open(scan)
    reuse_whole_scans()
    ds = pipeline.open(scan, chunks=-1)
    # compute() would copy the one chunk.
    signal = ds.variables["dwi"]
    signal.data = dask.get(signal.data.dask, (signal.data.name, 0, 0, 0, 0))
    return ds.load()


def _is_quick(recipe: Recipe) -> bool:
    """Without a fit the signal would be stored, and that keeps the slabs that it was read in."""
    steps = recipe._steps
    return (
        "chunks" not in recipe._options
        and any(step.name == "fit" for step in steps)
        and all(step.name in _QUICK and not step.parameters.get("residuals") for step in steps)
    )


def _is_small(scan: Scan) -> bool:
    if isinstance(scan, StoredScan) or not is_image(scan.path):
        return False
    try:
        with collecting():  # opening the scan says the same again
            return 4 * math.prod(read_header(scan.path).voxels.shape) <= WORTH_HOLDING
    except DtxrError:
        return False
