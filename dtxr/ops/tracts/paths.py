"""The paths that a marching front took."""

import math
from functools import partial

import xarray as xr

from dtxr.kernels.connectivity.paths import Slope, descend, make_slope
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import warn
from dtxr.model.streamlines import Streamlines
from dtxr.ops.boxes import gather
from dtxr.ops.inputs import whole
from dtxr.ops.tracts.lazy import LazyStreamlines
from dtxr.ops.tracts.seeds import Placement, Seeds, SeedsLike, resolve
from dtxr.ops.tracts.tensor_field import whole_field


def paths(ds: xr.Dataset, targets: SeedsLike = None, *, step: float | None = None) -> LazyStreamlines:
    """Trace the paths of ``connectivity(method="fast_marching")`` from its seeds to any targets, lazily.

    Parameters
    ----------
    targets
        As the seeds of `track`. One that the front never reached gives no path, and nor does one that a
        later crop or mask has cut off from the seeds.
    step
        In mm. By default half the smallest voxel size.

    Returns
    -------
    Tractogram
        Each path runs from a seed to its target, and has that ``target``'s number and its
        ``connectivity_index``.
    """
    maps = [whole(ds, name, "paths") for name in ("path_direction", "arrival_time", "connectivity_index")]
    grid, tensor = whole_field(ds, "paths")
    size = float(grid.spacing.min())
    step = size / 2 if step is None else checks.number("step", step, size / 10, size)
    ends = resolve(ds, targets, tensor, Placement(), "targets")
    batches = max(1, math.ceil(ends.expected / 5_000))
    slope = gather(partial(_slope, affine=grid.affine), *maps)
    lines = LazyStreamlines.of(range(batches), grid, ds.attrs, ds)
    return lines.then(partial(_descend, batches=batches, step=step), slope, ends.task).noting(
        "paths", targets=targets, step=step
    )


def _slope(back: Array, time: Array, index: Array, affine: Array) -> Slope:
    if not (time == 0).any():
        warn("paths() found no seed: it was cropped or masked away. Run connectivity() again on these data.")
    return make_slope(back, time, index, affine)


def _descend(batch: int, slope: Slope, targets: Seeds, batches: int, step: float) -> Streamlines:
    share = targets.batch(batch, batches)
    points, counts, reached, index = descend(slope, targets.points[share], step)
    data = {"target": reached + share.start, "connectivity_index": index}
    if targets.labels is not None:
        data["label"] = targets.labels[data["target"]]
    return Streamlines(points, counts, {}, data)
