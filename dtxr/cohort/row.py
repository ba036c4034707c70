"""A scan's row as a function gets it: a dict that notes which cells are looked at."""

from collections.abc import Callable, Mapping
from typing import Any


class Row(dict[str, str]):
    def __init__(self, cells: Mapping[str, str]) -> None:
        super().__init__(cells)
        self.seen: dict[str, str | None] = {}
        self.whole, self._cells = False, cells

    def _note(self, title: Any) -> None:
        self.seen[str(title)] = self._cells.get(title)

    def _note_all(self) -> None:
        self.whole = True
        self.seen |= self._cells


def _noting(name: str, one_cell: bool) -> Callable[..., Any]:
    def method(self: Row, *arguments: Any) -> Any:
        self._note(arguments[0]) if one_cell else self._note_all()
        return getattr(dict, name)(self, *arguments)

    return method


_OF_ONE = ("__getitem__", "__contains__", "get", "pop", "setdefault")
_OF_ALL = (
    "__iter__",
    "__len__",
    "__repr__",
    "__eq__",
    "__or__",
    "__ror__",
    "keys",
    "values",
    "items",
    "copy",
)
for _name in (*_OF_ONE, *_OF_ALL):
    setattr(Row, _name, _noting(_name, _name in _OF_ONE))
