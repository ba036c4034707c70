"""What the one scan of a run is busy with, as a bar on a terminal."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from dask.callbacks import Callback
from rich import progress
from rich.console import Console

_BAR: ContextVar["_Bar | None"] = ContextVar("bar", default=None)


class _Bar(Callback):
    """It counts the tasks of each graph. A cluster reports none, so there it only pulses."""

    def __init__(self, bar: progress.Progress) -> None:
        super().__init__()
        self._bar, self._task = bar, bar.add_task("opening", total=None)

    def begin(self, activity: str) -> None:
        self._bar.update(self._task, description=activity, completed=0, refresh=True)

    def _posttask(self, key: Any, result: Any, graph: Any, state: Mapping[str, Any], worker: Any) -> None:
        done, left = len(state["finished"]), sum(len(state[k]) for k in ("ready", "waiting", "running"))
        # A bar that is ever full stops its clock.
        self._bar.update(self._task, completed=done, total=done + left + 1e-9)


@contextlib.contextmanager
def shown() -> Iterator[None]:
    """Nothing is written to a log or a pipe."""
    console = Console(stderr=True, force_jupyter=False, markup=False, highlight=False)
    if not console.is_terminal:
        yield
        return
    columns = progress.BarColumn(), progress.TimeElapsedColumn(), progress.TextColumn("{task.description}")
    with progress.Progress(*columns, console=console, transient=True, refresh_per_second=4) as display:
        bar = _Bar(display)
        token = _BAR.set(bar)
        try:
            with bar:
                yield
        finally:
            _BAR.reset(token)


def begin(activity: str) -> None:
    if (bar := _BAR.get()) is not None:
        bar.begin(activity)
