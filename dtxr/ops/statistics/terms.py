"""The formula's columns for some scans, and which of them are tested."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import DatasetError, ParameterError
from dtxr.ops.statistics import columns
from dtxr.ops.statistics.formula import Factor, Formula, Term, name_of

Values: TypeAlias = "Array | pd.Categorical"


@dataclass(frozen=True, eq=False)
class Terms:
    values: Mapping[Factor, Values]
    matrix: Array  # (scan, column): the intercept, and every other group's difference from the first
    names: list[str]
    owners: list[Term]  # of each column
    tested_terms: list[Term]
    tested: Array  # for each column
    pairs: Mapping[Factor, tuple[str, str]]  # for a tested factor of two groups: the first, minus the second

    @classmethod
    def of(
        cls, formula: Formula, tested: list[Term], contrast: Sequence[Any] | None, table: pd.DataFrame
    ) -> Self:
        """*table* is indexed by the scans' labels, and has no gaps."""
        values = {factor: _values(factor, table) for factor in formula.factors}
        grouped = {f: v for term in tested for f in term if isinstance(v := values[f], pd.Categorical)}
        pairs = {f: (v.categories[1], v.categories[0]) for f, v in grouped.items() if len(v.categories) == 2}
        if contrast is not None:
            first, second = map(columns.level_of, contrast)
            _check_tested(values, grouped, first, second)
            factor = _contrasted(tested, grouped, first, second)
            values[factor] = columns.with_base(grouped[factor], second, factor.title)
            pairs[factor] = first, second
        matrix, names, owners = _matrix(formula, values, len(table))
        is_tested = np.array([owner in tested for owner in owners])
        for factor, (first, _) in pairs.items():
            others = np.asarray(values[factor] != first)
            is_tested &= ~(matrix[others].any(axis=0) & [factor in owner for owner in owners])
        return cls(values, matrix, names, owners, tested, is_tested, pairs)

    @property
    def tested_factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.tested_terms for factor in term))

    def groups_of(self, factor: Factor) -> pd.Categorical | None:
        """Numbers that take two values make two groups too."""
        if isinstance(values := self.values[factor], pd.Categorical):
            return values
        return columns.as_groups(pd.Series(values)) if len(np.unique(values)) == 2 else None

    def cells(self) -> Array:
        """For each scan, the compared group that it is in, in words; None if that is not compared."""
        words = np.full(len(self.matrix), "", object)
        compared = np.ones(len(words), bool)
        for factor in self.tested_factors:
            if (groups := self.groups_of(factor)) is not None:
                words += [f", {factor.title} = {level}" for level in groups]
                compared &= groups.isin(self.pairs.get(factor, groups.categories))
        return np.array(
            [text[2:] if is_in else None for text, is_in in zip(words, compared, strict=True)], object
        )


def _values(factor: Factor, table: pd.DataFrame) -> Values:
    column, values = table[factor.columns[0]], None
    if factor.is_category:
        values = columns.as_groups(column)
        values = values if factor.base is None else columns.with_base(values, factor.base, factor.title)
    elif factor.is_plain:
        values = columns.as_it_is(column)
    else:
        values = factor.computed({name: columns.as_numbers(table[name]) for name in factor.columns})
    if all(table[name].nunique() < 2 for name in factor.columns) or len(set(values)) < 2:
        raise DatasetError(
            f"{factor.title} is {columns.level_of(column.iloc[0])!r} in all {len(table)} scans that are "
            "included, so it has no effect to find. Leave it out of the formula, or check who was left out."
        )
    if isinstance(values, np.ndarray) and not np.isfinite(values).all():
        raise DatasetError(
            f"{factor.text} is not finite for {checks.listed(table.index[~np.isfinite(values)])}. Mend their "
            "values, or write n/a to leave them out."
        )
    if isinstance(values, pd.Categorical) and len(values.categories) == len(values) > 2:
        raise DatasetError(
            f"{factor.title} is different in every scan, so it makes no groups. Leave it out of the formula."
        )
    return values


def _check_tested(
    values: Mapping[Factor, Values], grouped: Mapping[Factor, pd.Categorical], first: str, second: str
) -> None:
    owners = [f for f, v in values.items() if {first, second} <= set(getattr(v, "categories", ()))]
    if owners and grouped.keys().isdisjoint(owners):
        raise ParameterError(
            f"{first!r} and {second!r} are groups of {owners[0].title}, which is not the tested term. Pass "
            f"test={owners[0].text!r}."
        )


def _contrasted(
    tested: list[Term], grouped: Mapping[Factor, pd.Categorical], first: str, second: str
) -> Factor:
    if len(tested) > 1 or not grouped:
        raise ParameterError(
            f"contrast= names two groups of the tested term, but {' + '.join(map(name_of, tested))} is not "
            "one term with groups. If a column's numbers stand for groups, put C() around it."
        )
    for factor, groups in grouped.items():
        if {first, second} <= set(groups.categories):
            return factor
    levels = [level for groups in grouped.values() for level in groups.categories]
    unknown = next((level for level in (first, second) if level not in levels), second)
    raise ParameterError(
        f"contrast= must be two groups of {' or of '.join(factor.title for factor in grouped)}, which "
        f"{unknown!r} is not. {checks.suggestion(unknown, levels)}"
    )


def _matrix(
    formula: Formula, values: Mapping[Factor, Values], count: int
) -> tuple[Array, list[str], list[Term]]:
    """formulaic codes the groups. It gets numbers for names, so no user's text is taken for anything."""
    import formulaic

    keys = {factor: f"v{number}" for number, factor in enumerate(values)}
    plain = {
        keys[f]: v.rename_categories(range(len(v.categories))) if isinstance(v, pd.Categorical) else v
        for f, v in values.items()
    }
    spelt = " + ".join(":".join(keys[factor] for factor in term) or "1" for term in formula.terms)
    built: Any = formulaic.Formula(spelt).get_model_matrix(pd.DataFrame(plain, range(count)), context={})

    def named(part: str) -> str:
        key, _, code = part.rstrip("]").partition("[")
        factor = list(keys)[int(key[1:])]
        level = f" = {values[factor].categories[int(code.removeprefix('T.'))]}" if code else ""  # type: ignore[union-attr]
        return (factor.title if code else factor.text) + level

    names = ["Intercept", *(" × ".join(map(named, title.split(":"))) for title in built.columns[1:])]
    spans = built.model_spec.term_indices.values()
    owners = [term for term, span in zip(formula.terms, spans, strict=True) for _ in span]
    return built.to_numpy(float), names, owners
