"""Progress on standard error: a tqdm bar on a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections.abc import Hashable
from datetime import timedelta
from typing import Any, Self

LINE_EVERY_S = 15.0
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} {unit} [{elapsed}{postfix}]"
_COMPILING = "compiling for this machine, which only the first run does"
_SETTLE_S = 1.0  # a rate that was measured for less than this says little


class Progress:
    """Adds up the work done in several parts, which report from any thread.

    With `quiet_start`, a job that is over in a moment shows nothing.
    """

    def __init__(self, name: str, unit: str, *, show: bool, quiet_start: bool = False) -> None:
        self._name = name
        self._unit = unit
        self._show = show
        self._quiet_start = quiet_start
        self._parts: dict[Hashable, float] = {}
        self._done = self._total = 0.0
        self._lock = threading.Lock()
        self._began = time.monotonic()
        self._next_line = self._began + (2.0 if quiet_start else 0.0)
        self._compiling: set[Hashable] = set()
        self._said_compiling = False
        self._since = self._began, 0.0  # the time, and what was done, when the last compiling ended
        self._printed: float | None = None
        self._bar: Any = None

    def update(self, done: float, total: float, part: Hashable = None) -> None:
        """Note that `part` has now done `done` of everyone's `total`. A retried part may step back."""
        with self._lock:
            self._done += done - self._parts.get(part, 0.0)
            self._parts[part] = done
            self._total = total
            if self._compiling:
                self._compiling.discard(part)
                self._since = time.monotonic(), self._done
            self._report()

    def compiling(self, part: Hashable = None) -> None:
        """Note that `part` is compiling until its next update. The estimate starts again after that."""
        with self._lock:
            self._compiling.add(part)
            if not self._said_compiling:
                self._said_compiling = True
                self._next_line = time.monotonic()
            self._report()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._show = False
            if self._bar is not None:
                self._bar.close()
            elif self._printed not in (None, self._done):
                self._print()

    def _report(self) -> None:
        if not self._show or not self._total:
            return
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            self._draw()
        elif time.monotonic() >= self._next_line:
            self._print()

    def _outlook(self) -> str:
        if self._compiling:
            return _COMPILING
        seconds = time.monotonic() - self._since[0]
        done = self._done - self._since[1]
        if seconds < _SETTLE_S or done <= 0 or self._done > 0.999 * self._total:
            return ""
        return f"{timedelta(seconds=round(seconds * (self._total - self._done) / done))} left"

    def _draw(self) -> None:
        if self._bar is None:
            from tqdm import tqdm

            delay = 0.5 if self._quiet_start else 0
            self._bar = tqdm(
                desc=self._name, total=self._total, unit=self._unit, bar_format=_BAR, delay=delay
            )
        outlook = self._outlook()
        # Compiling sends no more ticks, so its notice cannot wait for the next one.
        self._bar.set_postfix_str(outlook, refresh=outlook == _COMPILING != self._bar.postfix)
        self._bar.update(min(self._done, self._total) - self._bar.n)

    def _print(self) -> None:
        now = time.monotonic()
        share = self._done / self._total
        line = f"{self._name}: {share:.0%}, {self._done:.0f} of {self._total:.0f} {self._unit}"
        if share > 0:
            line += f" in {timedelta(seconds=round(now - self._began))}"
        if outlook := self._outlook():
            line += f", {outlook}"
        print(line, file=sys.stderr, flush=True)
        self._next_line = now + LINE_EVERY_S
        self._printed = self._done
