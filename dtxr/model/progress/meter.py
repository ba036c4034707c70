"""A count in a lazy graph, which its own tasks move, whoever computes it and wherever they run."""

import os
import uuid
from dataclasses import dataclass
from typing import Self

from dtxr.model.progress import activity, screens, tasks
from dtxr.model.progress.activity import Activity
from dtxr.model.progress.line import Count

_SESSION = uuid.uuid4().hex
#: For each running meter: its count, what shows it, and whether that is the meter's own.
_METERS: dict[str, tuple[Count, Activity, bool]] = {}


def _here() -> str:
    return f"dtxr-progress-{_SESSION}-{os.getpid()}"


@dataclass(frozen=True)
class Meter:
    """Call it from tasks, in order: with 0 first, and with *total* last. It shows where it was made.

    It moves the bar of the call that computes it. In a user's own ``compute`` it has a line to itself.
    """

    unit: str
    total: int
    what: str
    name: str
    home: str | None  # None if it was made in a task

    @classmethod
    def of(cls, unit: str, total: int) -> Self:
        """A cluster's workers reach the client that is Dask's scheduler now."""
        if tasks.in_a_task():
            return cls(unit, total, unit, uuid.uuid4().hex, None)
        tasks.subscribe(tasks.current_client(), _here(), _show)
        maker = activity.current()
        return cls(unit, total, maker.what if maker else unit, uuid.uuid4().hex, _here())

    def __call__(self, done: int) -> None:
        news = [self.name, self.what, self.unit, done, self.total]
        if self.home == _here():
            _show(*news)  # type: ignore[arg-type]
        elif self.home is not None:
            tasks.told_the_client(self.home, news)


def _show(name: str, what: str, unit: str, done: int, total: int) -> None:
    if not done:
        caller = activity.current() or next(iter(activity.running()), None)
        shower = caller or Activity(what, screens.screen() if activity.is_wanted() else None)
        shower.counts.append(count := Count(unit, total, steady=True))
        _METERS[name] = count, shower, caller is None
    elif name in _METERS:
        count, shower, is_own = _METERS[name]
        count.done = done
        if done < total:
            shower.moved()
            return
        del _METERS[name]
        shower.counts.remove(count)
        if is_own:
            shower.end(failed=False)
