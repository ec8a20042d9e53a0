"""Progress on standard error: a bar in a terminal or a notebook, and plain lines in a pipe."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

LONG_SECONDS = 30.0
"""A job that should take this long says so."""
IS_REPORTED = ContextVar("is_reported", default=False)
"""Whether the progress of the whole job is shown already, so that its parts need show none."""
_PATIENCE_SECONDS = 1.0
_REFRESH_SECONDS = 0.2
_LINES_APART = 30.0, 600.0
"""The least and the most seconds between lines in a pipe. Within these, a fifth of those spent."""
_WIDTH = 24
_UNITS = (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))


def duration_text(seconds: float) -> str:
    """A rough time, in the largest unit of which it has at least two."""
    unit, length = next((x for x in _UNITS if seconds >= 2 * x[1]), ("seconds", 1))
    count = max(1, round(float(f"{seconds / length:.2g}")))
    return f"{count:,} {unit}" if count > 1 else "1 second"


class Display:
    """Where progress is shown. A bar is one line of text, redrawn in place, and needs no widget."""

    def __init__(self, at_once: bool = False) -> None:
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._is_bar, self._longest = interactive or at_once, 0
        self._began = time.monotonic()
        patience = _PATIENCE_SECONDS if self._is_bar else _LINES_APART[0]
        self._due = self._began + (0 if at_once else patience)

    @property
    def spent(self) -> float:
        """The seconds since the job began."""
        return time.monotonic() - self._began

    def say(self, sentence: str) -> None:
        """Print a line of its own."""
        self.close()
        _write(f"kacjax: {sentence}\n")

    def show(self, share: float, of: str, seconds_left: float | None) -> None:
        """Show the share that is done, unless it is too soon after the last time."""
        now = time.monotonic()
        if now < self._due and not (self._longest and share == 1):
            return
        left = "" if seconds_left is None else f", about {duration_text(seconds_left)} left"
        done = f"{int(100 * share)}% of {of}"
        if self._is_bar:
            line = f"[{'#' * int(_WIDTH * share):{_WIDTH}}] {done}{left * (share < 1)}"
            self._due, self._longest = now + _REFRESH_SECONDS, max(self._longest, len(line))
            _write(f"\r{line:{self._longest}}")
        elif share < 1:
            self._due = now + min(max(_LINES_APART[0], self.spent / 5), _LINES_APART[1])
            self.say(f"{done} after {duration_text(self.spent)}{left}")

    def close(self) -> None:
        """End the bar's line, if one was drawn."""
        if self._longest:
            _write("\n")
        self._longest = 0


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Callable[[int, int], None]]:
    """Yield ``show(done, total)``. By default it shows nothing until a run proves long."""
    display, enabled = Display(bool(wanted)), not IS_REPORTED.get() if wanted is None else wanted

    def show(done: int, total: int) -> None:
        if enabled:
            left = display.spent * (total - done) / done
            display.show(done / total, f"{total:,} replicas", left)

    try:
        yield show
    finally:
        display.close()


def _write(text: str) -> None:
    """A log that has been closed, or whose disk is full, must not end the run."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(text, end="", file=sys.stderr, flush=True)
