"""Find the transform that takes one scan to another, to a template or to an anatomical image."""

from functools import partial
from typing import Any, Literal, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from dtxr.kernels.blas import one_thread
from dtxr.kernels.fields import valid
from dtxr.kernels.jit import Array
from dtxr.kernels.registration import driver
from dtxr.kernels.registration.features import anisotropy
from dtxr.model import checks
from dtxr.model.conform import dataset_of
from dtxr.model.errors import DatasetError, ParameterError, warn
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.variables import SPACE, inner_dims
from dtxr.ops.boxes import gather
from dtxr.ops.inputs import single_volume, whole
from dtxr.ops.mask import brain_of, mean_b0
from dtxr.ops.registration.lazy import MODELS, LazyTransform, Solution
from dtxr.ops.registration.metrics import METRICS, Comparison, metric_for
from dtxr.ops.registration.spaces import NAMED, name_of
from dtxr.ops.within import mask_of

Model = Literal["rigid", "affine", "nonlinear"]
#: Grey matter and fluid have less than this share of the highest FA.
_FAINT = 0.2
_FEWEST_VOXELS = 200


class _Side(NamedTuple):
    name: str  # the variable
    data: Any  # tensors (6, z, y, x), or one image
    mask: Any
    grid: Grid


def register(
    ds: xr.Dataset, target: xr.Dataset | xr.DataArray, model: Model = "nonlinear", *, using: str | None = None
) -> LazyTransform:
    """Find the transform from this scan to the *target*, from any pose. A poor result warns.

    Tensors are aligned to tensors as a whole, and reoriented at each step. Against one image they are
    aligned by their FA, whatever that image's scale. Any other two images, such as a b0 and a T1, are aligned
    by mutual information. If both datasets are in memory, this runs at once.

    Parameters
    ----------
    target
        A dataset, a map, an image file, or a store of a dataset.
    model
        ``"rigid"`` for the same head, ``"affine"``, or ``"nonlinear"``: an affine and then a smooth,
        invertible deformation.
    using
        The variable to align, such as ``"fa"``, or ``"s0"`` for an anatomical image; a target that has
        it gives the same. By default it is the first of ``tensor``, ``dwi`` (its mean b0), ``fa`` and ``s0``
        that is there, or the only map.

    Returns
    -------
    Transform
    """
    model = checks.choice("model", model, MODELS)  # type: ignore[assignment]
    given, ds, target = target, _as_dataset(ds, "ds"), _as_dataset(target, "target")
    if using is not None:
        checks.choice(
            "variable", using, [*map(str, ds.data_vars), *["fa"] * ("tensor" in ds and "fa" not in ds)]
        )
    moving = _side(ds, using, "The data")
    wanted = "s0" if moving.name == "dwi" and "dwi" not in target else moving.name
    wanted = "dwi" if wanted == "s0" and "s0" not in target else wanted
    fixed = _side(target, wanted, "The target")
    metric, row = metric_for({moving.name, fixed.name}, using)
    affines = moving.grid.zyx_affine, fixed.grid.zyx_affine
    func = partial(_register, affines=affines, model=model, row=row)
    arrays = moving.data, moving.mask, fixed.data, fixed.mask
    used = "fa" if moving.name == "tensor" and not row.whole_tensors else moving.name
    parameters = {"target": fixed.grid.describe(), "model": model, "using": used, "metric": metric}
    parameters |= {NAMED: name} if (name := name_of(given)) else {}
    attrs = recorded({"history": ds.attrs.get("history")}, "register", **parameters)
    if any(isinstance(array, da.Array) for array in arrays):
        return LazyTransform(gather(func, *arrays, name="register"), model, moving.grid, fixed.grid, attrs)
    return LazyTransform.of(func(*arrays), model, moving.grid, fixed.grid, attrs)


def _as_dataset(value: Any, name: str) -> xr.Dataset:
    if isinstance(value, xr.DataArray):
        return dataset_of(value)
    if not isinstance(value, xr.Dataset):
        raise ParameterError(
            f"{name} must be a dataset, a map, an image file or a store, not {type(value).__name__}."
        )
    return value


def _side(ds: xr.Dataset, name: str | None, role: str) -> _Side:
    grid = Grid.of(ds)
    if name is None or name not in ds:
        maps = [
            str(key) for key, array in ds.data_vars.items() if key != "mask" and set(SPACE) & set(array.dims)
        ]
        usual = [key for key in ("tensor", "dwi", "fa", "s0") if key in maps]
        if not usual and len(maps) != 1:
            raise DatasetError(
                f"{role} must have tensor, dwi, fa, s0 or just one map, but the maps are "
                f"{checks.listed(maps) or 'none'}. Select one, as in ds['md'], or name it with using=."
            )
        name = (usual or maps)[0]
    mask: Any = mask_of(ds)
    if mask is None and (name == "dwi" or (name in ("tensor", "fa", "s0") and "s0" in ds)):
        mask = brain_of(ds, "register", from_fit=name != "dwi")
    if name == "tensor":
        data = whole(ds, "tensor", "register")
    else:
        image = mean_b0(ds, "register") if name == "dwi" else ds.variables[name]
        if inner_dims(image.dims) or image.dtype.kind not in "biuf":
            raise DatasetError(
                f"register() needs one number per voxel, but {name!r} has the sizes {dict(image.sizes)}. "
                "Select one volume; or if those are tensors, open them with dtxr.open_tensor()."
            )
        data = np.broadcast_to(single_volume(image, "register"), grid.shape)
    return _Side(name, data, None if mask is None else single_volume(mask, "register"), grid)


def _register(*arrays: Any, affines: tuple[Array, Array], model: str, row: Comparison) -> Solution:
    moving = _brain(arrays[0], arrays[1], affines[0], row, "data")
    fixed = _brain(arrays[2], arrays[3], affines[1], row, "target")
    if row is METRICS["anisotropy"]:
        _warn_if_thresholded({"data": moving, "target": fixed})
    with one_thread():
        found = driver.register(fixed, moving, model, row.metric)
    if found.doubts:
        advice = "Look at both masks, and at the result: with plot.edges(), or in a cohort's report."
        warn(f"The registration is poor: {'; '.join(found.doubts)}. {advice} {row.advice}".rstrip())
    return Solution(found.back.inverse, found.quality)


def _warn_if_thresholded(brains: dict[str, driver.Brain]) -> None:
    """An FA map without its grey matter passes for a small brain, and still correlates well."""
    values = {role: brain.data[brain.inside] for role, brain in brains.items()}
    faint = {role: float(np.mean(own < _FAINT * np.percentile(own, 99))) for role, own in values.items()}
    if min(faint.values()) < 0.02 and max(faint.values()) > 0.2:
        warn(
            f"The FA of the {min(faint, key=faint.__getitem__)} has no low values, as if it were thresholded "
            "or masked to white matter. Its edge is taken for the brain's, so tracts may be misplaced by "
            "millimetres. Register the FA of the whole brain."
        )


def _brain(data: Array, mask: Array | None, affine: Array, row: Comparison, role: str) -> driver.Brain:
    data = np.asarray(anisotropy(data) if data.ndim == 4 and not row.whole_tensors else data, np.float32)
    inside = valid(data) & data.any(axis=0) if data.ndim == 4 else np.isfinite(data) & (data != 0)
    if mask is not None:
        inside &= mask
    if (count := np.count_nonzero(inside)) < _FEWEST_VOXELS:
        raise DatasetError(f"register() needs a brain, but only {count} voxels of the {role} have a value.")
    return driver.Brain(data, inside, affine)
