"""The record of what was done, kept in ``attrs["history"]``: one line per step."""

import json
import os
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dtxr.version import __version__

#: The attribute of a stack that holds its scans' own histories.
SCANS = "scan_histories"
_LINE = re.compile(r"^dtxr (\S+): (\w+)\((.*)\)$", re.MULTILINE)
#: The parameters that differ from scan to scan though the method is the same.
_OWN = re.compile(r"'[^']*[/.][^']*'|<[^>]*>|\d+\.\d{4,}")
#: The templates and atlases that a methods paragraph names.
_NAMED = re.compile(r"(\bnamed|(?<=: atlas\()labels)='[^']*'")
#: In place of such a name, in the history of scans that had different ones.
SEVERAL = "<several>"


class Step(NamedTuple):
    version: str
    name: str
    arguments: str

    def value(self, parameter: str) -> str:
        """As text, without quotes; empty if it was not recorded."""
        found = re.search(rf"(?:^|, ){parameter}=(.*?)(?=, \w+=|$)", self.arguments)
        return found[1].strip("'") if found else ""


def steps_of(history: str) -> list[Step]:
    return [Step(*parts) for parts in _LINE.findall(history)]


def with_scan_histories(attrs: Mapping[Any, Any], histories: Mapping[str, str]) -> dict[Any, Any]:
    """One history for each set of scans that went through the same steps."""
    alike: dict[str, list[str]] = {}
    for scan, history in histories.items():
        alike.setdefault(_OWN.sub("", history), []).append(scan)
    shared = [[scans, _shared([histories[scan] for scan in scans])] for scans in alike.values()]
    return {**attrs, SCANS: json.dumps(shared)}


def _shared(histories: list[str]) -> str:
    """The first, without the names that are not those of all."""
    common = set.intersection(*({found[0] for found in _NAMED.finditer(each)} for each in histories))
    return _NAMED.sub(
        lambda found: found[0] if found[0] in common else f"{found[1]}={SEVERAL!r}", histories[0]
    )


def scan_histories(attrs: Mapping[Any, Any]) -> list[tuple[list[str], str]]:
    return [(scans, history) for scans, history in json.loads(attrs.get(SCANS, "[]"))]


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
