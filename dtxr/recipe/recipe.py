"""The recipe as users hold it."""

import contextlib
import html
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import xarray as xr

from dtxr.io.files import PathLike, as_path, existing_file
from dtxr.io.formats import is_image
from dtxr.io.images import with_mask
from dtxr.io.partners import Partners, companions, partners_of
from dtxr.io.store.node import Node
from dtxr.io.text import read_text
from dtxr.model.checks import suggestion
from dtxr.model.errors import RecipeError, warn
from dtxr.recipe import optional, spaces
from dtxr.recipe import steps as running
from dtxr.recipe.fields import FIELD, SPACES, TABLES, fields_of, filled, optional_in, with_files
from dtxr.recipe.parsing import load_yaml, parse
from dtxr.recipe.rehearsal import rehearse


def _shipped() -> dict[str, Path]:
    """A wheel holds the recipes beside this file, and a clone at its top."""
    folders = (Path(__file__).with_name("shipped"), Path(__file__).parents[2] / "recipes")
    found = next(filter(None, (sorted(folder.glob("*.yaml")) for folder in folders)), [])
    return {file.stem: file for file in found}


class Recipe:
    """A pipeline written in YAML. It is checked whole when it is loaded, and cannot run code.

    Call it on a dataset for the end of its main line, or pass it to `Cohort.run`.

    Parameters
    ----------
    source
        A YAML file, the name of a shipped recipe, or the steps as a list or mapping.
    **fields
        Values of ``{fields}`` that hold for every scan, as in ``Recipe("atlas", template=..., atlas=...)``.
    """

    def __init__(self, source: PathLike | Sequence[Any] | Mapping[str, Any], **fields: Any) -> None:
        self.name, self._folder = "recipe", Path.cwd()
        file = self._file(source) if isinstance(source, str | os.PathLike) else None
        if file is not None:
            self.name = file.name
            self._folder = Path.cwd() if file in _shipped().values() else file.parent
        with self._blamed():
            document = source if file is None else load_yaml(read_text(file))
            self.description, self._options, self._steps = parse(document)
            rehearse(self._steps, self._options, bare=False)
            self._given = {name: self._value(name, v) for name, v in fields.items() if v is not None}

    def _value(self, field: str, value: Any) -> str:
        """A path that the caller gives starts where the caller is."""
        if field not in (known := sorted(self._field_names())):
            raise RecipeError(
                f"it has no field {field!r}. {suggestion(field, known) if known else ''}".strip()
            )
        if not isinstance(value, str | int | os.PathLike):
            raise RecipeError(
                f"{field} must be a path or a part of one, not a {type(value).__name__}. Save it first."
            )
        leads = any(text.startswith((f"{{{field}}}", f"{{{field}?}}")) for _, text in self._file_names())
        return str(as_path(str(value)) if leads else value)

    @classmethod
    def from_yaml(cls, text: str) -> Self:
        """The recipe that this YAML text describes."""
        document = load_yaml(text)
        return cls(document if isinstance(document, list | Mapping) else [document])

    @staticmethod
    def shipped() -> list[str]:
        """The names of the recipes that come with dtxr."""
        return list(_shipped())

    @staticmethod
    def _file(source: PathLike) -> Path:
        shipped = _shipped()
        if os.path.isfile(as_path(source)):  # noqa: PTH113 (never raises, even on a text too long for a name)
            return as_path(source)
        if (name := os.fspath(source).removesuffix(".yaml")) in shipped:
            return shipped[name]
        advice = "For YAML text, use Recipe.from_yaml()." if "\n" in name else suggestion(name, shipped)
        if os.path.isdir(as_path(source)):  # noqa: PTH112
            advice += " The recipe comes first, and then the scans."
        raise RecipeError(f"{os.fspath(source)!r} is neither a file nor a shipped recipe. {advice}")

    @contextlib.contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except RecipeError as error:
            raise RecipeError(f"{self.name}: {error}") from error.__cause__

    def __call__(self, ds: xr.Dataset, **fields: Any) -> running.Result:
        """The end of the main line, lazily. The arguments are those of `outputs`."""
        return next(iter(self.outputs(ds, **fields).values()))

    def outputs(self, ds: xr.Dataset, **fields: Any) -> dict[str, running.Result]:
        """The end of every line by name, lazily: ``"maps"`` for the main line, and each branch.

        Parameters
        ----------
        **fields
            Values for the ``{fields}`` in the recipe's file names. ``folder`` and ``stem`` are known
            for a dataset that comes straight from `open_dwi`; in BIDS, so are ``reverse`` and
            ``fieldmap``.
        """
        if twice := set(fields) & set(self._given):
            raise RecipeError(f"{self.name} was loaded with its {min(twice)}. Load it again for another.")
        if source := ds.encoding.get("source"):
            if self._names_partners() and set(fields).isdisjoint(Partners._fields):
                fields |= {kind: file for kind, file in partners_of(Path(source))._asdict().items() if file}
            fields = fields_of(source) | fields
        options = self._open_options(fields)
        if ignored := sorted(set(options) - {"mask", "chunks"}):
            warn(f"{self.name}: the scan is open already, so open: {', '.join(ignored)} is not applied.")
        if options.get("mask") is not None:
            ds = with_mask(ds.chunk(), options["mask"], "dwi" if "dwi" in ds else "tensor")
        return self._run(ds, fields)

    # What a cohort needs.

    def _filled(self, text: str, fields: Mapping[str, Any]) -> Path | None:
        return filled(text, {**fields, **self._given}, self._folder)

    def _is_shared(self, text: str) -> bool:
        """Whether it names the same file for every scan."""
        return all(name.removesuffix("?") in self._given for name in FIELD.findall(text))

    def _resolved(self, parameters: Mapping[str, Any], fields: Mapping[str, Any]) -> dict[str, Any]:
        return with_files(parameters, lambda name, text: spaces.opened(name, self._filled(text, fields)))

    def _open_options(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        options = self._resolved(self._options, fields)
        return {k: v for k, v in options.items() if v is not None or not optional_in(self._options[k])}

    def _run(
        self,
        ds: xr.Dataset,
        fields: Mapping[str, Any],
        skipping: str = "",
        *,
        hold: Callable[[xr.Dataset], xr.Dataset] | None = None,
        begin: Callable[[str], None] = lambda name: None,
    ) -> dict[str, running.Result]:
        def perform(step: running.Step, value: Any) -> Any:
            if step.name == skipping:
                return value
            begin(step.name)
            return optional.perform(step, value, self._resolved(step.parameters, fields))

        return running.run(self._steps, ds, perform, hold)

    def _parameters(self) -> list[Mapping[str, Any]]:
        return [self._options, *(step.parameters for step in running.walk(self._steps))]

    def _check_for_scans(self, fields: Mapping[str, Any], *, bare: bool) -> None:
        """Refuse what fails on every scan that has only these fields; if *bare*, and only its signal."""

        def check(parameter: str, text: str) -> None:
            file = self._filled(text, fields)
            if file is not None and self._is_shared(text):
                is_store = parameter in (*SPACES, running.TRANSFORM) and file.is_dir()
                Node.at(file).finished_kind() if is_store else existing_file(file)
            for name in set(optional_in(text)) - {
                *fields,
                *self._given,
                *TABLES,
                "mask",
                "names",
                "response",
            }:
                warn(
                    f"{self.name} names {text!r}, but no scan has the field {name!r}. "
                    f"{suggestion(name, fields)}"
                )

        with self._blamed():
            if test := next((step for step in running.walk(self._steps) if step.name == "glm"), None):
                raise RecipeError(
                    f"{test.place} compares scans, and a run takes one at a time. Call the recipe on "
                    "dtxr.stack_scans(store), or use dtxr compare."
                )
            rehearse(self._steps, self._options, bare=bare)
            for parameters in self._parameters():
                with_files(parameters, check)

    def _files(self, fields: Mapping[str, Any]) -> dict[str, Path]:
        """The files that it names for one scan, by their place in the recipe."""
        found: dict[str, Path] = {}
        for place, (name, text) in enumerate(self._file_names()):
            if (file := self._filled(text, fields)) is not None:
                found[f"recipe {place}"] = file
                if name in Partners._fields and is_image(file):
                    found |= {f"recipe {place} {role}": other for role, other in companions(file).items()}
        return found

    def _stored_transforms(self, fields: Mapping[str, Any]) -> list[Path]:
        files = (self._filled(text, fields) for name, text in self._file_names() if name == running.TRANSFORM)
        return [file for file in files if file is not None]

    def _file_names(self) -> list[tuple[str, str]]:
        """Each text that names a file, after the name of its parameter."""
        texts: list[tuple[str, str]] = []
        for parameters in self._parameters():
            with_files(dict(sorted(parameters.items())), lambda name, text: texts.append((name, text)))
        return texts

    def _field_names(self) -> set[str]:
        return {name.removesuffix("?") for _, text in self._file_names() for name in FIELD.findall(text)}

    def _names_partners(self) -> bool:
        return not self._field_names().isdisjoint(Partners._fields)

    def _template(self) -> tuple[Path, str, bool] | None:
        """The template of all scans, the name of the transform to it, and whether the maps are on it."""
        found = dict(running.registrations(self._steps))
        moves = [
            step.parameters.get(running.TRANSFORM, running.TRANSFORM)
            for step in self._steps
            if step.name in ("normalize", "warp")
        ]
        for name in moves[-1:] or found:
            parameters = found[name].parameters if name in found else {}
            text = parameters.get("template", parameters.get("target"))
            if isinstance(text, str) and self._is_shared(text) and (file := self._filled(text, {})):
                return file, name, bool(moves)
        return None

    def _identity(self, contents: Callable[[Any], Any]) -> list[Any]:
        """What decides the results: not comments, layout, the order of parameters, or where its files lie."""

        def described(_: str, text: str) -> Any:
            if self._is_shared(text):
                return contents(self._filled(text, {}))
            return FIELD.sub(lambda match: self._given.get(match[1].removesuffix("?"), match[0]), text)

        steps = [
            (step.spelling, sorted(with_files(step.parameters, described).items()))
            if step.name != running.BRANCH
            else [(name, len(line)) for name, line in step.branches.items()]
            for step in running.walk(self._steps)
        ]
        return [sorted(with_files(self._options, described).items()), steps]

    def _outline(self) -> list[str]:
        def describe(name: str, parameters: Mapping[str, Any]) -> str:
            return f"{name}({', '.join(f'{key}={value!r}' for key, value in parameters.items())})"

        def lines(steps: Sequence[running.Step], indent: str) -> Iterator[str]:
            for step in steps:
                for name, branch in step.branches.items():
                    yield f"{indent}branch {name}:"
                    yield from lines(branch, indent + "  ")
                if not step.branches:
                    yield indent + describe(step.spelling, step.parameters)

        given = [f"{{{name}}} = {value}" for name, value in self._given.items()]
        return (
            given + [describe("open_dwi", self._options)] * bool(self._options) + list(lines(self._steps, ""))
        )

    def __repr__(self) -> str:
        return "\n  ".join([f"<dtxr.Recipe {self.name}> {self.description}".strip(), *self._outline()])

    def _repr_html_(self) -> str:
        name, description, steps = map(html.escape, (self.name, self.description, "\n".join(self._outline())))
        return f"<div><b>dtxr.Recipe {name}</b> {description}<pre>{steps}</pre></div>"
