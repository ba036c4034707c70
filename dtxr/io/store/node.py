"""A group in a Zarr hierarchy, on a local path or behind an fsspec URL."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import fsspec

from dtxr.io.files import PathLike
from dtxr.io.store import disk
from dtxr.model import checks
from dtxr.model.checks import listed, suggestion
from dtxr.model.errors import ParameterError, StoreError

#: The newest store format. A group's attribute is written last, so it also marks the group as complete.
FORMAT = 2
FORMAT_KEY, KIND_KEY, _APPENDED_KEY = "dtxr_format", "dtxr_kind", "dtxr_appended"

#: On each group that a run made: the label of its pipeline.
PIPELINE_KEY = "dtxr_pipeline"

METADATA = "zarr.json"
OWN_PREFIX = ".dtxr-"
#: The hidden folder of a store that runs write to, and the file in it that makes the store a cohort's.
LEDGER, COHORT_FILE = f"{OWN_PREFIX}runs", "cohort"
CHUNK_KEYS = {"name": "default", "configuration": {"separator": "."}}
NO_MEMBERS: dict[str, Any] = {"kind": "inline", "must_understand": False, "metadata": {}}
_LISTING = b'"consolidated_metadata": {'
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Node:
    root: str  # a resolved local path, or a URL
    group: tuple[str, ...] = ()
    options: Mapping[str, Any] | None = None  # for fsspec

    @classmethod
    def at(cls, store: PathLike, group: str | None = None, options: Mapping[str, Any] | None = None) -> Self:
        if not isinstance(store, str | os.PathLike) or not os.fspath(store):
            raise ParameterError(f"store must be a path or a URL, not {store!r}.")
        root = os.fspath(store).removeprefix("file://")
        if root.startswith("s3://"):
            checks.extra("s3fs", "s3", "A store on S3")
        node = cls(root.rstrip("/") if "://" in root else str(Path(root).expanduser().resolve()), (), options)
        return node.child(group) if group not in (None, "", "/") else node

    def child(self, group: Any) -> Self:
        names = str(group).strip("/").split("/")
        for name in names:
            if (
                not name
                or name.startswith((".", "__"))
                or name == METADATA
                or "\\" in name
                or not name.isprintable()
            ):
                raise ParameterError(
                    f"{group!r} cannot name a group: "
                    "no part may be empty, start with '.' or '__', or hold '\\'."
                )
        return replace(self, group=(*self.group, *names))

    def hidden(self, *names: str) -> Self:
        """A folder in this one that is no part of the hierarchy."""
        return replace(self, root="/".join((str(self), *names)), group=())

    def in_its_hierarchy(self) -> Self:
        """The same node from the outermost root that lists it, for a path such as ``study.zarr/template``."""
        folder, _, name = self.root.replace(os.sep, "/").rpartition("/")
        if not folder.strip("/").partition("://")[2 if "://" in self.root else 0] or name.startswith(
            (".", "__")
        ):
            return self
        parent = replace(self, root=folder, group=())
        try:
            if parent.fs.exists(f"{parent.path}/{LEDGER}/{COHORT_FILE}"):  # whose root may be large
                return replace(parent, group=(name, *self.group))
            head = parent.head() or {}
        except (StoreError, OSError):
            return self
        if head.get("consolidated_metadata") is None and FORMAT_KEY not in head.get("attributes", {}):
            return self
        return replace(parent, group=(name, *self.group)).in_its_hierarchy()

    @property
    def ancestors(self) -> list[Self]:
        """From the root down to the parent."""
        return [replace(self, group=self.group[:depth]) for depth in range(len(self.group))]

    @property
    def is_local(self) -> bool:
        return "://" not in self.root

    def __str__(self) -> str:
        return "/".join((self.root, *self.group))

    @property
    def fs(self) -> Any:
        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True)
        try:
            return fsspec.core.url_to_fs(self.root, **{**(self.options or {}), "use_listings_cache": False})[
                0
            ]
        except (ValueError, ImportError) as error:
            raise StoreError(f"{self.root} cannot be reached: {error}") from error

    @property
    def path(self) -> str:
        return str(self) if self.is_local else str(self.fs._strip_protocol(str(self)))

    def zarr_store(self, read_only: bool = False) -> Any:
        import zarr  # it takes a while to import, and writing maps does not need it

        if self.is_local:
            return zarr.storage.LocalStore(self.path, read_only=read_only)
        return zarr.storage.FsspecStore.from_url(str(self), dict(self.options or {}), read_only=read_only)

    def entries(self) -> list[str]:
        """The names in the folder, less what file managers and dtxr's own unfinished writes leave."""
        try:
            found = os.listdir(self.path) if self.is_local else self.fs.ls(self.path, detail=False)  # noqa: PTH208
        except FileNotFoundError:
            return []
        except NotADirectoryError as error:
            raise StoreError(
                f"{self} is not a folder, so it is no store. For an image, use dtxr.open_dwi()."
            ) from error
        except OSError as error:
            raise StoreError(
                f"{self} is not a folder that can be read: {error.strerror or error}."
            ) from error
        names = {name.rstrip("/").rpartition("/")[2] for name in found if name.rstrip("/") != self.path}
        return sorted(name for name in names - _LITTER if not name.startswith(OWN_PREFIX))

    def metadata(self, member: str = "") -> dict[str, Any] | None:
        """The parsed zarr.json of this node or of a member, or None if there is none."""
        file = "/".join(filter(None, (self.path, member, METADATA)))
        try:
            document = json.loads(Path(file).read_bytes() if self.is_local else self.fs.cat_file(file))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError) as error:
            raise StoreError(f"{file} cannot be read: {error}") from error
        if not isinstance(document, dict):
            raise StoreError(f"{file} is not Zarr metadata.")
        return document

    def head(self, member: str = "") -> dict[str, Any] | None:
        """The same without reading a group's listing, which in a cohort may fill hundreds of megabytes."""
        if self.is_local:
            with (
                contextlib.suppress(OSError, ValueError),
                Path(self.path, member, METADATA).open("rb") as file,
            ):
                text = file.read(2**16)
                while _LISTING not in text and (more := file.read(len(text))):
                    text += more
                start, listed, _ = text.partition(_LISTING)
                document = json.loads(start + listed + b"}}" if listed else start)
                if isinstance(document, dict) and (not listed or "attributes" in document):
                    return document | {"node_type": "group"} if listed else document
        return self.metadata(member)

    def groups(self) -> list[str]:
        """The names of the groups inside."""
        return [name for name in self.entries() if (self.head(name) or {}).get("node_type") == "group"]

    def attrs(self) -> dict[str, Any]:
        return dict((self.head() or {}).get("attributes", {}))

    def put(self, name: str, data: bytes) -> None:
        """Write a file in this node, which no reader may see yet."""
        if self.is_local:
            disk.put(f"{self.path}/{name}", data)
        else:
            self.fs.pipe_file(f"{self.path}/{name}", data)

    def put_group(self, attrs: Mapping[str, Any], *, consolidated: bool = True) -> None:
        """Replace the group's zarr.json in one step.

        If *consolidated*, it lists all below, as xarray wants.
        """
        partial = f"{self.path}/{OWN_PREFIX}{disk.unique()}"
        disk.replace(self.fs, f"{self.path}/{METADATA}", self.document(attrs, consolidated), partial)

    def put_listing(self, *, consolidated: bool = True) -> None:
        """Renew or drop the listing of a group, and leave its attributes."""
        appended = {_APPENDED_KEY: True} if is_appended(self.head()) else {}
        self.put_group(self.attrs() | appended, consolidated=consolidated)

    def document(self, attrs: Mapping[str, Any], consolidated: bool) -> Iterator[str]:
        """The JSON text member by member, since a large cohort's would fill much memory."""
        document: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": dict(attrs)}
        if not consolidated:
            yield json.dumps(document)
            return
        yield json.dumps(document | {"consolidated_metadata": NO_MEMBERS}).removesuffix("}}}")
        for n, (path, member) in enumerate(self._members()):
            yield f"{', ' if n else ''}{json.dumps(path)}: {json.dumps(member)}"
        yield "}}}"

    def _members(self) -> Iterator[tuple[str, Any]]:
        for name in self.entries():
            try:
                document = None if name == METADATA else self.metadata(name)
            except StoreError:  # one damaged member must not hide the others
                continue
            if document is not None and document.get("node_type") == "group":
                child = replace(self, group=(*self.group, name))
                listed = (document.get("consolidated_metadata") or NO_MEMBERS)["metadata"]
                is_fresh = {path for path in listed if "/" not in path} == set(child.entries()) - {METADATA}
                yield name, {**document, "consolidated_metadata": NO_MEMBERS}
                for path, member in listed.items() if is_fresh else child._members():
                    yield f"{name}/{path}", member
            elif document is not None:
                yield name, document

    def finished_kind(self) -> str:
        """What this group holds, provided that dtxr finished writing it and can read it."""
        return self.checked_kind(self.attrs())

    def _beside(self) -> str:
        """Advice on the groups that there are, where this one is missing."""
        own = self.in_its_hierarchy()
        names = own.ancestors[-1].groups() if own.group else []
        return suggestion(own.group[-1], names) if names else ""

    def checked_kind(self, attrs: Mapping[str, Any]) -> str:
        """The same, from attributes that were read already."""
        if not attrs and not self.entries():
            raise StoreError(f"There is no store at {self}. {self._beside()}".rstrip())
        version = attrs.get(FORMAT_KEY)
        if version is None and (kind := self._unmarked_kind()):
            return kind
        if version is None:
            inside = [
                name
                for name in self.entries()
                if FORMAT_KEY in (self.metadata(name) or {}).get("attributes", {})
            ]
            if not inside and not any(name in (METADATA, ".zgroup") for name in self.entries()):
                raise StoreError(
                    f"{self} is not a finished dtxr store, but a folder with {listed(self.entries(), 4)}. "
                    "For an image, name its file. For a study's scans, make a store first, as in: "
                    "dtxr run from_scanner STUDY study.zarr"
                )
            advice = (
                f"Pass group=, one of {inside[:10]}."
                if inside
                else "If another program wrote it, use xarray.open_zarr()."
            )
            raise StoreError(
                f"{self} is not a finished dtxr store: the mark that is written last is missing. {advice}"
            )
        if not isinstance(version, int) or version > FORMAT:
            raise StoreError(
                f"{self} has store format {version}, and this dtxr reads up to {FORMAT}. Upgrade dtxr."
            )
        return str(attrs.get(KIND_KEY))

    def _unmarked_kind(self) -> str | None:
        """xarray replaces a group's attributes when it appends. Only dtxr names its chunks ``c.0.0``."""
        if self.fs.exists(f"{self.path}/{LEDGER}/{COHORT_FILE}"):
            return "cohort"
        if (self.head() or {}).get("node_type") != "group" or str(self).rpartition("/")[2].startswith(
            OWN_PREFIX
        ):
            return None
        members = {name: self.head(name) or {} for name in self.entries() if name != METADATA}
        if not any(member.get("chunk_key_encoding") == CHUNK_KEYS for member in members.values()):
            return None
        return "tractogram" if {"points", "n_points"} <= set(members) else "dataset"


def is_appended(document: Mapping[str, Any] | None) -> bool:
    """Whether another program has written to this group. The zarr library orders the keys its own way."""
    if not document:
        return False
    return next(iter(document), None) != "zarr_format" or _APPENDED_KEY in document.get("attributes", {})


def mark(kind: str) -> dict[str, Any]:
    """Only a cohort's root has changed since format 1, so older releases still open the other groups."""
    return {FORMAT_KEY: FORMAT if kind == "cohort" else 1, KIND_KEY: kind}


def unmarked(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """*attrs* without those that describe a store rather than its data."""
    return {key: value for key, value in attrs.items() if not str(key).startswith("dtxr_")}
