"""Progress on standard error: a tqdm bar on a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections.abc import Hashable
from datetime import timedelta
from typing import Any, Self

LINE_EVERY_S = 15.0
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} {unit} [{elapsed}<{remaining}]"


class Progress:
    """Adds up the work done in several parts, which report from any thread.

    With `quiet_start`, a job that is over in a moment shows nothing.
    """

    def __init__(self, name: str, unit: str, *, show: bool, quiet_start: bool = False) -> None:
        self._name, self._unit, self._show, self._quiet_start = name, unit, show, quiet_start
        self._parts: dict[Hashable, float] = {}
        self._done = self._total = 0.0
        self._lock = threading.Lock()
        self._began = time.monotonic()
        self._next_line = self._began + (2.0 if quiet_start else 0.0)
        self._printed: float | None = None
        self._bar: Any = None

    def update(self, done: float, total: float, part: Hashable = None) -> None:
        """Note that `part` has now done `done` of everyone's `total`. A retried part may step back."""
        with self._lock:
            self._done += done - self._parts.get(part, 0.0)
            self._parts[part], self._total = done, total
            if not self._show or not total:
                return
            if sys.stderr.isatty() or "ipykernel" in sys.modules:
                self._draw()
            elif time.monotonic() >= self._next_line:
                self._print()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._show = False
            if self._bar is not None:
                self._bar.close()
            elif self._printed not in (None, self._done):
                self._print()

    def _draw(self) -> None:
        if self._bar is None:
            from tqdm import tqdm

            delay = 0.5 if self._quiet_start else 0
            self._bar = tqdm(
                desc=self._name, total=self._total, unit=self._unit, bar_format=_BAR, delay=delay
            )
        self._bar.update(min(self._done, self._total) - self._bar.n)

    def _print(self) -> None:
        now, share = time.monotonic(), self._done / self._total
        line = f"{self._name}: {share:.0%}, {self._done:.0f} of {self._total:.0f} {self._unit}"
        if share > 0:
            line += f" in {timedelta(seconds=round(now - self._began))}"
        if 0 < share < 0.999:
            line += f", {timedelta(seconds=round((now - self._began) * (1 / share - 1)))} left"
        print(line, file=sys.stderr, flush=True)
        self._next_line, self._printed = now + LINE_EVERY_S, self._done
