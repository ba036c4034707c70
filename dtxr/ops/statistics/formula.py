"""A model's formula. formulaic expands its terms, but never sees a column's name or evaluates a factor.

It would run whatever Python it found. Here a factor is read as a syntax tree, which may hold only columns,
numbers, arithmetic and the functions below.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.errors import ParameterError

_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "I": np.positive,
    "center": lambda x: x - x.mean(),
    "scale": lambda x: (x - x.mean()) / x.std(ddof=1),
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "sqrt", "abs")},
}
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
}
#: Quoted text; a name in backticks; or a bare name that is no function's and no keyword argument's.
_WORD = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))""")
_LONGEST = 1000
_EXAMPLE = "as in 'fa ~ group + age'"


@dataclass(frozen=True)
class Factor:
    text: str
    tree: ast.expr = field(compare=False)
    names: Mapping[str, str] = field(compare=False)  # the column behind each name in the tree
    is_category: bool = False  # by C()
    base: Any = None  # the level that C() compares the others with

    @property
    def columns(self) -> list[str]:
        found = (node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name))
        return list(dict.fromkeys(self.names[name] for name in found if name in self.names))

    @property
    def is_plain(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def title(self) -> str:
        """For sentences. Centring changes no slope."""
        centred = isinstance(self.tree, ast.Call) and re.fullmatch(r"center\([^()]*\)", self.text)
        is_column = self.is_plain or (centred and isinstance(self.tree.args[0], ast.Name))  # type: ignore[attr-defined]
        return self.columns[0] if is_column else self.text

    def computed(self, numbers: Mapping[str, Array]) -> Array:
        def value(node: Any) -> Any:
            if isinstance(node, ast.Name):
                return numbers[self.names[node.id]]
            if isinstance(node, ast.Constant):
                return np.float64(node.value)  # type: ignore[arg-type]
            if isinstance(node, ast.Call):
                return _FUNCTIONS[_called(node)](value(node.args[0]))
            operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
            return _OPERATORS[type(node.op)](*map(value, operands))

        with np.errstate(all="ignore"):
            return np.asarray(value(self.tree), float)


#: The factors of an interaction; one for a main effect, and none for the intercept.
Term: TypeAlias = tuple[Factor, ...]


def name_of(term: Term) -> str:
    return ":".join(factor.text for factor in term) or "Intercept"


@dataclass(frozen=True)
class Formula:
    text: str
    response: str | None
    terms: tuple[Term, ...]  # the intercept first

    @classmethod
    def of(cls, text: Any) -> Self:
        if not isinstance(text, str) or not 0 < len(text.strip()) <= _LONGEST:
            raise ParameterError(f"formula must be a line of text, {_EXAMPLE}, not {str(text)[:80]!r}.")
        left, right = _expanded(text := " ".join(text.split()))
        if left and not (len(left) == len(left[0]) == 1 and left[0][0].is_plain):
            raise ParameterError(
                f"The left side of {text!r} must be the name of one variable, {_EXAMPLE}. To test something "
                "computed, add it to the dataset first, with .assign()."
            )
        if () not in right:
            raise ParameterError(
                f"{text!r} has no intercept, so it would compare each group with 0 and not with the others. "
                "Remove the '- 1' or '0 +'."
            )
        return cls(text, left[0][0].columns[0] if left else None, tuple(right))

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    def tested(self, test: Any) -> list[Term]:
        """The terms that *test* names, by their spelling or by their columns."""
        asked = [test] if isinstance(test, str) or not isinstance(test, Sequence) else list(test)
        terms = list(dict.fromkeys(self._term(name) for name in asked or [""]))
        if len(terms) > 1 and () in terms:
            raise ParameterError("The intercept is tested by itself. Leave it out of test=.")
        for term in terms:
            held = [set(other) for other in self.terms]
            if any(set(term) - {factor} not in held for factor in term):
                raise ParameterError(
                    f"To test the interaction {name_of(term)}, the formula needs its parts too. Write "
                    f"{name_of(term).replace(':', ' * ')}."
                )
        return terms

    def _term(self, name: Any) -> Term:
        if isinstance(name, str):
            if name in ("1", "Intercept", "intercept"):
                return ()
            parts = sorted(re.sub(r"[\s`]", "", part) for part in re.split(r":|(?<!\*)\*(?!\*)", name))
            for spelt in (lambda f: f.text, lambda f: "+".join(f.columns)):
                found = [t for t in self.terms if sorted(re.sub(r"[\s`]", "", spelt(f)) for f in t) == parts]
                found += [t for t in self.terms if not found and name_of(t) == name]
                if len(found) == 1:
                    return found[0]
        advice = " For two of several groups, add contrast=." * (isinstance(name, str) and "[" in name)
        raise ParameterError(
            f"test={name!r} is no term of {self.text!r}. "
            f"{checks.suggestion(name, [*map(name_of, self.terms[1:]), 'Intercept'])}{advice}"
        )


def _expanded(text: str) -> tuple[list[Term], list[Term]]:
    import formulaic  # which takes long to import

    stand_ins: dict[str, str] = {}

    def hidden(word: re.Match[str]) -> str:
        column = word[1] or word[2]
        return stand_ins.setdefault(column, f"_{len(stand_ins)}_") if column else word[0]

    masked = _WORD.sub(hidden, text)
    outside = masked
    while (shorter := re.sub(r"[\w.]+\s*\([^()]*\)|\{[^{}]*\}", "_", outside)) != outside:
        outside = shorter
    if "|" in outside:
        raise ParameterError(f"{text!r} has a random effect. Leave that out, and pass its column as blocks=.")
    if re.search(r"[^)\s]\s*(\^|\*\*)|(\^|\*\*)\s*\d\d", outside):
        raise ParameterError(f"In {text!r} a power would not square anything. Write it as in I(age**2).")
    try:
        parsed: Any = formulaic.Formula(masked)
        sides = [list(side) for side in (getattr(parsed, "lhs", ()), getattr(parsed, "rhs", parsed))]
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        raise ParameterError(
            f"{text!r} is no formula. Join terms with +, * or :, {_EXAMPLE}, and put backticks around a name "
            "with spaces or signs in it."
        ) from error
    names = {stand_in: column for column, stand_in in stand_ins.items()}
    left, right = (
        [tuple(_factor(f.expr, names) for f in term.factors if f.expr != "1") for term in side]
        for side in sides
    )
    return left, right


def _factor(code: str, names: Mapping[str, str]) -> Factor:
    def shown(word: re.Match[str]) -> str:
        column = names.get(word[0], word[0])
        return column if re.fullmatch(r"[^\W\d][\w.]*", column) else f"`{column}`"

    text = re.sub(r"\b_\d+_\b", shown, code)
    try:
        tree: Any = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        tree = None
    if isinstance(tree, ast.Call) and _called(tree) == "C":
        return _category(tree, text, names)
    if not _is_allowed(tree, names) or not (factor := Factor(text, tree, names)).columns:
        raise ParameterError(
            f"A formula runs no code, so it cannot hold {text}. It takes columns, arithmetic inside I(), and "
            f"the functions C, {', '.join(list(_FUNCTIONS)[1:])}. For more, add a column with data=."
        )
    return factor


def _called(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.")


def _is_allowed(node: Any, names: Mapping[str, str]) -> bool:
    if isinstance(node, ast.Call):
        is_simple = _called(node) in _FUNCTIONS and len(node.args) == 1 and not node.keywords
        return is_simple and _is_allowed(node.args[0], names) and not isinstance(node.args[0], ast.Constant)
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
        return type(node.op) in _OPERATORS and all(_is_allowed(operand, names) for operand in operands)
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float) and abs(node.value) < 1e300
    return isinstance(node, ast.Name) and node.id in names


def _category(call: ast.Call, text: str, names: Mapping[str, str]) -> Factor:
    """``C(column)``, or ``C(column, Treatment(level))`` in either package's spelling."""
    match [*call.args, *(keyword.value for keyword in call.keywords)]:
        case [ast.Name(id=name) as column] if name in names:
            return Factor(text, column, names, True)
        case [ast.Name(id=name) as column, ast.Call() as coding] if name in names:
            given = [*coding.args, *(keyword.value for keyword in coding.keywords)]
            is_treatment = _called(coding) in ("Treatment", "contr.treatment")
            if is_treatment and len(given) == 1 and isinstance(given[0], ast.Constant):
                return Factor(text, column, names, True, given[0].value)
    raise ParameterError(
        f"{text} must be C(column), which takes its values for groups. To choose the groups that are "
        "compared, and their order, pass contrast=."
    )
