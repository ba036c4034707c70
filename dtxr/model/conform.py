"""Hold an input to its row in the table of variables. Kernels check nothing, so everything passes here."""

from typing import TypeVar

import xarray as xr

from dtxr.model.errors import DatasetError, GridError
from dtxr.model.frame import check_one_tilt
from dtxr.model.grid import check_not_doubled
from dtxr.model.variables import VARIABLES, fixed_labels, inner_dims, spec_of

Input = TypeVar("Input", xr.DataArray, xr.Variable)

_HOW_TO_GET = {
    "dwi": "fit() drops the signal, so call this on what open_dwi() returned.",
    "tensor": "Call .dti.fit() first, or open tensors with dtxr.open_tensor().",
    "peak_direction": "Call .dti.odf().dti.peaks(), .dti.multi_tensor() or .dti.ball_and_sticks() first.",
}


def dataset_of(array: xr.DataArray) -> xr.Dataset:
    """With that one map, which is called ``value`` if it has no name."""
    return array.to_dataset(name="value" if array.name is None else array.name)


def require(ds: xr.Dataset, name: str, step: str) -> xr.DataArray:
    """The variable *name* of a dataset, `conformed`."""
    if not isinstance(ds, xr.Dataset):
        raise DatasetError(f"{step}() takes an xarray Dataset, not {type(ds).__name__}. See dtxr.open_dwi().")
    if name not in ds.data_vars:
        how = _HOW_TO_GET.get(name) or f"Call .dti.{VARIABLES[name].made_by}() first."
        if name == "dwi" and "tensor" not in ds and ("odf" in ds or "peak_direction" in ds):
            how = "A fibre model drops the signal, unless it is given keep_signal=True."
        if name == "tensor" and "subject" in ds.dims and "dwi" not in ds:
            how = "Stack the tensors, as in stack_scans(store, ['tensor', 'mask']), and take measures last."
        held = ", ".join(map(str, ds.data_vars)) or "nothing"
        raise DatasetError(f"{step}() needs the variable {name!r}, but the dataset holds {held}. {how}")
    check_not_doubled(ds)
    for dim in VARIABLES[name].dims:
        check_one_tilt(ds, dim)
    return conformed(ds[name], name, f"{step}()")


def conformed(array: Input, name: str, user: str = "dtxr") -> Input:
    """*array* with the dimensions that the row *name* gives it, each whole and in order, or an error.

    Any other dimension must be one that operations loop over. A region, such as the mask, becomes boolean.
    """
    spec = spec_of(name)
    if spec.dtype == "bool" and array.dtype == object:  # shift() and pad() fill it up with NaN
        array = array.astype(float)
    if array.dtype.kind not in "biuf":
        raise DatasetError(f"{user} needs {name!r} to hold real numbers, not {array.dtype}.")
    if empty := [dim for dim, size in array.sizes.items() if size == 0]:
        raise GridError(
            f"The selection is empty along {empty[0]!r}. Note that sel() takes millimetres, not indices."
        )
    stray = [dim for dim in inner_dims(array.dims) if dim not in spec.dims]
    if spec.dtype == "bool":  # where() and concat() repeat the mask for every volume
        return nonzero(array).any(stray, keep_attrs=True) if stray else nonzero(array)
    if stray:
        raise DatasetError(
            f"{user} needs {name!r} without a {stray[0]!r} dimension, but it has {array.dims}. xarray's "
            f"where() and concat() add one to every variable. Select one, as in .isel({stray[0]}=0)."
        )
    for dim in spec.dims:
        if dim not in array.dims:
            raise DatasetError(
                f"{user} needs {name!r} with its {dim!r} dimension. Select along it afterwards."
            )
        array = in_order(array, dim, f"{user} needs {name!r}")
    return array


def in_order(array: Input, dim: str, needs: str) -> Input:
    """*array* with all the fixed labels of *dim*, if it has any, in their own order."""
    if not (wanted := list(fixed_labels(dim))):
        return array
    labelled = isinstance(array, xr.DataArray) and dim in array.coords
    found = array[dim].values.tolist() if labelled else wanted
    if array.sizes[dim] != len(wanted) or set(found) != set(wanted):
        has = found if labelled else f"{array.sizes[dim]} values"
        raise DatasetError(f"{needs} with {dim} = {wanted}, but it has {has}.")
    return array if found == wanted else array.isel({dim: [found.index(label) for label in wanted]})


def nonzero(array: Input) -> Input:
    """A map as a region: NaN is outside."""
    return array if array.dtype == bool else array.copy(data=((array != 0) & array.notnull()).data)
