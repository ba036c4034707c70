"""From the signal to a few fibres a voxel, by fitting a mixture of them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dtxr.kernels.fibers import mixtures, sticks
from dtxr.kernels.fibers.compartments import MAX_FIBERS
from dtxr.model import checks
from dtxr.model.conform import require
from dtxr.model.errors import GradientError, ParameterError
from dtxr.model.gradients import GradientTable, awaits_motion, different
from dtxr.model.progress import shown
from dtxr.model.variables import SPACE
from dtxr.ops.blocks import apply
from dtxr.ops.fibers.variables import Thresholds, after_modelling, with_peaks
from dtxr.ops.tables import from_table
from dtxr.ops.within import mask_of

#: The directions that one, two and three fibres need: as many as there are harmonics of order 2, 4 and 6.
_NEEDED = (6, 15, 28)
#: Those with which they are looked for unasked.
_AMPLE = (6, 15, 45)
#: The size in bytes of a chunk's samples.
_CHUNK = 2**25

#: In real scans most grey matter stays under the first weight and most second fibres exceed it. The second
#: weight is about that of a voxel with an FA of 0.3. Sticks weigh less: the ball takes part of a fibre.
_TENSORS = Thresholds(stop_weight=0.12, seed_weight=0.25)
_STICKS = Thresholds(stop_weight=0.1, seed_weight=0.2)
#: Mean b-values, and factors for the sticks' thresholds. At high b the ball takes more of a fibre.
_FALL = (2000, 3000), (1, 0.549)


@shown
def multi_tensor(
    ds: xr.Dataset,
    *,
    max_fibers: int | None = None,
    diffusivities: Sequence[float] = (1.7e-3, 0.2e-3),
    keep_signal: bool = False,
) -> xr.Dataset:
    """Fit up to three fibres in every voxel of the mask, as tensors of one shape (Tuch et al. 2002).

    An isotropic compartment takes grey matter and fluid. The number of fibres is the one with the least
    Bayesian information criterion, among fits whose fibres have 5% of the signal each and lie 30° apart.
    Samples that are zero, negative or not finite are left out.

    Parameters
    ----------
    max_fibers
        1, 2 or 3, which need 6, 15 and 28 directions. By default 3 from 45 directions on, and 2 from 15.
    diffusivities
        Along a fibre and across it, in mm²/s. The default suits the living adult brain.
    keep_signal
        Keep ``dwi``, which is dropped by default.

    Returns
    -------
    xarray.Dataset
        With ``peak_direction`` in world axes and ``peak_weight``, each fibre's share of the signal at b=0.
        The strongest comes first, and they are NaN where there is none.
    """
    step = "multi_tensor"
    dwi, (along, across) = require(ds, "dwi", step), _diffusivities(diffusivities)
    rest, most = after_modelling(ds, keep_signal), _most_fibers(ds, max_fibers, step)
    kernel = _kernel(ds, partial(mixtures.multi_tensor, most=most), along, across, step)
    results = apply(
        kernel,
        {"dwi": dwi, "mask": mask_of(ds)},
        ["peak_direction", "peak_weight"],
        sizes={"peak": most},
        slow=True,
    )
    return with_peaks(rest, results, "dwi", _TENSORS, step, max_fibers=most, diffusivities=[along, across])


@shown
def ball_and_sticks(
    ds: xr.Dataset,
    *,
    max_fibers: int | None = None,
    n_samples: int = 50,
    random_seed: int = 0,
    keep_signal: bool = False,
) -> xr.Dataset:
    """Sample the posterior of a ball and up to three sticks in every voxel (Behrens et al. 2003, 2007).

    A prior draws the share of each stick but the first towards zero, and switches off those that the data
    do not support. Sticks with under 5% of the signal, or within 30° of another, are switched off too.
    Samples of the signal that are zero, negative or not finite are left out.

    Parameters
    ----------
    max_fibers
        1, 2 or 3, which need 6, 15 and 28 directions. By default 3 from 45 directions on, and 2 from 15.
    n_samples
        How many samples to keep. Each takes 16 bytes for every stick and voxel of the grid. The peaks and
        cones come from at least 50.
    random_seed
        With a voxel's own signal, it decides that voxel's random numbers.
    keep_signal
        Keep ``dwi``, which is dropped by default.

    Returns
    -------
    xarray.Dataset
        With the samples ``posterior_direction`` (world axes) and ``posterior_weight`` (shares of the signal
        at b=0); their means ``peak_direction`` and ``peak_weight``; and ``peak_cone``, the angle in degrees
        from the mean that holds 95% of the posterior. The strongest stick comes first, and one that is
        switched off is NaN in all of them.
    """
    step = "ball_and_sticks"
    require(ds, "dwi", step)
    n_samples = checks.integer("n_samples", n_samples, 1, 10_000)
    options: dict[str, Any] = {
        "n_samples": n_samples,
        "random_seed": checks.integer("random_seed", random_seed),
    }
    most = _most_fibers(ds, max_fibers, step)
    ds = _in_chunks_of(ds, _CHUNK // (16 * most * n_samples))
    rest = after_modelling(ds, keep_signal)
    results = apply(
        _kernel(ds, partial(sticks.ball_and_sticks, most=most, **options), 0.0, 0.0, step),
        {"dwi": require(ds, "dwi", step), "mask": mask_of(ds)},
        sticks.Posterior._fields,
        sizes={"peak": most, "posterior_sample": n_samples},
        slow=True,
    )
    table = GradientTable.nominal(ds)
    fall = float(np.interp(table.bvals[~table.baseline].mean(), *_FALL))
    thresholds = Thresholds(*(round(weight * fall, 4) for weight in _STICKS))
    return with_peaks(rest, results, "dwi", thresholds, step, max_fibers=most, **options)


def _diffusivities(given: Any) -> tuple[float, float]:
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(np.array(given, object)) != (2,):
        raise ParameterError(
            f"diffusivities must be two numbers, along a fibre and across it, not {given!r}."
        )
    along, across = (checks.number("Each of the diffusivities, in mm²/s,", d, 0, 4e-3) for d in given)
    if along <= across:
        raise ParameterError(f"The first of the diffusivities, along a fibre, must be the larger: {given!r}.")
    return along, across


def _most_fibers(ds: xr.Dataset, asked: Any, step: str) -> int:
    """How many fibres to look for. Refuses a table that cannot support them."""
    most = None if asked is None else checks.integer("max_fibers", asked, 1, MAX_FIBERS)
    table = GradientTable.nominal(ds)
    if table.bvals.min() > table.b0_threshold:
        raise GradientError(
            f"{step}() gives shares of the signal at b=0, so it needs a b0 volume, but the table has "
            f"{table.describe()}."
        )
    table.check_determines_tensor()
    found = different(table.directions)
    most = most or max(1, sum(found >= count for count in _AMPLE))
    if found < _NEEDED[most - 1]:
        advice = f"Pass max_fibers={sum(found >= n for n in _NEEDED)}." if found >= 6 else "Use .dti.fit()."
        raise GradientError(
            f"{step}(max_fibers={most}) needs {_NEEDED[most - 1]} different directions, but the table has "
            f"{found} ({table.describe()}). {advice}"
        )
    return most


def _kernel(ds: xr.Dataset, func: Callable[..., Any], along: float, across: float, step: str) -> Any:
    """*func* with its design. Shells beyond a tensor's reach get a level, if they have the volumes for it."""
    table = GradientTable.nominal(ds)
    b, volumes = np.array(table.shells())[table.shell_index].T
    high = (b > 1.05 * table.highest_for_a_tensor()) & (volumes >= 3)
    return from_table(ds, partial(_designed, func=func, high=high, along=along, across=across), step)


def _designed(table: GradientTable, *, func: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    design = mixtures.prepare(table.bvals, table.bvecs, table.shell_index, table.baseline, **options)
    return partial(func, design=design)


def _in_chunks_of(ds: xr.Dataset, voxels: int) -> xr.Dataset:
    """A lazy scan in chunks of at most so many voxels: its samples are many times the size of its signal."""
    lazy = {name: array.variable for name, array in ds.items() if array.chunks is not None}
    if not ({"dwi", "mask"} & set(lazy) or awaits_motion(ds)):
        return ds
    dwi = lazy.setdefault("dwi", ds["dwi"].variable.chunk())
    sizes, smaller = {dim: max(chunks) for dim, chunks in dwi.chunksizes.items() if dim != "volume"}, {}
    for dim in [*(dim for dim in sizes if dim not in SPACE), *(dim for dim in SPACE if dim in sizes)]:
        if (excess := math.prod(sizes.values()) / voxels) > 1:
            sizes[dim] = smaller[dim] = max(1, int(sizes[dim] / excess))
    return ds.assign(
        {name: v.chunk({dim: smaller[dim] for dim in v.dims if dim in smaller}) for name, v in lazy.items()}
    )
