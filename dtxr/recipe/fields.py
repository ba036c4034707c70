"""How a recipe names files: ``{folder}/{stem}_labels.nii.gz``, with fields that each scan fills in.

A field with a question mark, as in ``{reverse?}``, is optional: for a scan without it, the value is None.
"""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from dtxr.io.formats import is_image, stem_of
from dtxr.io.partners import Partners
from dtxr.model.checks import suggestion
from dtxr.model.errors import RecipeError

FIELD = re.compile(r"\{([^{}]+)\}")
BRANCH_NAME = re.compile(r"[^\W_][\w-]{0,99}")
TABLES = ("bval", "bvec", "grad")
#: The parameters that name a template or a grid, which may be an image or a store.
SPACES = ("target", "template", "like")
#: Their braces are arithmetic, not fields.
_FORMULAS = ("formula", "test")


def fields_of(image: str | Path) -> dict[str, str]:
    return {"folder": str(Path(image).parent), "stem": stem_of(Path(image).name)}


def is_blank(cell: Any) -> bool:
    """Whether it says that there is no file."""
    return cell is None or str(cell).lower() in ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")


def optional_in(value: Any) -> list[str]:
    """The names of the optional fields in a parameter's value."""
    names = FIELD.findall(value) if isinstance(value, str) else []
    return [name[:-1] for name in names if name.endswith("?")]


def with_files(parameters: Mapping[str, Any], replace: Callable[[str, str], Any]) -> dict[str, Any]:
    """The parameters, with ``replace(name, text)`` in the place of each text that names a file."""

    def visit(name: str, value: Any) -> Any:
        if isinstance(value, list):
            items = [visit(name, item) for item in value]
            return [new for old, new in zip(value, items, strict=True) if new is not None or old is None]
        is_file = (
            isinstance(value, str)
            and name not in _FORMULAS
            and (
                name in (*TABLES, *SPACES, "names", "data", "response", *Partners._fields)
                or is_image(value)
                or FIELD.search(value)
                or (name == "transform" and not BRANCH_NAME.fullmatch(value))
            )
        )
        return replace(name, value) if is_file else value

    return {name: visit(name, value) for name, value in parameters.items()}


def filled(text: str, fields: Mapping[str, Any], base: Path) -> Path | None:
    """The file that *text* names for one scan. A relative path starts at *base*."""
    optional = {f"{name}?": fields.get(name) for name in optional_in(text) if f"{name}?" not in fields}
    if any(map(is_blank, optional.values())):
        return None
    fields = {**fields, **optional}

    def value(match: re.Match[str]) -> str:
        if match[1] not in fields:
            known = (
                f"{suggestion(match[1], fields)} For one file for all scans, use Recipe(..., {match[1]}=...)."
                if fields
                else f"Pass it, as in recipe(ds, {match[1]}=...)."
            )
            raise RecipeError(f"The recipe names {text!r}, but the scan has no field {match[1]!r}. {known}")
        return str(fields[match[1]])

    return base / Path(FIELD.sub(value, text)).expanduser()
