"""What a voxel's tensor, ODF or signal says by itself is made anew on the new grid, as it was made before."""

import re
from collections.abc import Callable, Hashable

import xarray as xr

from dtxr.model.errors import DatasetError
from dtxr.model.variables import VARIABLES, inner_dims, labels_of
from dtxr.ops.colors import colors
from dtxr.ops.fibers.variables import gfa_of, is_whole_odf
from dtxr.ops.fit import adc
from dtxr.ops.macrostructure import macrostructure
from dtxr.ops.measures import eigen, shape_measures

_NORMALIZED = ("cl", "cp", "cs", "ca")

#: By `Spec.made_by`: how to make the variables *names* with the options that `_options` found.
_MAKERS: dict[str, Callable[..., xr.Dataset]] = {
    "shape_measures": shape_measures,
    "eigen": lambda ds, names: eigen(ds),
    "colors": lambda ds, names, **options: colors(ds, **options),
    "macrostructure": macrostructure,
    "adc": lambda ds, names: adc(ds),
    "odf": lambda ds, names: ds.assign(gfa=gfa_of(ds["odf"])),
}


def _options(ds: xr.Dataset, name: str) -> dict[str, object] | None:
    """None if they are no longer known."""
    attrs = ds[name].attrs
    if name in _NORMALIZED:
        keys = ("normalization", "regularization")
        return {key: attrs[key] for key in keys} if all(key in attrs for key in keys) else None
    if name == "direction_color":  # older stores have it only in their history
        weights = re.findall(r": colors\(weight='(\w+)'\)", str(ds.attrs.get("history")))
        return {"weight": attrs.get("weight", weights[-1] if weights else "fa")}
    return {}


def can_remake(ds: xr.Dataset, name: Hashable) -> bool:
    spec = VARIABLES.get(str(name))
    if spec is None or spec.kind is None or not spec.local or spec.made_by not in _MAKERS:
        return False
    if spec.made_by == "odf" and not (name == "gfa" and "odf" in ds and is_whole_odf(ds["odf"])):
        return False
    if spec.source not in ds or not set(VARIABLES[spec.source].dims) <= set(ds[spec.source].dims):
        return False
    own, theirs = ({*ds[key].dims} - {*inner_dims(ds[key].dims)} for key in (name, spec.source))
    return own == theirs and _options(ds, str(name)) is not None  # a mean over subjects is only a map


def remade(old: xr.Dataset, new: xr.Dataset, names: list[Hashable], step: str) -> dict[Hashable, xr.Variable]:
    """The variables *names* of *old*, from the tensors and the signal in *new*."""
    batches: dict[tuple[str, str, tuple[tuple[str, object], ...]], list[str]] = {}
    for name in map(str, names):
        spec, options = VARIABLES[name], _options(old, name) or {}
        batches.setdefault((spec.made_by, spec.source, tuple(options.items())), []).append(name)
    results: dict[Hashable, xr.Variable] = {}
    for (maker, source, items), batch in batches.items():
        table = ["bval", "bvec", "nominal_bvec"] if source == "dwi" else []
        given = new[[key for key in (source, "mask", *table) if key in new.variables]]
        given = given.drop_vars([key for key in labels_of(*given.coords) if key not in given.dims])
        made = _MAKERS[maker](given, batch, **dict(items))
        results |= {name: _selected_like(made[name], old[name], step) for name in batch}
    return results


def _selected_like(made: xr.DataArray, old: xr.DataArray, step: str) -> xr.Variable:
    """With the labels that were left of the old one, such as only the first eigenvector."""
    for dim in VARIABLES[str(made.name)].dims:
        if dim in old.coords:
            made = made.sel({dim: old[dim].values})
        elif old.sizes.get(dim) != made.sizes[dim]:
            raise DatasetError(
                f"{step}() cannot tell which part of {made.name!r} was selected along {dim!r}. "
                f"Leave it out, with .drop_vars({made.name!r})."
            )
    return xr.Variable(made.dims, made.data, old.attrs, made.encoding)
