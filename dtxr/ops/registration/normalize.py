"""Register and warp in one step."""

import numpy as np
import xarray as xr

from dtxr.model import checks
from dtxr.model.grid import Grid
from dtxr.model.variables import SPACE, attrs_of
from dtxr.ops.boxes import lazy
from dtxr.ops.inputs import single_volume
from dtxr.ops.registration.lazy import MODELS, LazyTransform
from dtxr.ops.registration.register import Model, register
from dtxr.ops.registration.spaces import destination, led_to
from dtxr.ops.registration.warp import as_dataset, check_movable, move_of, moved
from dtxr.ops.smooth import PerAxis
from dtxr.ops.within import mask_of

_STEP = "normalize"
_PLANES = 8


def normalize(
    ds: xr.Dataset,
    template: xr.Dataset | xr.DataArray,
    *,
    model: Model = "nonlinear",
    using: str | None = None,
    spacing: PerAxis | None = None,
) -> xr.Dataset:
    """Register the scan to a template, and warp it there. To keep the transform, call `register` and `warp`.

    Parameters
    ----------
    template
        A dataset, a map, an image file, or a store of a dataset.
    model, using
        As for `register`.
    spacing
        As for `warp`.

    Returns
    -------
    xarray.Dataset
        On the template's grid, with ``jacobian`` inside the mask: the scan's volume that each unit of the
        template's volume stands for.
    """
    return with_transform(ds, template, model, using, spacing)[0]


def with_transform(
    ds: xr.Dataset,
    template: xr.Dataset | xr.DataArray,
    model: Model,
    using: str | None,
    spacing: PerAxis | None,
) -> tuple[xr.Dataset, LazyTransform]:
    ds = as_dataset(ds, _STEP)
    move = move_of(_STEP, checks.choice("model", model, MODELS), None, "ppd")
    check_movable(ds, move)  # before the registration, which in memory runs at once
    transform = register(ds, template, model, using=using)
    target = transform.grid_for(_STEP)
    grid = destination(target, None, spacing, "the template") or target
    options = {"model": model, "using": using, "spacing": spacing, **led_to(transform)}
    out = moved(ds, grid, transform, move, template=target.describe(), **options)
    return out.assign(jacobian=jacobian_within(out, transform)), transform


def jacobian_within(warped: xr.Dataset, transform: LazyTransform) -> xr.Variable:
    """On the grid of the warped data, and only inside their mask. It is lazy if they are."""
    grid, mask = Grid.of(warped), mask_of(warped)
    chunks = next((v.chunksizes["z"] for v in warped.variables.values() if "z" in v.chunksizes), None)
    inside = np.broadcast_to(True, grid.shape) if mask is None else single_volume(mask, _STEP)
    inside = lazy(inside, (chunks or _PLANES, -1, -1))  # type: ignore[arg-type]
    data = transform.jacobian_at(inside, grid)
    return xr.Variable(SPACE, data if chunks else data.compute(scheduler="synchronous"), attrs_of("jacobian"))
