"""Where a line of progress goes: a terminal, a notebook or a log."""

import os
import sys
from typing import Any, Protocol, TextIO


class Screen(Protocol):
    #: Whether a line replaces the one before.
    is_live: bool

    def columns(self) -> int:
        """The room for a line. With 0 it has any length, and no bar."""

    def show(self, line: str, last: bool) -> None: ...


class Terminal:
    is_live = True

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._length = stream, 0

    def columns(self) -> int:
        try:
            return (os.get_terminal_size(self._stream.fileno()).columns or 80) - 1
        except (AttributeError, OSError, ValueError):
            return 79

    def show(self, line: str, last: bool) -> None:
        """The cursor waits at the start of the line, so that a warning replaces the bar."""
        self._stream.write("\r" + line.ljust(min(self._length, self.columns())) + ("\n" if last else "\r"))
        self._stream.flush()
        self._length = len(line)


class Notebook:
    """One output that is updated, so a saved notebook holds only the last line."""

    is_live = True

    def __init__(self) -> None:
        self._output: Any = None

    def columns(self) -> int:
        return 110

    def show(self, line: str, last: bool) -> None:
        if self._output is None:
            from IPython.display import display

            self._output = display({"text/plain": line}, raw=True, display_id=True)
        else:
            self._output.update({"text/plain": line}, raw=True)


class Log:
    is_live = False

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def columns(self) -> int:
        return 0

    def show(self, line: str, last: bool) -> None:
        self._stream.write(line + "\n")
        self._stream.flush()


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return getattr(shell, "kernel", None) is not None


def screen() -> Screen | None:
    """None if stderr is closed or absent."""
    if in_notebook():
        return Notebook()
    try:
        return Terminal(sys.stderr) if sys.stderr.isatty() else Log(sys.stderr)
    except (AttributeError, OSError, ValueError):
        return None
