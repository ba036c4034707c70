"""Data on another grid: in another space, or in their own."""

from collections.abc import Hashable
from typing import Any, Literal, TypeAlias, TypeVar

import xarray as xr

from dtxr.kernels.registration.turning import METHODS
from dtxr.model import checks
from dtxr.model.conform import conformed, dataset_of, in_order
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.model.grid import Grid
from dtxr.model.history import recorded
from dtxr.model.variables import SPACE, VARIABLES, Kind, fixed_labels, inner_dims, without
from dtxr.ops.fibers.variables import is_whole_odf
from dtxr.ops.inputs import tensor_of
from dtxr.ops.registration.carry import Carrier, filled
from dtxr.ops.registration.gradients import DIRECTIONS, turned
from dtxr.ops.registration.kinds import Move, channels_of, kind_of, rule_for
from dtxr.ops.registration.lazy import LazyTransform
from dtxr.ops.registration.remake import can_remake, remade
from dtxr.ops.registration.spaces import check_owner, check_start, destination, led_to
from dtxr.ops.results import reflagged
from dtxr.ops.smooth import PerAxis
from dtxr.ops.within import mask_of, vouched, within_mask

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
Interpolation: TypeAlias = Literal["trilinear", "nearest"] | None
Reorient: TypeAlias = Literal["ppd", "finite_strain"]


def warp(
    ds: Data,
    transform: LazyTransform,
    *,
    like: Any = None,
    spacing: PerAxis | None = None,
    interpolation: Interpolation = None,
    reorient: Reorient = "ppd",
) -> Data:
    move = move_of("warp", transform.model, interpolation, reorient)
    check_start(Grid.of(as_dataset(ds, "warp")), transform)
    check_owner(ds, transform)
    chosen = destination(transform.target, like, spacing, "the transform's target")
    grid = chosen or transform.grid_for("warp")
    options = {"like": _named(like), "spacing": spacing, "interpolation": interpolation, "reorient": reorient}
    options |= led_to(transform) | ({"target": grid.describe()} if like is None else {})
    return moved(ds, grid, transform, move, transform=transform.model, **options)


def resample(
    ds: Data, *, like: Any = None, spacing: PerAxis | None = None, interpolation: Interpolation = None
) -> Data:
    move, own = move_of("resample", None, interpolation, None), Grid.of(as_dataset(ds, "resample"))
    if like is None and spacing is None:
        raise ParameterError("resample() needs like=, the data whose grid to go to, or spacing= in mm.")
    grid = destination(own, like, spacing, "the data") or own
    return moved(ds, grid, None, move, like=_named(like), spacing=spacing, interpolation=interpolation)


def move_of(step: str, model: str | None, interpolation: Any, reorient: Any) -> Move:
    if interpolation is not None:
        checks.choice("interpolation", interpolation, ["trilinear", "nearest"])
    interpolation = "linear" if interpolation == "trilinear" else interpolation  # as the resampler has it
    return Move(step, model, interpolation, model and checks.choice("reorient", reorient, METHODS))


def _named(like: Any) -> str | None:
    return None if like is None else Grid.of(like).describe()


def as_dataset(data: Any, step: str) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        return dataset_of(data)
    if not isinstance(data, xr.Dataset):
        raise DatasetError(
            f"{step}() takes a Dataset or a DataArray, not {type(data).__name__}. See dtxr.open_image()."
        )
    return data


def moved(data: Data, grid: Grid, transform: LazyTransform | None, move: Move, /, **parameters: Any) -> Data:
    """*data* on *grid*, with the step in its history. It is lazy if the data or the transform are."""
    ds = as_dataset(data, move.step)
    out = _moved(_in_order(ds), grid, transform, move)
    in_memory = all(variable.chunks is None for variable in ds.variables.values())
    if in_memory and (transform is None or transform.held is not None):
        out = filled(out)
    if isinstance(data, xr.DataArray):
        array = out[next(iter(ds.data_vars))].rename(data.name)
        return array.assign_attrs(recorded(array.attrs, move.step, **parameters))
    out.attrs = recorded(ds.attrs, move.step, **parameters)
    if transform is not None or parameters.get("like") is not None:
        out.attrs.pop("slice_dim", None)  # the acquired slices no longer lie across one axis
    return out


def check_movable(ds: xr.Dataset, move: Move) -> None:
    """Refuse now what `moved` would refuse for its kind."""
    for name, kind in _kinds(ds, move).items():
        if kind is not Kind.RECORD and not can_remake(ds, name):
            rule_for(ds[name], kind, move)


def _kinds(ds: xr.Dataset, move: Move) -> dict[Hashable, Kind | None]:
    return {name: kind_of(ds, name, move) for name in ds.data_vars if _concerns(ds, name)}


def _in_order(ds: xr.Dataset) -> xr.Dataset:
    """With each dimension's fixed labels in their own order, if it has them all; likewise an ODF's."""
    if any(is_whole_odf(array) for array in ds.data_vars.values()):
        ds = ds if ds.indexes["coefficient"].is_monotonic_increasing else ds.sortby("coefficient")
    for dim in inner_dims(ds.indexes):
        if sorted(map(str, ds.indexes[dim])) == sorted(map(str, fixed_labels(dim))):
            ds = ds.sel({dim: list(fixed_labels(dim))}) if tuple(ds.indexes[dim]) != fixed_labels(dim) else ds
    return ds


def _moved(ds: xr.Dataset, grid: Grid, transform: LazyTransform | None, move: Move) -> xr.Dataset:
    source, ds = Grid.of(ds), within_mask(ds)
    kinds = _kinds(ds, move)
    records = [name for name, kind in kinds.items() if kind is Kind.RECORD]
    if len(records) == len(kinds):
        held = checks.listed(ds.data_vars) or "nothing"
        raise DatasetError(f"{move.step}() found no map to carry: the dataset holds {held}.")
    anew = [name for name in kinds if can_remake(ds, name)]
    carry, carried = Carrier(source, grid, transform), {}
    for name, kind in kinds.items():
        if name not in (*records, *anew):
            rule, array = rule_for(ds[name], kind, move), ds[name]
            if kind is Kind.TENSOR:
                array = conformed(array, "tensor", f"{move.step}()")
            carried[name] = carry(array.variable, rule, channels_of(array, kind))

    rest = without(ds, records) if records else ds
    coords = {
        name: coordinate.variable
        for name, coordinate in rest.coords.items()
        if name not in (*SPACE, "grid") and not set(SPACE) & set(coordinate.dims)
    }
    others = {name: rest.variables[name] for name in rest.data_vars if name not in kinds}
    out = xr.Dataset(others | carried, coords | grid.coords())
    if transform is not None:
        out = _with_directions(out, transform, [n for n, kind in kinds.items() if kind is Kind.SIGNAL], move)
    if "flags" in carried and "tensor" in carried:
        out["flags"] = reflagged(out, tensor_of(out, move.step), move.step)
    mask = mask_of(out)
    kept = [name for name in carried if name in VARIABLES and VARIABLES[str(name)].source]
    out = out.assign({name: vouched(out.variables[name], mask) for name in kept})
    out = out.assign(remade(ds, out, anew, move.step))
    return xr.Dataset({name: out.variables[name] for name in rest.data_vars if name in out}, out.coords)


def _concerns(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether a variable is tied to the grid. Others, such as a subject's age, stay as they are."""
    spec, dims = VARIABLES.get(str(name)), set(ds.variables[name].dims)
    return bool(dims & set(SPACE)) or (spec is not None and spec.kind is Kind.RECORD)


def _with_directions(
    ds: xr.Dataset, transform: LazyTransform, signals: list[Hashable], move: Move
) -> xr.Dataset:
    if signals and "bvec" not in ds.variables:
        raise DatasetError(
            f"{move.step}() must turn the gradients along with the signal {signals[0]!r}, but has no bvec. "
            "Call it on the whole dataset from open_dwi()."
        )
    present = [name for name in DIRECTIONS if name in ds.variables]
    if transform.model != "rigid" or not present:
        return ds.drop_vars(present)
    for name in present:
        if "axis" not in ds[name].dims:
            raise DatasetError(f"{move.step}() needs {name!r} with its 'axis' dimension, to turn it.")
        in_order(ds[name], "axis", f"{move.step}() needs {name!r}")
    return ds.assign_coords(turned(ds, transform))
