"""Checks of arguments, with messages that say what to pass instead."""

import difflib
import importlib
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from dtxr.model.errors import MissingExtraError, ParameterError


def suggestion(value: object, options: Iterable[object]) -> str:
    """'Did you mean …? Choose from ….'"""
    names = [str(option) for option in options]
    shown = names if len(names) <= 40 else [*names[:20], "…"]
    text = str(value).lower()
    # Another number is another thing: sub-05 is no misspelling of sub-03.
    alike = [name for name in names if not (own := _numbers(name)) or _numbers(text) in ([], own)]
    close = difflib.get_close_matches(text, alike, n=1)
    close = close or [name for name in names if name.startswith(f"{text}_") or text.startswith(f"{name}_")]
    choose = f"Choose from {', '.join(shown)}." if names else "There is none to choose from."
    return (f"Did you mean {close[0]!r}? " if close else "") + choose


def _numbers(text: str) -> list[str]:
    return [digits.lstrip("0") for digits in re.findall(r"\d+", text)]


def listed(items: Iterable[object], most: int = 10, separator: str = ", ") -> str:
    """The first few for a message, and how many more there are."""
    names = list(map(str, items))
    return separator.join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """*value*, if it is one of *options*."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ParameterError(f"Unknown {name} {value!r}. {suggestion(value, options)}")
    return value


def choices(name: str, values: object, options: Iterable[str]) -> list[str]:
    """One or more of *options*, each once."""
    given = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    options = list(options)
    known = set(options)
    if not given:
        raise ParameterError(f"No {name} was given. Choose from {', '.join(options)}.")
    chosen = (v if isinstance(v, str) and v in known else choice(name, v, options) for v in given)
    return list(dict.fromkeys(chosen))


def number(name: str, value: Any, low: float = 0, high: float = math.inf, *, strict: bool = False) -> float:
    """A finite number from *low* (excluded if *strict*) to *high*."""
    if (isinstance(value, np.ndarray) and value.ndim == 0) or getattr(value, "dims", None) == ():
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or not low <= value <= high or (strict and value == low):
        lower = "" if low == -math.inf else f" above {low:g}" if strict else f" of at least {low:g}"
        upper = f" and at most {high:g}" if high < math.inf else ""
        raise ParameterError(f"{name} must be a number{lower}{upper}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any, high: float = math.inf) -> float:
    return number(name, value, 0, high, strict=True)


def integer(name: str, value: Any, low: int = 0, high: int = 2**63 - 1) -> int:
    """A whole number from *low* to *high*; 1e4 counts as one."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or value != int(value) or not low <= value <= high:
        upper = f" and at most {high:,}" if high < 2**63 - 1 else ""
        raise ParameterError(f"{name} must be a whole number of at least {low}{upper}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ParameterError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def per_axis(name: str, value: Any) -> list[Any]:
    """The values for x, y and z, from one value, three, or a mapping by axis."""
    if isinstance(value, Mapping) and set(value) == {"x", "y", "z"}:
        return [value[axis] for axis in "xyz"]
    if not isinstance(value, Mapping | list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return [value] * 3
    if isinstance(value, Mapping) or len(value) != 3:
        raise ParameterError(f"{name} takes one value, or one each for x, y and z, not {value!r}.")
    return list(value)


def point(name: str, value: Any) -> tuple[float, float, float]:
    """World coordinates x, y, z."""
    if not isinstance(value, list | tuple | np.ndarray) or np.shape(value) != (3,):
        raise ParameterError(f"{name} must be three numbers, x, y and z in mm, not {value!r}.")
    x, y, z = (number(name, coordinate, -math.inf) for coordinate in value)
    return x, y, z


def options_of(method: str, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A method's own options: its *defaults*, overridden by those of *given* that are not None."""
    chosen = {name: value for name, value in given.items() if value is not None}
    if foreign := [name for name in chosen if name not in defaults]:
        own = (
            f"Its own options are {', '.join(defaults)}."
            if defaults
            else "Leave it out, or change the method."
        )
        raise ParameterError(f"{foreign[0]}= does not apply to method {method!r}. {own}")
    return {**defaults, **chosen}


def extra(module: str, name: str, purpose: str) -> ModuleType:
    """Import an optional dependency that the extra *name* installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module.split(".")[0]}. In your clone of dtxr, run: pip install ".[{name}]"'
        ) from error
