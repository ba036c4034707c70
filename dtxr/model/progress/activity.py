"""What a thread is busy with. Only its outermost call is shown, and only one thread's at a time."""

import contextlib
import threading
import time
from collections.abc import Iterator

import dask

from dtxr.model.progress import line, screens, tasks
from dtxr.model.progress.line import Count

#: Seconds before a line first shows, between its drawings, and between the lines of a log.
QUIET, TICK, LOGGED = 2.0, 0.25, 30.0
_RUNNING: dict[int, "Activity"] = {}  # by thread
DRAWING = threading.RLock()


class Activity:
    """Without a screen it shows nothing."""

    def __init__(self, what: str, screen: screens.Screen | None) -> None:
        self.what, self.screen = what, screen
        self.step = ""
        self.counts: list[Count] = []  # the first is shown
        self._watch: tasks.Watch | None = None
        self._begun = time.monotonic()
        self._drawn: float | None = None
        self._last: Count | None = None  # as it was drawn

    @contextlib.contextmanager
    def ticking(self) -> Iterator[None]:
        """Draw from a thread of its own, since the caller's may be in one kernel for minutes."""
        watch = self._watch = tasks.Watch()
        over = threading.Event()

        def tick() -> None:
            pause = QUIET
            while not over.wait(pause):
                watch.poll()
                self.draw()
                pause = TICK

        thread = threading.Thread(target=tick, name="dtxr-progress", daemon=True)
        try:
            with contextlib.suppress(RuntimeError):  # no thread is to be had
                thread.start()
            with watch.following():
                yield
        finally:
            over.set()
            if thread.is_alive():
                thread.join()

    def moved(self) -> None:
        """A count has changed. Without a ticking thread, this is when to draw."""
        if self._watch is None:
            self.draw()

    def draw(self) -> None:
        with DRAWING:
            now, count = time.monotonic(), self._count()
            if self.screen is not None and self._is_due(self.screen, now, count):
                what = f"{self.what}: {self.step}" if self.step else self.what
                self._show(line.running(what, now - self._begun, count, self.screen.columns()), last=False)
                self._drawn, self._last = now, count

    def end(self, failed: bool) -> None:
        with DRAWING:
            if self.screen is not None and self._drawn is not None:
                seconds, columns = time.monotonic() - self._begun, self.screen.columns()
                self._show(line.ended(self.what, seconds, self._last, columns, failed=failed), last=True)
            self.screen = None

    def _count(self) -> Count | None:
        own, graph = next(iter(self.counts[:1]), None), self._watch.count() if self._watch else None
        return graph if own is None else own.with_part_of(graph)

    def _is_due(self, screen: screens.Screen, now: float, count: Count | None) -> bool:
        """A log gets only the counts that tell how long is left."""
        if not screen.is_live:
            return count is not None and count.steady and now - (self._drawn or self._begun) >= LOGGED
        is_free = not any(other is not self and other._has_the_line for other in running())
        return is_free and now - self._begun >= QUIET

    @property
    def _has_the_line(self) -> bool:
        return self.screen is not None and self._drawn is not None

    def _show(self, text: str, last: bool) -> None:
        try:
            if self.screen is not None:
                self.screen.show(text, last)
        except Exception:  # as when stderr has been closed: the computation matters more
            self.screen = None


def running() -> list[Activity]:
    return list(_RUNNING.copy().values())


def current() -> Activity | None:
    return _RUNNING.get(threading.get_ident())


def is_wanted() -> bool:
    """Whether the setting ``dtxr.progress`` is on."""
    return str(dask.config.get("dtxr.progress", True)).lower() not in ("false", "0", "no", "off")


@contextlib.contextmanager
def doing(what: str, *, shown: bool = True) -> Iterator[Activity]:
    """Show *what* if this takes long. It stands for the calls within: if not *shown*, they are silent."""
    if current() is not None or tasks.in_a_task():
        yield Activity(what, None)
        return
    screen = screens.screen() if shown and is_wanted() else None
    activity, failed = Activity(what, screen), True
    try:
        _RUNNING[threading.get_ident()] = activity
        with activity.ticking() if screen is not None and screen.is_live else contextlib.nullcontext():
            yield activity
        failed = False
    finally:
        _RUNNING.pop(threading.get_ident(), None)
        activity.end(failed)


def step(name: str) -> None:
    """Name the part of the work that begins now."""
    if (activity := current()) is not None:
        activity.step = name


@contextlib.contextmanager
def counting(unit: str, total: int) -> Iterator[Count]:
    """A count for the caller to move. It is shown in place of any tasks or counts within."""
    activity, count = current(), Count(unit, total)
    counts = [] if activity is None or tasks.in_a_task() else activity.counts
    counts.append(count)
    try:
        yield count
    finally:
        counts.remove(count)
