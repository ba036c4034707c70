"""The regions of an atlas: their numbers and their names."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import ParameterError, warn
from dtxr.model.regions import LookupTable

Coords: TypeAlias = dict[str, xr.Variable]

_BACKGROUND = re.compile(
    r"unknown|back_? ?ground|clear.label|un(classified|labell?ed|defined|assigned)|none|null|void|empty|"
    r"outside|air\b|medial.wall|^bk?g$|^n/?a$|^[\W\d_]*$",
    re.IGNORECASE,
)


def whole_numbers(labels: Array) -> Array:
    """A label image as integers; NaN is background."""
    if labels.dtype.kind == "f":
        labels = np.nan_to_num(labels)
        if (apart := np.abs(labels - np.rint(labels))).max(initial=0) > 1e-3:
            raise ParameterError(
                f"labels must hold whole numbers, but holds {labels.flat[apart.argmax()]:.6g}. If it was "
                "interpolated, open the original with resample='nearest'. If it is one region's probability, "
                "pass it to region_stats() as .expand_dims('volume')."
            )
        labels = np.rint(labels)
    return labels.astype(np.int64)


def label_coords(labels: xr.DataArray, names: Any, dim: str, name: str = "name") -> Coords:
    """The sorted label values along *dim*, and their names if they have any. 0 is never among them."""
    if names is None and {"flag_values", "flag_meanings"} <= set(labels.attrs) and labels.dtype.kind in "iu":
        names = dict(zip(labels.attrs["flag_values"], names_in(labels.attrs), strict=True))
    if names is None:
        return {dim: xr.Variable(dim, _present(labels))}
    named = _checked(names)
    if not _BACKGROUND.search(zero := named.pop(0, "")):
        warn(
            f"names calls label 0 {zero!r}, but 0 is never a region. If the table counts from 0 and the "
            "image from 1, every name is off by one: add 1 to the table's numbers."
        )
    if isinstance(names, LookupTable):
        named = _found_in(_present(labels).tolist(), named, names.source)
    if not named:
        raise ParameterError("names has only label 0, which is never a region.")
    return _coords(named, dim, name)


def names_in(attrs: Mapping[Any, Any]) -> list[str]:
    """The name of each of the ``flag_values``, as `legend_of` or CF gives them."""
    return list(attrs.get("region_names") or str(attrs.get("flag_meanings", "")).split())


def named_regions(ds: xr.Dataset | None) -> dict[str, list[int]]:
    """The values that each name stands for in the dataset's ``labels``. Several regions may share a name."""
    attrs = ds["labels"].attrs if ds is not None and "labels" in ds.data_vars else {}
    found: dict[str, list[int]] = {}
    for value, name in zip(attrs.get("flag_values", ()), names_in(attrs), strict=False):
        found.setdefault(name, []).append(int(value))
    return found


def legend_of(coords: Coords) -> dict[str, Any]:
    """The attributes from which `label_coords` gives these again. CF's names can hold no space."""
    values = coords["label"].values.tolist()
    names = [str(name) for name in coords.get("name", coords["label"]).values]
    meanings = " ".join("_".join(name.split()) or "_" for name in names)
    return {"flag_values": values, "flag_meanings": meanings, "region_names": names}


def volume_coords(count: int, names: Any) -> tuple[list[int], Coords]:
    """For an atlas with a volume per region: the volumes to use, and their labels and names."""
    if names is None:
        return list(range(count)), {"label": xr.Variable("label", np.arange(1, count + 1))}
    named = _checked(names)
    regions = {label: text for label, text in named.items() if label}
    if list(named) == list(range(count)):  # the table numbers the volumes themselves
        if _BACKGROUND.search(named[0]) and regions:
            return list(regions), _coords(regions, "label", "name")
        regions = {label + 1: text for label, text in named.items()}
    if len(regions) == count:
        return list(range(count)), _coords(regions, "label", "name")
    if isinstance(names, LookupTable) or not regions or not 1 <= min(regions) <= max(regions) <= count:
        raise ParameterError(
            f"The atlas has {count} volumes, one per region, but names has {len(regions)} regions. Pass the "
            "atlas's own table; or a mapping such as {1: 'first'}, which counts the volumes from 1."
        )
    return [label - 1 for label in regions], _coords(regions, "label", "name")


def _present(labels: xr.DataArray) -> Array:
    values = np.unique(whole_numbers(labels.values))
    if not values.any():
        raise ParameterError(
            "labels is empty: every voxel is 0 where the data lie. Is the image in the scan's space?"
        )
    return np.asarray(values[values != 0])


def _checked(names: Any) -> dict[int, str]:
    if not isinstance(names, Mapping) or not names:
        raise ParameterError(
            f"names must be a look-up table's file, or map label values to names, as in {{1: 'genu'}}, "
            f"not {names!r}."
        )
    return dict(sorted((checks.integer("A label in names", n, -(2**31)), str(t)) for n, t in names.items()))


def _found_in(present: list[int], named: dict[int, str], source: str) -> dict[int, str]:
    """A table may serve many atlases, as FreeSurfer's does, so the image says which regions there are."""
    unnamed = [label for label in present if label not in named]
    shown = checks.listed(unnamed)
    if len(unnamed) == len(present):
        raise ParameterError(
            f"{source} names none of the image's labels ({shown}). Pass the atlas's own table."
        )
    if unnamed:
        warn(
            f"{source} has no name for {len(unnamed)} of the image's {len(present)} labels ({shown}), which "
            "are called by their numbers. Is it this atlas's table?"
        )
    return {label: named.get(label, str(label)) for label in present}


def _coords(named: Mapping[int, str], dim: str, name: str) -> Coords:
    return {
        dim: xr.Variable(dim, list(named)),
        name: xr.Variable(dim, np.array(list(named.values()), object)),
    }
