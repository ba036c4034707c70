"""A run's count of scans, and its closing lines."""

import contextlib
import sys
from collections import Counter
from typing import Any, Self, TextIO

import pandas as pd

from dtxr.model.progress import Count, doing
from dtxr.model.progress.screens import in_notebook


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown, self._doing = shown, doing("cohort", shown=shown)
        self._count: Count | None = None
        self._failed = 0

    def __enter__(self) -> Self:
        self._activity = self._doing.__enter__()
        self._activity.step = "preparing"
        return self

    def __exit__(self, *exception: Any) -> None:
        self._doing.__exit__(*exception)

    @staticmethod
    def notify(notices: list[str]) -> None:
        """What the user must know of the store, with or without a bar."""
        for notice in notices:
            _say(notice, sys.stderr)

    def start(self, total: int, title: str = "") -> None:
        """A *title* names the work, and after a comma its step."""
        self._count, self._failed = Count("scans", total, steady=True), 0
        what, _, self._activity.step = title.rstrip(": ").partition(", ")
        self._activity.what, self._activity.counts[:] = what or "cohort", [self._count]

    def advance(self, status: str) -> None:
        if self._count is not None:
            self._failed += status == "failed"
            self._count.done += 1
            self._count.remark = f"{self._failed:,} failed" if self._failed else ""
            self._activity.moved()

    def summarise(self, table: pd.DataFrame) -> None:
        counts = Counter(table["status"])
        totals = ", ".join(f"{counts[status]:,} {status}" for status in ("done", "skipped", "failed"))
        noted = int((table["warnings"] != "").sum())
        if self._shown:
            line = totals + (f"; {noted:,} with warnings." if noted else ".")
            _say(line, sys.stdout if in_notebook() else sys.stderr)


def _say(line: str, stream: TextIO | None) -> None:
    """A stream that is closed or absent fails no run."""
    if stream is not None:
        with contextlib.suppress(OSError, ValueError):
            print(line, file=stream)
