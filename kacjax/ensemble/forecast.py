"""How long a study will take, said at its start, and its progress from then on.

The driver learns nothing until a replica ends, which may be hours away. So a long replica is first
*rehearsed*: the same compiled code runs a small share of it, and that time is scaled up. A thread
then reports progress, from the replicas that have ended and the pace of those under way.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax

from kacjax.ensemble import progress
from kacjax.ensemble.progress import IS_REPORTED, Display, duration_text

_TICK_SECONDS = 0.2
_ENOUGH_SECONDS = 0.3
"""Of running, to judge the pace by."""
_LONGEST_REHEARSAL_SECONDS = 2.0
_SILENT_SECONDS = 5.0
"""With nothing to judge the pace by for this long, the user is told that."""
_FIRST_MOVES, _GROWTH = 3e5, 4
_MOVES_OF_A_SHORT_JOB = 1e8
_MOST_ON_TRUST = 0.95
"""The share of the replicas under way that may count as done, by their pace alone."""


class Workload(NamedTuple):
    """How much one replica has to do."""

    moves: float = 1.0
    """Roughly, its events, or its particles times its steps. It weighs the points of a sweep."""
    shortened: Callable[[float], tuple[Any, float]] | None = None
    """From a share of the replica to the arguments that run about so much, and their true share."""
    may_end_early: bool = False
    """Whether the moves are only a limit, as when a run stops once it is steady."""


def rehearsed_seconds(workload: Workload, seconds_with: Callable[[Any], float]) -> float | None:
    """The time of a whole replica, from ever longer parts. None if it is too short to need that."""
    share, last = _FIRST_MOVES / workload.moves, None
    if workload.shortened is None or share * _GROWTH >= 1:
        return None
    seconds_with(workload.shortened(share)[0])  # A program's first call is slower.
    while True:
        arguments, share = workload.shortened(share)
        took = seconds_with(arguments)
        is_last = share * _GROWTH >= 1 or took > _LONGEST_REHEARSAL_SECONDS
        # The difference of two rehearsals leaves out the time to set a replica up.
        if last and took > 1.5 * last[1] and (took > _ENOUGH_SECONDS or is_last):
            return took + (1 - share) * (took - last[1]) / (share - last[0])
        if is_last and (last or share * _GROWTH >= 1):
            return took / share
        last, share = (share, took), share * _GROWTH


class Forecast:
    """The progress of a study, or of a sweep of studies, in moves.

    Args:
        workloads: One for each point.
        replicas: At each point.
        advice: How to make the job smaller.
        extent: The whole job in words, such as "64 replicas".
    """

    def __init__(
        self, workloads: Sequence[Workload], replicas: int, advice: str, extent: str
    ) -> None:
        self._workloads, self._replicas = workloads, replicas
        self._advice, self._extent = advice, extent
        self._display, self._lock = Display(), threading.Lock()
        self._reached = [0] * len(workloads)
        self._total = self._left = replicas * sum(x.moves for x in workloads)
        self._point = 0
        self._timed_moves = self._timed_seconds = 0.0
        self._under_way: tuple[float, float] | None = None
        """When the present burst began, and its moves."""
        self._between_points: list[float] = []
        """The seconds that each finished point spent outside its bursts, as in compiling."""
        self._idle_since, self._idle = time.monotonic(), 0.0
        self._stated: float | None = None
        self._has_stated_least = False

    def resume(self, held: Sequence[int]) -> None:
        """Count the replicas that a checkpoint holds at each point as done."""
        for point, replicas in enumerate(held):
            self._reach(point, replicas)

    @contextmanager
    def at(self, point: int) -> Iterator[None]:
        """Run one point."""
        self._point, self._idle_since, self._idle = point, time.monotonic(), 0.0
        yield
        self._reach(point, self._replicas)
        self._between_points.append(self._idle + time.monotonic() - self._idle_since)

    def rehearse(self, at_once: int, seconds_with: Callable[[Any], float]) -> None:
        """Find the pace, if it is not known and the job may be long.

        Args:
            seconds_with: Times ``at_once`` replicas that have other arguments.
        """
        if self._timed_seconds >= _ENOUGH_SECONDS or self._left < _MOVES_OF_A_SHORT_JOB:
            return
        workload = self._workloads[self._point]
        if seconds := rehearsed_seconds(workload, seconds_with):
            self._time(min(at_once, self._replicas) * workload.moves, seconds)
            self.report()

    @contextmanager
    def burst(self, first: int, stop: int) -> Iterator[None]:
        """Run some replicas of the present point."""
        began, moves = time.monotonic(), (stop - first) * self._workloads[self._point].moves
        self._idle += began - self._idle_since
        self._under_way = began, moves if stop > self._reached[self._point] else 0
        try:
            yield
        finally:
            self._under_way, self._idle_since = None, time.monotonic()
        self._time(moves, self._idle_since - began)
        self._reach(self._point, stop)

    def report(self) -> None:
        """State the expected time once it proves long, and show the progress when that is due."""
        with self._lock:
            share, left = self._progress()
            if left is None:
                self._state_least()
            elif left > max(progress.LONG_SECONDS, 3 * (self._stated or 0)):
                self._state(left)
            if self._under_way or self._timed_seconds:
                self._display.show(share, self._extent, left)

    def close(self) -> None:
        """End the bar's line."""
        with self._lock:
            self._display.close()

    def _time(self, moves: float, seconds: float) -> None:
        # Each host is taken to keep this one's pace.
        self._timed_moves += moves * jax.process_count()
        self._timed_seconds += seconds

    def _reach(self, point: int, replicas: int) -> None:
        new = max(0, min(replicas, self._replicas) - self._reached[point])
        self._reached[point] += new
        self._left -= new * self._workloads[point].moves

    def _progress(self) -> tuple[float, float | None]:
        """The share that is done, and the seconds left if they can be told."""
        left, burst = max(self._left, 0), self._under_way
        outside = sorted(self._between_points[1:])
        if self._timed_seconds + sum(outside) < _ENOUGH_SECONDS:
            return 1 - left / self._total, None
        pace = self._timed_seconds / self._timed_moves if self._timed_moves else 0.0
        if burst and burst[1] and pace:
            spent = time.monotonic() - burst[0]
            pace = max(pace, spent / (_MOST_ON_TRUST * burst[1]) / jax.process_count())
            left = max(0, left - spent / pace)
        points_left = len(self._workloads) - len(self._between_points)
        usual = outside[len(outside) // 2] if outside else 0
        return 1 - left / self._total, left * pace + usual * points_left

    def _state(self, seconds: float) -> None:
        if self._stated is not None:
            verb = "has slowed, and now needs about"
        elif self._workloads[self._point].may_end_early:
            verb = "may take up to"
        else:
            verb = "should take about"
        self._display.say(f"this job {verb} {duration_text(seconds)}. {self._advice}")
        self._stated = seconds

    def _state_least(self) -> None:
        """Without a pace, the time that the first replicas have taken so far gives a bound."""
        burst = self._under_way
        if not (burst and burst[1]) or self._has_stated_least:
            return
        spent = time.monotonic() - burst[0]
        least = spent * self._left / burst[1] / jax.process_count()
        if spent > _SILENT_SECONDS and least > progress.LONG_SECONDS:
            self._display.say(
                f"this job should take more than {duration_text(least)}; none of it has ended "
                f"yet. {self._advice}"
            )
            self._has_stated_least = True


CURRENT: ContextVar[Forecast | None] = ContextVar("forecast", default=None)


@contextmanager
def forecasting(forecast: Forecast) -> Iterator[Forecast]:
    """Report on the replicas that are run inside. Of many hosts, only the first speaks."""
    ended = threading.Event()

    def report_until_ended() -> None:
        while not ended.wait(_TICK_SECONDS):
            forecast.report()

    speaks = jax.process_index() == 0
    reporter = threading.Thread(target=report_until_ended, daemon=True)
    before = CURRENT.set(forecast if speaks else None), IS_REPORTED.set(True)
    if speaks:
        reporter.start()
    try:
        yield forecast
        if speaks:
            forecast.report()
    finally:
        ended.set()
        if speaks:
            reporter.join()
        forecast.close()
        CURRENT.reset(before[0])
        IS_REPORTED.reset(before[1])
