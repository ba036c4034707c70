"""The words and the bar of a line of progress."""

import time
from dataclasses import dataclass, field, replace

_WIDEST, _NARROWEST, _RUNNER = 24, 8, 3


@dataclass(eq=False)
class Count:
    """So many of all. The units of a *steady* count take equally long, which gives the time left."""

    unit: str
    total: int
    done: int = 0
    steady: bool = False
    remark: str = ""
    underway: int = 0  # so many more are in the graph that is being computed
    begun: float = field(default_factory=time.monotonic)
    _furthest: int = 0

    def with_part_of(self, graph: "Count | None") -> "Count":
        """With those underway that must be done: each other one has a task left. It never goes back."""
        part = max(0, self.underway - (graph.total - graph.done)) if graph else 0
        self._furthest = max(self._furthest, min(self.done + part, self.total))
        return replace(self, done=self._furthest)

    def __str__(self) -> str:
        parts = [f"{self.done:,} of {self.total:,} {self.unit}", self.remark]
        if self.steady and 0 < self.done < self.total:
            each = (time.monotonic() - self.begun) / self.done
            parts.append(f"{_clock(each * (self.total - self.done))} left")
        return ", ".join(filter(None, parts))


def running(what: str, seconds: float, count: Count | None, columns: int) -> str:
    """Without a count, a short runner goes round the bar."""
    share = None if count is None else count.done / max(count.total, 1)
    return _line(what, share, seconds, f"{_clock(seconds)}  {count or ''}".rstrip(), columns)


def ended(what: str, seconds: float, count: Count | None, columns: int, *, failed: bool) -> str:
    share = 1 if not failed else count.done / max(count.total, 1) if count else 0
    words = f"{'stopped after' if failed else 'done in'} {_clock(seconds)}"
    return _line(what, share, seconds, words, columns)


def _line(what: str, share: float | None, seconds: float, words: str, columns: int) -> str:
    """The bar gives way to the words: a line that wraps cannot be drawn over."""
    width = min(_WIDEST, columns - len(f"{what} [] {words}"))
    if width < _NARROWEST:
        return f"{what} {words}"[: columns or None]
    if share is None:
        bar = "".join("#" if (i - int(4 * seconds)) % width < _RUNNER else "." for i in range(width))
    else:
        bar = ("#" * int(width * share)).ljust(width, ".")
    return f"{what} [{bar}] {words}"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes}:{rest:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
