"""Profiles along a bundle: of one scan, or of groups of subjects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError, ParameterError, warn
from dtxr.model.participants import participants_of, people_of
from dtxr.model.profiles import opposed
from dtxr.plot import canvas

#: The most groups that a column of numbers may code, and one of text.
_MOST_CODES, _MOST_NAMES = 8, 20
_SIDES = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))


def profile(
    ds: xr.Dataset,
    maps: str | Sequence[str] | None = None,
    *,
    by: str | None = None,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Show the result of `Tractogram.profile`: each map's mean along the bundle, ± one standard deviation.

    Profiles that are stacked along ``subject`` show as the mean over the subjects, with its 95% confidence
    interval (Student's t, position by position). Each person counts once, as the mean of their scans.

    Parameters
    ----------
    maps
        By default all, each in a panel.
    by
        A participants' column or a coordinate along ``subject``, such as ``"group"``. Each of its values gets
        a line and a band.
    label
        The bundle's name in the legend, for drawing several on the same axes.
    ax
        Matplotlib axes to draw on, one a map.
    """
    names = _names(ds, maps)
    groups, people = _groups(ds, by), people_of(ds) if "subject" in ds.dims else None
    ds = ds[
        [name for name in ds.data_vars if name in (*names, *_spreads(names), "centroid", "count")]
    ].compute()
    if groups is not None:
        _check_one_way(ds.isel(subject=np.any(list(groups.values()), axis=0)))
    axes, position = canvas.axes_for(ax, [1.5] * len(names), height=3), ds["position"].values
    for panel, name in zip(axes, names, strict=True):
        bands = [_of_one(ds, name, label)] if groups is None else _of_groups(ds[name], groups, people, label)
        for text, mean, reach in bands:
            (line,) = panel.plot(position, mean, label=canvas.plain(text))
            panel.fill_between(position, mean - reach, mean + reach, color=line.get_color(), alpha=0.2, lw=0)
        panel.set(xlim=(min(0, position.min()), max(1, position.max())), xlabel=_axis_label(ds))
        panel.set_ylabel(canvas.label_of(ds[name].attrs, name))
        panel.legend(frameon=False, fontsize=8)
    return canvas.result(axes)


def _spreads(names: Sequence[str]) -> list[str]:
    return [f"{name}_std" for name in names]


def _names(ds: xr.Dataset, maps: str | Sequence[str] | None) -> list[str]:
    held = [str(name) for name in ds.data_vars if "position" in ds[name].dims and name != "centroid"]
    if not held:
        raise DatasetError("This view shows a bundle's profile. Make one first, as in tracts.profile('fa').")
    means = [name for name in held if f"{name}_std" in held] or held
    names = checks.choices("map", means if maps is None else maps, held)
    if extra := [dim for name in names for dim in ds[name].dims if dim not in ("position", "subject")]:
        raise DatasetError(
            f"This view shows one bundle, but the profiles also run along {extra[0]!r}. Select one, as in "
            f".isel({extra[0]}=0); or if those are people, call .rename({extra[0]}='subject')."
        )
    return names


def _of_one(ds: xr.Dataset, name: str, label: str | None) -> tuple[str, Array, Any]:
    """The legend's text, the line, and how far the band reaches to each side."""
    spread = ds.get(f"{name}_std")
    text = label or ("mean" if spread is None else "mean ± SD")
    if "count" in ds and ds["count"].notnull():
        text = f"{text} ({int(ds['count']):,} streamlines)"
    return text, ds[name].values, np.nan if spread is None else spread.values


def _of_groups(
    array: xr.DataArray, groups: dict[str, Array], people: Any, label: str | None
) -> list[tuple[str, Array, Any]]:
    if "subject" not in array.dims:
        raise DatasetError(f"{array.name!r} is the same for every subject. Show it with .isel(subject=0).")
    table, bands = pd.DataFrame(array.transpose("subject", "position").values.astype(float)), []
    for group, members in groups.items():
        own = table[members].where(np.isfinite).groupby(people[members]).mean()
        n = own.count().to_numpy()
        fewest, most = n[n > 0].min(initial=n.max()), n.max()
        size = f"n = {most}" if fewest == most else f"n = {fewest}–{most}"
        title = ", ".join(filter(None, [label, group])) or "all subjects"
        text = f"{title}: mean and 95% CI ({size})" if most > 1 else f"{title} ({size})"
        bands.append((text, own.mean().to_numpy(), stdtrit((n - 1).clip(1), 0.975) * own.sem().to_numpy()))
    return bands


def _subjects(ds: xr.Dataset, chosen: Array) -> str:
    return checks.listed(map(repr, ds["subject"].values[chosen].tolist()), 20)


def _groups(ds: xr.Dataset, by: str | None) -> dict[str, Array] | None:
    """Which subjects each group has, by its name in the legend. None for the profile of one scan."""
    if "subject" not in ds.dims:
        if by is not None:
            raise ParameterError(
                "by= compares subjects, but there is no dimension 'subject'. Stack the profiles first, with "
                "dtxr.stack_scans() or xarray.concat(profiles, 'subject')."
            )
        return None
    if not ds.sizes["subject"]:
        raise DatasetError("The selection holds no subject. Check the condition that chose them.")
    if by is None:
        return {"": np.ones(ds.sizes["subject"], bool)}
    table = participants_of(ds)
    if "subject" in ds.coords:
        table.insert(0, "subject", table.index)
    if not (columns := list(map(str, table.columns))):
        raise ParameterError(
            f"by={by!r} must be a participants' column or a coordinate along 'subject', and there is none. "
            f"Add it with .assign_coords({{{by!r}: ('subject', [...])}})."
        )
    column = table[checks.choice("column", by, columns)].reset_index(drop=True).infer_objects()
    known = (column.notna() & (column.astype(str).str.strip() != "")).to_numpy()
    if not known.any():
        raise DatasetError(f"No subject has a value for {by!r}. {checks.suggestion('', columns)}")
    values = column[known].infer_objects()
    _check_categorical(values, by, by in ds.coords)
    if not known.all():
        warn(f"Left out {(~known).sum()} subject(s) without a value for {by!r}: {_subjects(ds, ~known)}.")
    ordered = sorted(values.unique(), key=None if values.dtype.kind in "biuf" else str)
    return {
        f"{by} = {f'{value:.15g}' if values.dtype.kind == 'f' else value}": known
        & (column == value).to_numpy()
        for value in ordered
    }


def _check_categorical(values: "pd.Series[Any]", by: str, is_coordinate: bool) -> None:
    count = values.nunique()
    if values.dtype.kind in "iuf" and count > min(_MOST_CODES, max(2, 0.7 * len(values))):
        first = "" if is_coordinate else f"Stack with stack_scans(…, columns={by!r}). "
        raise ParameterError(
            f"by={by!r} takes {count} different numbers among {len(values)} subjects, so it is a measurement "
            f"and not a group. {first}Divide it, and pass by='half': ds = ds.assign_coords(half=xr.where("
            f"ds[{by!r}] > {values.median():g}, 'high', 'low').where(ds[{by!r}].notnull()))"
        )
    if count > _MOST_NAMES:
        raise ParameterError(
            f"by={by!r} has {count} different values, and at most {_MOST_NAMES} groups can be drawn. Choose "
            "another coordinate, or select some subjects first."
        )


def _paths(ds: xr.Dataset) -> Array | None:
    """The centroids (subject, position, axis), if they are there whole."""
    if "centroid" not in ds or ds["centroid"].sizes.get("axis") != 3:
        return None
    centroid = ds["centroid"].sortby(ds["position"]).transpose(..., "position", "axis").values
    return np.asarray(centroid.reshape(-1, *centroid.shape[-2:]))


def _check_one_way(ds: xr.Dataset) -> None:
    """Each centroid less its own reverse says which way it runs, wherever the head lay."""
    if (paths := _paths(ds)) is None or len(paths) != ds.sizes["subject"]:
        return
    if (fewer := opposed(ds["centroid"].sortby(ds["position"]), "subject")).any():
        usual = np.nansum((paths[:, -1] - paths[:, 0])[~fewer], axis=0)
        side = _SIDES[np.abs(usual).argmax()][int(usual[np.abs(usual).argmax()] < 0)]
        raise DatasetError(
            f"The profiles of {_subjects(ds, fewer)} run the opposite way to the others, so a mean would mix "
            f"the bundle's two ends. Make them all again with Tractogram.profile(start=...), giving a side "
            f"such as start={side!r}, a point or a region."
        )


def _axis_label(ds: xr.Dataset) -> str:
    paths = _paths(ds)
    span = np.zeros(3) if paths is None else np.nansum(paths[:, -1] - paths[:, 0], axis=0)
    if not span.any():
        return "position along the bundle"
    ends = canvas.ENDS["xyz"[np.abs(span).argmax()]][:: -1 if span[np.abs(span).argmax()] < 0 else 1]
    return "position along the bundle, {} → {}".format(*ends)
