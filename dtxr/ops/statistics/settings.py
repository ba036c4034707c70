"""The parameters of `glm`, as far as they can be checked without data."""

from typing import Any, NamedTuple

from dtxr.model import checks
from dtxr.model.errors import ParameterError
from dtxr.ops.statistics.corrections import CORRECTIONS
from dtxr.ops.statistics.design import Question
from dtxr.ops.statistics.formula import Formula

_SIGNS = {"two-sided": 0, "greater": 1, "less": -1}
_CLUSTER_P = 0.01


class Settings(NamedTuple):
    question: Question
    permutations: int
    sign: int
    min_share: float
    cluster_p: float
    seed: int


def settings_of(
    formula: Any,
    test: Any,
    permutations: Any,
    correction: Any,
    blocks: Any,
    contrast: Any,
    alternative: Any,
    variance_by: Any,
    min_share: Any,
    cluster_p: Any,
    random_seed: Any,
) -> Settings:
    parsed = Formula.of(formula)
    for name, value in (("blocks", blocks), ("variance_by", variance_by)):
        if value is not None and not (isinstance(value, str) and value):
            raise ParameterError(
                f"{name} is the name of a column, not a {type(value).__name__}. Add the values first, as in "
                ".assign_coords(name=('subject', values))."
            )
    is_pair = (
        isinstance(contrast, list | tuple) and len(contrast) == 2 and str(contrast[0]) != str(contrast[1])
    )
    if contrast is not None and not is_pair:
        raise ParameterError(f"contrast must be two groups, as in ('patient', 'control'), not {contrast!r}.")
    takers = [name for name, row in CORRECTIONS.items() if row.takes_cluster_p]
    if checks.choice("correction", correction, CORRECTIONS) not in takers and cluster_p is not None:
        those = " or ".join(map(repr, takers))
        raise ParameterError(f"cluster_p= goes with correction={those}, not {correction!r}. Leave it out.")
    return Settings(
        Question(parsed, parsed.tested(test), contrast, blocks, variance_by),
        checks.integer("permutations", permutations, 1, 10**7),
        _SIGNS[checks.choice("alternative", alternative, _SIGNS)],
        checks.number("min_share", min_share, 0, 1),
        _CLUSTER_P if cluster_p is None else checks.positive("cluster_p", cluster_p, 0.5),
        checks.integer("random_seed", random_seed),
    )
