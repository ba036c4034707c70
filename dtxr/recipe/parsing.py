"""From YAML text to steps."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import yaml

from dtxr.io.dwi import open_dwi
from dtxr.model.checks import suggestion
from dtxr.model.errors import DtxrError, RecipeError
from dtxr.model.regions import Box, Components, Sphere
from dtxr.recipe.fields import BRANCH_NAME
from dtxr.recipe.steps import (
    BRANCH,
    GIVING_TRACTS,
    MAPS,
    Step,
    operation_of,
    operations,
    optional_steps,
    registrations,
    walk,
)

_KEYS = ("description", "open", "steps")
_SHAPES = {"sphere": Sphere, "box": Box, "components": Components}
_MAX_VALUES, _MAX_DEPTH = 200_000, 40


class Parsed(NamedTuple):
    description: str
    options: dict[str, Any]  # of open_dwi
    steps: tuple[Step, ...]


class _Loader(yaml.SafeLoader):
    """Builds plain data only. Unlike its parent it takes 1e-3 for a number, and refuses a repeated key."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is given twice", key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+0123456789.")
)


def load_yaml(text: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        bare = re.search(r"\{\w+\}[^\s,}\]\"']|(?<![\"'])\{\w+\?\}", text)
        hint = ' Put quotes around text that starts with "{".' if bare else ""
        raise RecipeError(f"{line}this is not valid YAML: {error.problem}.{hint}") from error
    except (yaml.YAMLError, RecursionError, ValueError, TypeError) as error:
        raise RecipeError(f"this is not valid YAML: {str(error)[:200]}") from error


def parse(document: Any) -> Parsed:
    """A list of steps, or a mapping with ``steps``."""
    _check_size(document)
    document = {"steps": document} if isinstance(document, list | tuple) else document
    if not isinstance(document, Mapping):
        raise RecipeError("a recipe is a list of steps, or a mapping with 'steps:'.")
    for key in document:
        if key not in _KEYS:
            raise RecipeError(f"unknown key {key!r}. {suggestion(key, _KEYS)}")
    steps = _line(document.get("steps"), "", on_tracts=False)
    names = [MAPS, *(name.lower() for step in walk(steps) for name in step.branches)]
    names += [
        name.lower() for name, step in registrations(steps) if step.name == "normalize" or step is steps[-1]
    ]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise RecipeError(
            f"two results would be called {repeated[0]!r}. Rename the branch, or give a step its own."
        )
    options = _parameters(open_dwi, document.get("open"), "open")
    return Parsed(str(document.get("description") or "").strip(), options, steps)


def _check_size(document: Any) -> None:
    """Aliases can make a short text stand for an endless structure."""
    pending, count = [(document, 0)], 0
    while pending:
        (value, depth), count = pending.pop(), count + 1
        if count > _MAX_VALUES or depth > _MAX_DEPTH:
            raise RecipeError(f"a recipe holds at most {_MAX_VALUES:,} values, nested {_MAX_DEPTH} deep.")
        if isinstance(value, Mapping | list | tuple):
            pending += [
                (item, depth + 1) for item in (value.values() if isinstance(value, Mapping) else value)
            ]


def _line(items: Any, where: str, on_tracts: bool) -> tuple[Step, ...]:
    if not isinstance(items, list | tuple) or not items:
        raise RecipeError(f"{where}the steps must be a list with at least one, as in '- fit'.")
    steps = []
    for number, item in enumerate(items, 1):
        steps.append(step := _step(item, f"{where}step {number}", on_tracts))
        on_tracts = on_tracts if step.name in (BRANCH, "warp", "resample") else step.name in GIVING_TRACTS
    return tuple(steps)


def _step(item: Any, place: str, on_tracts: bool) -> Step:
    item = {item: None} if isinstance(item, str) else item
    if not isinstance(item, Mapping) or len(item) != 1:
        raise RecipeError(
            f"{place} must be one name with its parameters, as in 'fit: {{method: wls}}', not {item!r}. "
            "Check the indentation."
        )
    ((name, given),) = item.items()
    if optional := (isinstance(name, str) and name.endswith("?")):
        name = name[:-1]
    if name != BRANCH and name not in operations():
        raise RecipeError(f"{place}: unknown step {name!r}. {suggestion(name, [*operations(), BRANCH])}")
    place = f"{place} ({name})"
    if optional and name not in optional_steps():
        those = ", ".join(optional_steps())
        raise RecipeError(f"{place} cannot be optional: only {those} take a question mark.")
    if name != BRANCH:
        parameters = _parameters(operation_of(name, on_tracts), given, place)
        return Step(name, place, parameters, optional=optional, on_tracts=on_tracts)
    if not isinstance(given, Mapping) or not given:
        raise RecipeError(f"{place}: give each branch a name and a list of steps, as in 'tracts: [track]'.")
    for key in given:
        if not isinstance(key, str) or not BRANCH_NAME.fullmatch(key):
            raise RecipeError(f"{place}: {key!r} cannot name a branch. Use letters, digits, '-' and '_'.")
    branches = {key: _line(line, f"branch {key!r}, ", on_tracts) for key, line in given.items()}
    return Step(name, place, branches=branches)


def _parameters(func: Callable[..., Any], given: Any, place: str) -> dict[str, Any]:
    """A bare value, as in ``smooth: 2``, is the first parameter."""
    known = dict(list(inspect.signature(func).parameters.items())[1:])
    if given is not None and not known:
        raise RecipeError(f"{place} takes no parameters.")
    if given is not None and not isinstance(given, Mapping):
        first = next(iter(known.values()))
        if first.kind is first.KEYWORD_ONLY:
            raise RecipeError(f"{place}: name the parameter. Choose from {', '.join(known)}.")
        given = {first.name: given}
    given = given or {}
    for name in given:
        if name not in known:
            raise RecipeError(f"{place}: unknown parameter {name!r}. {suggestion(name, known)}")
    if missing := [name for name, p in known.items() if p.default is p.empty and name not in given]:
        raise RecipeError(f"{place} needs the parameter {missing[0]!r}.")
    try:
        return {name: _value(value) for name, value in given.items()}
    except DtxrError as error:
        raise RecipeError(f"{place}: {error}") from error


def _value(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_value(item) for item in value]
    if isinstance(value, Mapping) and len(value) == 1:
        ((key, inner),) = value.items()
        if inner is None:  # a field without quotes, as in `labels: {atlas}`
            return f"{{{key}}}"
        if isinstance(inner, Mapping):
            return _shape(key, inner)
    return value


def _shape(kind: Any, given: Mapping[Any, Any]) -> Any:
    if kind not in _SHAPES:
        raise RecipeError(f"unknown region {kind!r}. {suggestion(kind, _SHAPES)}")
    try:
        return _SHAPES[kind](**given)
    except TypeError as error:
        takes = ", ".join(inspect.signature(_SHAPES[kind]).parameters)
        raise RecipeError(f"a {kind} takes {takes}, not {', '.join(map(str, given))}.") from error
