"""What was compared with what, among whom and how, in sentences."""

import json
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dtxr.model import checks
from dtxr.model.errors import warn
from dtxr.ops.statistics.corrections import Correction
from dtxr.ops.statistics.design import PERSON, Design
from dtxr.ops.statistics.formula import Factor
from dtxr.ops.statistics.graph import Plan
from dtxr.ops.statistics.layout import Layout
from dtxr.ops.statistics.matching import INDEX
from dtxr.ops.statistics.statistics import statistic_for

_TOUCHING = {
    "voxels": "voxels that share a face",
    "positions": "adjacent positions of one bundle",
    "edges": "edges that share a node",
}
_SIDES = {0: "two-sided", 1: "one-sided for a positive effect", -1: "one-sided for a negative effect"}


class Meaning(NamedTuple):
    effect: str
    positive: str  # what a finding with t > 0 says; or any finding of F
    negative: str


def _and(items: Any, word: str = "and") -> str:
    *most, last = items
    return f"{', '.join(most)} {word} {last}" if most else str(last)


def meaning_of(design: Design, response: str) -> Meaning:
    terms = design.terms
    if terms.tested.sum() > 1:
        subjects = [
            " × ".join(_with_levels(design, factor) for factor in term) for term in terms.tested_terms
        ]
        return Meaning(
            f"the share of the remaining variance of {response} that {_and(subjects)} explains (partial η²)",
            f"{response} depends on {_and(subjects, 'or')}",
            "",
        )
    if not (factors := terms.tested_factors):
        return Meaning(f"the mean of {response}", f"{response} is above 0", f"{response} is below 0")
    # The first factor with groups is compared last, as in "the slope in one group minus that in the other".
    *inner, outer = sorted(factors, key=lambda f: (_pair(design, f) is not None, -factors.index(f)))
    for factor in inner:
        pair = _pair(design, factor)
        response = (
            f"the slope of {response} on {factor.title}"
            if pair is None
            else f"the difference of {response} ({pair[0]} minus {pair[1]})"
        )
    if (pair := _pair(design, outer)) is None:
        rises, falls = (f"{response} {verb} as {outer.title} rises" for verb in ("rises", "falls"))
        return Meaning(f"the change of {response} per unit of {outer.title}", rises, falls)
    higher, lower = (f"{response} is {word} for {pair[0]} than for {pair[1]}" for word in ("higher", "lower"))
    return Meaning(f"{response} for {pair[0]} minus that for {pair[1]}", higher, lower)


def _pair(design: Design, factor: Factor) -> tuple[str, str] | None:
    """Two numbers that are one apart are as good as two groups."""
    pair, values = design.terms.pairs.get(factor), design.terms.values[factor]
    if pair is None and factor.is_plain and np.diff(codes := np.unique(values)).tolist() == [1]:
        pair = f"{codes[1]:g}", f"{codes[0]:g}"
    return pair and (f"{factor.title} = {pair[0]}", f"{factor.title} = {pair[1]}")


def _with_levels(design: Design, factor: Factor) -> str:
    values = design.terms.values[factor]
    if not isinstance(values, pd.Categorical):
        return factor.title
    return f"{factor.title} ({checks.listed(design.terms.pairs.get(factor, values.categories))})"


def _conditions(design: Design) -> list[str]:
    """Beside its own interaction, a term's effect is that at 0, or in the first group."""
    terms, said = design.terms, []
    beyond = [
        factor
        for term in design.question.formula.terms
        if any(set(tested) < set(term) for tested in terms.tested_terms) and not design.is_averaged_out(term)
        for factor in term
    ]
    for factor in dict.fromkeys(factor for factor in beyond if factor not in terms.tested_factors):
        if isinstance(values := terms.values[factor], pd.Categorical):
            said.append(f"{factor.title} = {values.categories[0]}")
            advice = "For all of its groups together, take it out of that term."
        elif abs(values.mean()) < 1e-9 * values.std():
            said.append(f"{_and(factor.columns)} is at its mean")
            continue
        else:
            said.append(f"{factor.text} = 0")
            advice = f"For the effect at its mean, write center({factor.text})."
        warn(f"In {design.question.formula.text!r}, the tested effect is that where {said[-1]}. {advice}")
    return said


def comparison(design: Design, meaning: Meaning) -> str:
    terms, question = design.terms, design.question
    others = [factor.title for factor in terms.values if factor not in terms.tested_factors]
    words = f"The effect is {meaning.effect}"
    words += f", where {_and(where)}" if (where := _conditions(design)) else ""
    words += f", allowing for {_and(dict.fromkeys(others))}." if others else "."
    words += f" Where t is positive, {meaning.positive}." if meaning.negative else " F has no direction."
    block = "person" if question.blocks == PERSON else question.blocks
    if design.mode == "within":
        words += f" Scans were compared within each {block}."
    elif design.mode == "between":
        words += f" The scans of each {block} were averaged."
    return words


def sample(design: Design) -> str:
    """Where scans were averaged, the groups' sizes count what they were averaged into."""
    cells, averaged = design.terms.cells(), design.mode == "between"
    blocks = "people" if design.question.blocks == PERSON else f"blocks of {design.question.blocks}"
    sizes = Counter(cells[np.unique(design.blocks, return_index=True)[1]] if averaged else cells)
    unit = {"free": "", "within": " scans", "between": f" {blocks}"}[design.mode]
    groups = [f"{n}{unit} with {cell}" for cell, n in sorted((c, n) for c, n in sizes.items() if c)]
    groups += [f"{sizes[None]}{unit} in other groups"] * (None in sizes)
    whose = "" if design.mode == "free" else f" of {design.blocks.max() + 1} {blocks}"
    words = f"{len(design.labels)} scans{whose} were included" + (
        f": {'; '.join(groups)}." if groups else "."
    )
    if design.key:
        key = design.key if design.key == INDEX else f"its column {design.key}"
        words += f" The table was matched to them by {key}."
    left = [f"{label} ({why})" for label, why in design.excluded.items()]
    return words + (f" Left out: {checks.listed(left, 20)}." if left else "")


def method(design: Design, plan: Plan, layout: Layout, correction: Correction, min_share: float) -> str:
    rule, shuffles, variance_by = plan.rule, plan.shuffles, design.question.variance_by
    letter, row = "F" if plan.model.tested > 1 else "t", statistic_for(design.question)
    statistic = (row.t if letter == "t" else row.f).format(variance_by=variance_by)
    how = "sign flips" if shuffles.flips else "permutations"
    how += (", block by block," if shuffles.flips else " within blocks") * (design.mode == "within")
    count = f"{'all ' * (shuffles.every is not None)}{shuffles.count:,} {how}"
    touching, (e, h) = _TOUCHING.get(layout.kind), rule.powers
    corrected = correction.words.format(
        elements=layout.kind, touching=touching, cluster_p=rule.cluster_p, e=e, h=h
    )
    return (
        f"The statistic was {statistic}{f', {_SIDES[rule.sign]}' * (letter == 't')}. P-values are from "
        f"{count} of the residuals of the model without the tested term (Freedman and Lane 1983), corrected "
        f"{corrected}. {layout.kind.capitalize()} were tested on those who had them, if "
        f"that was at least {min_share * 100:g}% of each compared group."
        + " A block counted only where all of its scans had a value."
        * plan.sample.whole
    )


def design_table(design: Design) -> str:
    """The design matrix as JSON, since a store's attributes hold no table."""
    terms = design.terms
    cells = [cell if cell is not None else "other groups" for cell in terms.cells()]
    rows = [[float(f"{value:.8g}") for value in row] for row in terms.matrix]
    return json.dumps({"columns": terms.names, "tested": terms.tested.tolist(), "cells": cells, "rows": rows})
