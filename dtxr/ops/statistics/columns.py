"""A participants' column as numbers or as groups, and the mistakes that would turn one into the other."""

import re
from collections import Counter
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError, ParameterError, warn

Column: TypeAlias = "pd.Series[Any]"

_BLANK = ("", "n/a", "#N/A", "nan", "NaN")
_PERHAPS_BLANK = ("na", "n/a", "null", "missing", "unknown", "?", "-", ".")
_NUMBER_LIKE = re.compile(
    r"[<>~]?\s*[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?\s*(\+|%|y|yrs?|years?)?", re.IGNORECASE
)
_CODES = re.compile(r"group|class|site|cent(er|re)|scanner|diagnos|^dx$|cohort|arm$|genotype", re.IGNORECASE)
#: Numbers in text are taken for the names of groups, as sessions are, up to this many.
_FEW = 6


def missing_in(column: Column) -> Array:
    return np.array([pd.isna(c) or (isinstance(c, str) and c.strip() in _BLANK) for c in column], bool)


def _is_numeric(column: Column) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _typed(column: Column) -> Column:
    is_date = column.dtype.kind in "mM" or any(hasattr(cell, "isoformat") for cell in column[:1])
    if is_date:
        raise DatasetError(
            f"The column {column.name!r} holds dates. Turn them into numbers, such as of years."
        )
    return column.infer_objects()


def level_of(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()


def as_numbers(column: Column) -> Array:
    """Of a column without gaps."""
    if not pd.api.types.is_numeric_dtype(column := _typed(column)):
        _refuse_text(column)
    return np.asarray(column.to_numpy(float))


def as_groups(column: Column) -> pd.Categorical:
    """Of a column without gaps. The groups keep a categorical's order, or else are sorted."""
    column = _typed(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = list(column.cat.remove_unused_categories().cat.categories)
    else:
        order = sorted(column.unique().tolist(), key=None if _is_numeric(column) else level_of)
    levels = list(dict.fromkeys(map(level_of, order)))
    spellings = Counter(level.casefold() for level in levels)
    if twins := [level for level in levels if spellings[level.casefold()] > 1]:
        raise DatasetError(
            f"The column {column.name!r} has {checks.listed(map(repr, twins))}, which differ only in case. "
            "Spell each group in one way."
        )
    if blank := [level for level in levels if level.casefold() in _PERHAPS_BLANK]:
        warn(
            f"In the column {column.name!r}, {blank[0]!r} is taken for a group. If it marks a missing value, "
            "write n/a or leave the cell empty; if not, give it another name."
        )
    return pd.Categorical([level_of(cell) for cell in column], levels)


def as_it_is(column: Column) -> "Array | pd.Categorical":
    """Numbers as numbers, and text as groups."""
    if _is_numeric(column := _typed(column)):
        numbers = column.to_numpy(float)
        codes = np.unique(numbers)
        if _CODES.search(str(column.name)) and 2 < len(codes) <= 30 and (np.diff(codes) == 1).all():
            warn(
                f"{column.name!r} holds the numbers {codes[0]:g} to {codes[-1]:g}, so it gets one slope. If "
                f"they stand for groups, write C({column.name}); if they are amounts, I({column.name})."
            )
        return np.asarray(numbers)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        cells = [level_of(cell) for cell in column]
        numeric = [cell for cell in cells if _NUMBER_LIKE.fullmatch(cell)]
        are_names = all(map(str.isdigit, cells)) and len(set(cells)) <= min(_FEW, len(cells) / 2)
        if 2 * len(numeric) > len(cells) and not are_names:
            _refuse_text(column, f" If they stand for groups, write C({column.name}).")
    return as_groups(column)


def _refuse_text(column: Column, advice: str = "") -> None:
    odd = (
        column[~np.isfinite(pd.to_numeric(column.astype(object), errors="coerce").astype(float))]
        .astype(str)
        .unique()
    )
    cause = f"because of {checks.listed(map(repr, odd), 4)}" if len(odd) else f"as in {column.iloc[0]!r}"
    raise DatasetError(
        f"The column {column.name!r} holds text, {cause}. Make it numbers: mend such cells or write n/a, and "
        f"use pandas.to_numeric on a table of your own.{advice}"
    )


def with_base(groups: pd.Categorical, base: Any, title: str) -> pd.Categorical:
    """With the group *base* first, which the others are compared with."""
    if (level := level_of(base)) not in (levels := list(groups.categories)):
        raise ParameterError(f"{title} has no group {level!r}. {checks.suggestion(level, levels)}")
    return groups.reorder_categories([level, *(other for other in levels if other != level)])
