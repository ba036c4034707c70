"""The record of what was done, kept in ``attrs["history"]``: one line a step."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from dtxr.version import __version__


def recorded(
    attrs: Mapping[Hashable, Any] | Mapping[str, Any], step: str, /, **parameters: Any
) -> dict[Any, Any]:
    """A copy of *attrs* whose history ends with this step."""
    arguments = ", ".join(f"{name}={_brief(value)}" for name, value in parameters.items())
    lines = [str(attrs["history"])] if attrs.get("history") else []
    return {**attrs, "history": "\n".join([*lines, f"dtxr {__version__}: {step}({arguments})"])}


def _brief(value: Any) -> str:
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, np.ndarray | np.generic) and value.size <= 12:
        return _brief(value.tolist())
    if hasattr(value, "shape"):
        return f"<{getattr(value, 'name', None) if hasattr(value, 'dims') else 'array'} {tuple(value.shape)}>"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_brief, value))}]" if len(value) <= 24 else f"<{len(value)} values>"
    if callable(value):
        return f"<function {getattr(value, '__name__', type(value).__name__)}>"
    return repr(value)
