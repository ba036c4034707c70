"""A change of several steps. It is written down first, so that the next writer finishes it after a crash.

Each step may be repeated, and is struck off once it is done. Paths start at the store's root.
"""

import contextlib
import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from dtxr.io.store import disk
from dtxr.io.store.node import LEDGER, Node
from dtxr.model.errors import StoreError


class Journal:
    """Use it only under the store's lock."""

    def __init__(self, root: Node) -> None:
        self._root, self._fs, self._path = root, root.fs, root.path
        self._file = f"{self._path}/{LEDGER}/journal"
        self._steps: list[list[Any]] = []

    def _relative(self, path: str) -> str:
        return path[len(self._path) + 1 :]

    def move(self, pairs: Iterable[tuple[str, str]]) -> Self:
        """Files or folders, in this order, to places that are free."""
        moves = list(pairs)
        if self._root.is_local:  # a step that cannot be done would stop every later writer
            folders = {os.path.dirname(source) for source, _ in moves}  # noqa: PTH120
            for folder in folders | {source for source, _ in moves if os.path.isdir(source)}:  # noqa: PTH112
                if Path(folder).exists() and not os.access(folder, os.W_OK):
                    raise StoreError(f"{folder} cannot be changed: permission denied.")
        relative = [[self._relative(source), self._relative(target)] for source, target in moves]
        if relative and self._root.is_local:
            self._steps.append(["rename", relative])
        elif relative:
            self._steps += [["copy", relative], ["delete", [source for source, _ in relative]]]
        return self

    def list_members(self, node: Node) -> Self:
        self._steps.append(["list", self._relative(node.path)])
        return self

    def write(self, path: str, document: Any) -> Self:
        self._steps.append(["write", self._relative(path), document])
        return self

    def delete(self, path: str) -> Self:
        self._steps.append(["delete", [self._relative(path)]])
        return self

    def is_open(self) -> bool:
        return bool(self._fs.exists(self._file))

    def finish(self) -> None:
        """Do the steps that were added here, or else those that another writer left."""
        steps, self._steps = self._steps or disk.read_json(self._fs, self._file) or [], []
        for n, (kind, *arguments) in enumerate(steps):
            self._put(self._file, steps[n:])
            getattr(self, f"_{kind}")(*arguments)
        if steps:
            disk.delete(self._fs, self._file)
            if self._root.is_local:
                disk.sync(Path(self._file).parent)

    def _put(self, path: str, document: Any) -> None:
        disk.replace(self._fs, path, [json.dumps(document)], f"{self._path}/{LEDGER}/next")

    def _rename(self, pairs: list[list[str]]) -> None:
        moves = [(f"{self._path}/{source}", f"{self._path}/{target}") for source, target in pairs]
        for source, target in moves:
            if os.path.lexists(source) and not os.path.lexists(target):
                disk.rename(self._fs, source, target, synced=False)
        for folder in filter(os.path.exists, {path.rpartition("/")[0] for move in moves for path in move}):
            disk.sync(folder)

    def _copy(self, pairs: list[list[str]]) -> None:
        for source, target in pairs:
            disk.copy(self._fs, f"{self._path}/{source}", f"{self._path}/{target}")

    def _delete(self, paths: list[str]) -> None:
        for path in paths:
            disk.delete(self._fs, f"{self._path}/{path}")

    def _list(self, path: str) -> None:
        node = replace(self._root, group=tuple(filter(None, path.split("/"))))
        with contextlib.suppress(StoreError):  # a damaged group must not stop every later writer
            if node.head() is not None:
                node.put_listing()

    def _write(self, path: str, document: Any) -> None:
        self._put(f"{self._path}/{path}", document)
