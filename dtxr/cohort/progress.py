"""A run's progress bar and closing lines, in a terminal or a notebook."""

import sys
import time
from collections import Counter
from datetime import timedelta
from typing import Any, Self

import pandas as pd
from rich import progress
from rich.console import Console


class Progress:
    def __init__(self, shown: bool) -> None:
        self._console = Console(
            stderr=True, force_jupyter=False, quiet=not shown, markup=False, highlight=False
        )
        self._in_notebook = shown and "ipykernel" in sys.modules
        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.TextColumn("{task.description}"),
            console=self._console,
            transient=True,
            disable=not shown or self._in_notebook or not self._console.is_terminal,
        )
        self._counts: Counter[str] = Counter()
        self._total, self._begun, self._logged, self._shown = 0, time.monotonic(), time.monotonic(), shown
        self._title = ""
        self._task, self._display = self._bar.add_task("looking for work"), None

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *exception: Any) -> None:
        if not self._bar.disable:
            self._bar.stop()

    @staticmethod
    def notify(notices: list[str]) -> None:
        """What the user must know of the store, with or without a bar."""
        for notice in notices:
            print(notice, file=sys.stderr)

    def start(self, total: int, title: str = "") -> None:
        self._counts.clear()
        self._total, self._begun, self._title = total, time.monotonic(), title
        self.advance(None)

    def advance(self, status: str | None) -> None:
        self._counts.update([status] if status else [])
        if not self._total:
            return
        done, now = self._counts.total(), time.monotonic()
        left = timedelta(seconds=round((now - self._begun) * (self._total - done) / done)) if done else "?"
        text = f"{self._title}{done:,} of {self._total:,} scans, {self._counts['failed']} failed, {left} left"
        self._bar.update(self._task, total=self._total, completed=done, description=text)
        if self._in_notebook:
            self._show(f'<progress value="{done}" max="{self._total}"></progress> {text}')
        elif not self._console.is_terminal and now - self._logged > 30:  # a batch job's log
            self._console.print(text)
            self._logged = now

    def _show(self, markup: str) -> None:
        from IPython.display import HTML, display

        if self._display is None:
            self._display = display(HTML(markup), display_id=True)
        else:
            self._display.update(HTML(markup))

    def summarise(self, table: pd.DataFrame) -> None:
        counts = Counter(table["status"])
        totals = ", ".join(f"{counts[status]:,} {status}" for status in ("done", "skipped", "failed"))
        noted = int((table["warnings"] != "").sum())
        line = totals + (f"; {noted:,} with warnings." if noted else ".")
        if self._in_notebook:
            print(line)
        else:
            self._console.print(line)
