"""The scans and voxels that ``dtxr compare`` tests."""

from pathlib import Path

import xarray as xr

import dtxr
from dtxr.io.columns import read_people
from dtxr.model import checks
from dtxr.model.errors import ParameterError, collecting, warn
from dtxr.model.history import recorded
from dtxr.ops.statistics.columns import level_of
from dtxr.ops.statistics.people import people_in


def chosen(
    store: str, response: str, group: str | None, only: list[str], data: Path | None, min_fa: float | None
) -> xr.Dataset:
    stack = _with_values(_selected(_stack(store, response, group), only, data))
    if min_fa is None:
        return stack
    return _in_white_matter(stack, store, group, checks.number("min_fa", min_fa, 0, 1))


def _stack(store: str, response: str, group: str | None) -> xr.Dataset:
    """With the mask, where the scans have one."""
    try:
        with collecting() as notes:
            stack = dtxr.stack_scans(store, [response, "mask"], group=group)
    except ParameterError:
        return dtxr.stack_scans(store, response, group=group)
    for note in notes:
        warn(note)
    return stack


def _selected(stack: xr.Dataset, conditions: list[str], data: Path | None) -> xr.Dataset:
    """Values of one column are alternatives."""
    wanted: dict[str, list[str]] = {}
    for column, sign, value in (condition.partition("=") for condition in conditions):
        if not sign:
            raise ParameterError(f"--only takes COLUMN=VALUE, as in session=pre, not {column!r}.")
        wanted.setdefault(column.strip(), []).append(value.strip())
    for column, values in wanted.items():
        with collecting():  # glm will warn
            cells = people_in(stack, data and read_people(data), [column]).table[column].map(level_of)
        stack = stack.isel(subject=cells.isin(checks.choices(column, values, cells.unique())).to_numpy())
    if wanted:
        stack.attrs = recorded(stack.attrs, "only", scans_with=conditions)
    return stack


def _with_values(stack: xr.Dataset) -> xr.Dataset:
    """A table is small enough to read now, and leave out the scans that have nothing, such as no bundle."""
    if "x" in stack.dims:
        return stack
    stack = stack.compute()
    (values,) = (array for name, array in stack.items() if name != "mask")
    has = values.notnull().any([dim for dim in values.dims if dim != "subject"]).values
    if has.any() and not has.all():
        warn(f"Left out {checks.listed(stack['subject'].values[~has])}: they have no value of {values.name}.")
    return stack.isel(subject=has) if has.any() else stack


def _in_white_matter(stack: xr.Dataset, store: str, group: str | None, min_fa: float) -> xr.Dataset:
    if "x" not in stack.dims:
        raise ParameterError("--min-fa chooses voxels, and these results have none. Leave it out.")
    with collecting():  # the first stack has warned
        fa = dtxr.stack_scans(store, "fa", group=group, scans=stack["subject"].values.tolist())["fa"]
    white = fa.fillna(0).mean("subject").variable >= min_fa
    chosen = stack.assign({name: array.where(white) for name, array in stack.items() if name != "mask"})
    return chosen.assign_attrs(recorded(stack.attrs, "white_matter", min_fa=min_fa))
