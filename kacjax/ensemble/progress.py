"""A progress bar on standard error that appears only once a run proves long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PATIENCE_SECONDS = 1.0
_REFRESH_SECONDS = 0.2
_WIDTH = 24


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Callable[[int, int], None]]:
    """Yield ``show(done, total)``. By default it draws only in a terminal or a notebook.

    One line of plain text, redrawn in place, works in both without any widget extension.
    """
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    enabled = interactive if wanted is None else wanted
    began = time.monotonic()
    due, longest = began + (0 if wanted else _PATIENCE_SECONDS), 0

    def show(done: int, total: int) -> None:
        nonlocal due, longest
        now = time.monotonic()
        if not enabled or (now < due and not (longest and done == total)):
            return
        filled = _WIDTH * done // total
        left = round((now - began) * (total - done) / done)
        line = (
            f"[{'#' * filled:{_WIDTH}}] {done / total:4.0%} of {total:,} replicas, "
            f"{left // 60}:{left % 60:02} left"
        )
        due, longest = now + _REFRESH_SECONDS, max(longest, len(line))
        print(f"\r{line:{longest}}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if longest:
            print(file=sys.stderr, flush=True)
