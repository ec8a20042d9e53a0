"""Rows that set our value beside a paper's and the exact one, and the verdict on each."""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from matplotlib.figure import Figure
from scipy.special import ndtr, stdtrit

from kacjax.ensemble import failures
from kacjax.ensemble.estimate import timed_estimate
from kacjax.ensemble.summary import Estimate

SIGMAS = 4.5
"""A correct mean falls outside this many standard errors with probability 7e-6."""
T = TypeVar("T")


class Verdict(enum.StrEnum):
    """What a row's numbers say."""

    AGREES = "agrees"
    NOT_COMPARED = "not compared"
    DIFFERS_FROM_PAPER = "differs from the paper"
    DIFFERS_FROM_EXACT = "differs from exact"
    FAILED = "failed"


@dataclasses.dataclass(frozen=True)
class Row:
    """One number of ours, beside whichever others are known.

    Args:
        label: What the number is.
        value: Ours.
        stderr: Its standard error; 0 if it is deterministic.
        replicas: How many samples that error rests on. Few widen the bound, by Student's t.
        exact: The exact or converged value.
        tolerance: How far from it rounding or a known discretisation error may put ours.
        published: The paper's value.
        published_stderr: The standard error of that, from the paper's sample size.
        published_tolerance: The allowance for its rounding.
        comparable: False if the paper's value need not recur, as for a time.
        why: The cause of a difference from the paper. It is shown only if there is one.
    """

    label: str
    value: float
    stderr: float = 0.0
    _: dataclasses.KW_ONLY
    replicas: float = math.inf
    exact: float | None = None
    tolerance: float = 0.0
    published: float | None = None
    published_stderr: float = 0.0
    published_tolerance: float = 0.0
    comparable: bool = True
    why: str = ""

    @property
    def verdict(self) -> Verdict:
        """The worst that the numbers show."""
        if not (math.isfinite(self.value) and math.isfinite(self.stderr)):
            return Verdict.FAILED
        if self.exact is not None and not self._near(self.exact, 0, self.tolerance):
            return Verdict.DIFFERS_FROM_EXACT
        if self.published is None or not self.comparable:
            return Verdict.NOT_COMPARED if self.exact is None else Verdict.AGREES
        near = self._near(self.published, self.published_stderr, self.published_tolerance)
        return Verdict.AGREES if near else Verdict.DIFFERS_FROM_PAPER

    @property
    def explanation(self) -> str:
        """Why ours differs from the paper's, if it does."""
        if self.verdict != Verdict.DIFFERS_FROM_PAPER:
            return ""
        return self.why or "No cause is known."

    def _near(self, other: float, stderr: float, tolerance: float) -> bool:
        few = self.replicas < math.inf
        sigmas = stdtrit(self.replicas - 1, ndtr(SIGMAS)) if few else SIGMAS
        return abs(self.value - other) <= tolerance + sigmas * math.hypot(self.stderr, stderr)


class Section(NamedTuple):
    """One table or figure of a paper, or a few that belong together."""

    title: str
    text: str
    rows: Sequence[Row] = ()
    figure: Figure | None = None
    failed: bool = False

    def verdicts(self) -> list[Verdict]:
        """Those of the rows, and one more if the run failed."""
        return [row.verdict for row in self.rows] + [Verdict.FAILED] * self.failed


class Run:
    """The random keys, the size and the devices of one part of a paper."""

    def __init__(self, key: Array, quick: bool, devices: int | None) -> None:
        self._key, self.quick, self.devices = key, quick, devices

    def key(self) -> Array:
        """A key that has not been used."""
        self._key, fresh = jax.random.split(self._key)
        return fresh

    def size(self, quick: T, full: T) -> T:
        """The setting for this run's size."""
        return quick if self.quick else full

    def estimate(self, fn: Callable[..., Any], replicas: int, *args: Any, **more: Any) -> Estimate:
        """Average ``fn(key, *args)`` over new replicas. Any that fails raises an error."""
        return self.timed(fn, replicas, *args, **more)[0]

    def timed(
        self, fn: Callable[..., Any], replicas: int, *args: Any, bins: Any = None
    ) -> tuple[Estimate, float]:
        """The same, with the seconds that a replica took on one device, less compiling."""
        estimate, seconds = timed_estimate(
            fn, self.key(), replicas, args, bins=bins, devices=self.devices
        )
        failures.report(estimate.statuses, "raise", "")
        sharing = min(self.devices or jax.local_device_count(), replicas)
        return estimate, seconds.run * sharing / replicas


def mean_row(label: str, estimate: Estimate, name: str, **others: Any) -> Row:
    """The row of a replica function's output ``name``."""
    value, stderr = float(estimate.mean[name]), float(estimate.stderr[name])
    return Row(label, value, stderr, replicas=estimate.replicas, **others)


def panels(columns: int = 1, rows: int = 1, **shared: Any) -> tuple[Figure, Any]:
    """A figure of the report's width, and its axes."""
    size = min(5.0 * columns, 11.0), 3.6 if rows == 1 else 2.4 * rows
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **shared)
