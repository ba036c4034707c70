"""Write the reference from the docstrings, and add new public names to those that are promised."""

import inspect
import re
from pathlib import Path

import typer

import dtxr
from dtxr.accessor import DtiAccessor
from dtxr.cli import app
from dtxr.model.variables import VARIABLES
from dtxr.plot.views import Views
from dtxr.recipe.steps import BRANCH, operations

PAGE, PROMISED = (
    Path(__file__).with_name("reference.md"),
    Path(__file__).parents[1] / "tests/promises/names.txt",
)


def _members(cls, prefix):
    own = {*vars(cls), *getattr(cls, "__dataclass_fields__", ())}
    return {f"{prefix}.{name}": getattr(cls, name, None) for name in sorted(own) if not name.startswith("_")}


def sections():
    """Everything public, by title and name."""
    top = {f"dtxr.{name}": getattr(dtxr, name) for name in sorted(dtxr.__all__)}
    errors = {
        name: value for name, value in top.items() if inspect.isclass(value) and issubclass(value, Exception)
    }
    classes = {}
    for name, value in top.items():
        if inspect.isclass(value) and name not in errors:
            classes |= {name: value, **_members(value, value.__name__)}
    return {
        "Functions": {name: value for name, value in top.items() if inspect.isfunction(value)},
        "Operations": _members(DtiAccessor, "ds.dti"),
        "Views": _members(Views, "ds.dti.plot"),
        "Classes": classes,
        "Errors": errors,
    }


def _parameters(name, value):
    if not callable(value) or name.endswith(
        ("Error", "Warning", ".Tractogram", ".Transform", ".GradientCheck")
    ):
        return None
    parameters = list(inspect.signature(value).parameters.values())
    bound = inspect.isfunction(value) and not name.startswith("dtxr.")
    return [p.replace(annotation=p.empty) for p in parameters[int(bound) :]]


def _commands():
    return typer.main.get_command(app).commands


def promised():
    """A line for each thing that a user's program may rely on."""
    lines = [f"step {name}" for name in [*operations(), BRANCH]] + [
        f"recipe {name}" for name in dtxr.Recipe.shipped()
    ]
    lines += [f"variable {name}" for name in VARIABLES]
    for name, value in (item for section in sections().values() for item in section.items()):
        lines.append(name)
        for place, p in enumerate(_parameters(name, value) or []):
            lines.append(f"{name}({p})" if p.kind >= p.KEYWORD_ONLY else f"{name}({place}: {p})")
    for name, command in _commands().items():
        lines += [
            f"command {name} {p.opts[0] if p.param_type_name == 'option' else n}"
            for n, p in enumerate(command.params)
        ]
    return set(lines)


def _markdown(docstring):
    """From numpydoc: each entry of a section becomes an item of a list."""
    summary, *rest = re.split(r"\n\n(\w+)\n-+\n", docstring.replace("``", "`"))
    parts = [summary]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        for head, text in re.findall(r"^(\S.*)\n?((?:    .*\n?)*)", body, re.MULTILINE):
            label = f"Returns `{head}`" if title == "Returns" else f"`{head}`"
            parts.append(f"- {label}: {' '.join(text.split())}")
    return parts[0] + ("\n\n" + "\n".join(parts[1:]) if rest else "")


def page():
    found = sections()
    methods = {name.removeprefix("ds.dti.") for name in found["Operations"]}
    text = ["# Reference", "Made from the docstrings by `python -m docs.reference`."]
    for title, section in found.items():
        text.append(f"## {title}")
        if title == "Operations":
            text.append("Each method is also a function, as in `dtxr.fit(ds)`.")
        for name, value in section.items():
            is_field = title == "Classes" and not (callable(value) or isinstance(value, property))
            if is_field or (title == "Functions" and name.removeprefix("dtxr.") in methods):
                continue
            parameters = _parameters(name, value)
            call = [] if parameters is None else [f"`{name}{inspect.Signature(parameters)}`"]
            text += [f"### {name}", *call, _markdown(inspect.getdoc(value))]
    rows = [
        f"| `{name}` | {s.long_name} | {s.units} | {', '.join(s.dims)} | `{s.made_by}` |"
        for name, s in VARIABLES.items()
    ]
    text += [
        "## Variables",
        "\n".join(
            ["| name | meaning | units | dimensions besides space | made by |", "|---" * 5 + "|", *rows]
        ),
    ]
    text.append("## Commands")
    for name, command in _commands().items():
        words = {
            p.opts[0] if p.param_type_name == "option" else p.name.upper(): p.help for p in command.params
        }
        text += [
            f"### dtxr {name}",
            inspect.cleandoc(command.help),
            "\n".join(f"- `{k}`: {v}" for k, v in words.items()),
        ]
    return "\n\n".join(text) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
    earlier = set(PROMISED.read_text("utf-8").splitlines()) if PROMISED.exists() else set()
    PROMISED.write_text("\n".join(sorted(earlier | promised())) + "\n", "utf-8")
