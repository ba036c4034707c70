"""What becomes of each variable on another grid. A variable of dtxr's says so in its row."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from dtxr.kernels.registration.carrying import Rule
from dtxr.model import checks
from dtxr.model.errors import DatasetError
from dtxr.model.variables import SPACE, VARIABLES, Kind, fixed_labels, inner_dims
from dtxr.ops.fibers.variables import is_whole_odf

#: Along these lie the parts of something that points somewhere.
_POINTING = ("axis", "channel", "component", "row", "column")
#: As many values as a vector, a tensor or a matrix has.
_SUSPECT_LENGTHS = (3, 6, 9)
_LOOPED = ("subject", "scale", "label", "eigen")
_CHANNELS: dict[Kind | None, tuple[str, ...]] = {
    Kind.TENSOR: ("component",),
    Kind.ODF: ("coefficient",),
    Kind.PEAK: ("posterior_sample", "peak", "axis"),
}


class Move(NamedTuple):
    step: str
    model: str | None  # of the transform; None within one world space
    interpolation: str | None
    reorient: str | None


def kind_of(ds: xr.Dataset, name: Hashable, move: Move) -> Kind | None:
    """None for a map of the user's that holds plain values, which may be labels or measurements."""
    array, spec = ds[name], VARIABLES.get(str(name))
    is_whole = all(dim in array.dims for dim in SPACE if dim in ds.dims)
    if spec is not None and spec.kind is Kind.RECORD and (len(ds.data_vars) > 1 or not is_whole):
        return Kind.RECORD
    if name == "jacobian" and move.model not in (None, "rigid") and len(ds.data_vars) > 1:
        return Kind.RECORD  # of an earlier warp
    if not is_whole or array.dtype.kind not in "biuf" + "O" * (name == "mask"):
        raise DatasetError(
            f"{move.step}() needs a real number for every voxel, but {name!r} holds {array.dtype} along "
            f"{array.dims}. {_drop(name)}"
        )
    if empty := [dim for dim in inner_dims(array.dims) if not array.sizes[dim]]:
        raise DatasetError(
            f"The selection is empty along {empty[0]!r}, so {move.step}() has nothing to carry."
        )
    if spec is None and "peak_direction" in ds and "peak" in array.dims and "axis" not in array.dims:
        return Kind.PEAK if array.dtype.kind == "f" else Kind.LABEL
    if spec is None or spec.kind is Kind.RECORD:
        return _kind_by_dims(array, move)
    if spec.kind is None:
        raise DatasetError(
            f"{move.step}() cannot carry {name!r} to another grid. {_drop(name)} "
            f"Then call .dti.{spec.made_by}() on the result, if it holds what that needs."
        )
    if spec.kind is Kind.ODF and not is_whole_odf(array):
        return _part_of_odf(array, move)
    if spec.kind is Kind.PEAK and "axis" in spec.dims and move.model:
        _check_axes(array, move)
    return Kind.SCALAR if spec.kind is Kind.SIGNAL and "volume" not in array.dims else spec.kind


def _part_of_odf(array: xr.DataArray, move: Move) -> Kind:
    """Within one space each coefficient is a map by itself. A turn mixes all but the first."""
    labels = np.ravel(array.coords["coefficient"]).tolist() if "coefficient" in array.coords else None
    if move.model and labels != [0]:
        has = "no numbers along 'coefficient'" if labels is None else f"only {checks.listed(labels)}"
        raise DatasetError(
            f"{move.step}() can turn {array.name!r} only with all its coefficients up to some order, but it "
            f"has {has}. Select afterwards."
        )
    return Kind.SCALAR


def _check_axes(array: xr.DataArray, move: Move) -> None:
    if array.sizes.get("axis") != 3 or {*array.indexes.get("axis", "xyz")} != {*fixed_labels("axis")}:
        raise DatasetError(
            f"{move.step}() can turn {array.name!r} only with x, y and z along 'axis'. Select afterwards."
        )


def _kind_by_dims(array: xr.DataArray, move: Move) -> Kind | None:
    if array.sizes.get("component") == 6:
        return Kind.TENSOR
    if is_whole_odf(array) and array.sizes["coefficient"] > 1:
        return Kind.ODF
    if any(dim in array.dims or dim in array.coords for dim in _POINTING):
        return Kind.DIRECTION
    if "bval" in array.coords and "volume" in array.dims and array.dtype.kind == "f":
        return Kind.SIGNAL
    for dim, length in array.sizes.items():
        labels = {str(label).lower() for label in array.indexes.get(dim, ["x"])}
        suspect = length in _SUSPECT_LENGTHS and dim not in (*SPACE, *_LOOPED) and labels & {"x", "xx"}
        if not move.interpolation and (suspect or (dim == "volume" and length > 1)):
            if not move.model:  # a blend of eigenvectors, whose signs are arbitrary, would point anywhere
                return Kind.DIRECTION
            raise DatasetError(
                f"{array.name!r} has {length} values per voxel along {dim!r}. If they describe directions, "
                f"{move.step}() cannot turn them: open tensors with open_tensor() and scans with open_dwi(). "
                "If each is a map by itself, as in a probabilistic atlas, pass interpolation='trilinear'."
            )
    return None


def rule_for(array: xr.DataArray, kind: Kind | None, move: Move) -> Rule:
    dtype, interpolation = array.dtype, move.interpolation
    if kind is Kind.DIRECTION and move.model:
        raise DatasetError(_unturnable(array, move))
    if kind is Kind.SIGNAL and move.model not in (None, "rigid"):
        raise DatasetError(
            f"{move.step}() can move the signal {array.name!r} only rigidly, and the transform is "
            f"{move.model}: no table of gradients would be true of the result. Call .dti.fit() first, and "
            f"{move.step} the tensors; likewise ODFs or peaks, without keep_signal. Or use model='rigid'."
        )
    if kind is Kind.PEAK:
        holds = "directions" if "axis" in array.dims else "peaks"
        return Rule("nearest", np.result_type(dtype, np.float32), reorient=move.reorient, holds=holds)
    if kind is Kind.ODF:
        return Rule(interpolation or "linear", np.dtype(np.float32), reorient=move.reorient, holds="odf")
    if kind in (Kind.LABEL, Kind.DIRECTION) or "flag_meanings" in array.attrs:
        interpolation = "nearest"
    elif interpolation is None:
        measured = kind is Kind.TENSOR or (kind is not None and array.name in VARIABLES)
        interpolation = "linear" if measured else "safe" if dtype.kind == "f" else "nearest"
    if (interpolation == "linear" and dtype.kind != "f") or kind is Kind.TENSOR:
        dtype = np.dtype(np.float32)
    return Rule(interpolation, dtype, kind is Kind.SIGNAL, move.reorient if kind is Kind.TENSOR else None)


def channels_of(array: xr.DataArray, kind: Kind | None) -> list[str]:
    """The dimensions along which a voxel's values are carried together."""
    dims = _CHANNELS.get(kind, ())
    return [dim for dim in dims if dim in array.dims]


def _unturnable(array: xr.DataArray, move: Move) -> str:
    if str(array.name) in VARIABLES and VARIABLES[str(array.name)].kind is Kind.DIRECTION:
        return (
            f"{move.step}() cannot turn {array.name!r} without the tensors that it came from. Warp the "
            "dataset that holds 'tensor', and it is made anew."
        )
    dims = ", ".join(inner_dims([*array.dims, *array.coords]))
    return (
        f"{array.name!r} seems to hold directions ({dims}), and {move.step}() cannot turn them. "
        f"{_drop(array.name)} Make it anew from the warped tensors."
    )


def _drop(name: Hashable) -> str:
    return f"Leave it out, with .drop_vars({name!r})."
