"""Rows that set our value beside a paper's and the exact one, and the verdict on each."""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import jax
from jax import Array
from matplotlib.figure import Figure
from scipy.special import ndtr, stdtrit

from kacjax.ensemble import failures
from kacjax.ensemble.estimate import timed_estimate
from kacjax.ensemble.summary import Estimate

SIGMAS = 4.5
"""A correct mean falls outside this many standard errors with probability 7e-6."""
WIDEST = 0.1
"""The widest window in which two values can be said to agree, as a share of the quantity."""
T = TypeVar("T")


class Verdict(enum.StrEnum):
    """What a row's numbers say."""

    AGREES = "agrees"
    TOO_WIDE = "too wide to tell"
    NOT_COMPARED = "not compared"
    DIFFERS_FROM_PAPER = "differs from the paper"
    UNEXPLAINED = "unexplained"
    DIFFERS_FROM_EXACT = "differs from exact"
    FAILED = "failed"


FAULTS = (Verdict.FAILED, Verdict.DIFFERS_FROM_EXACT, Verdict.UNEXPLAINED)
"""The verdicts that fail a run, from the worst."""


class Cause(NamedTuple):
    """Why ours less another value is not 0, and the least and most that this accounts for."""

    text: str
    least: float
    most: float
    stderr: float = 0.0
    """Of those limits, if they come from a sample."""


class Comparison(NamedTuple):
    """Ours less another value, which must lie between ``least`` and ``most``, but for sampling."""

    against: Literal["exact", "published", "explanation"]
    difference: float
    least: float
    most: float
    sampling: float
    """How far sampling error may take it beyond either."""
    reason: str = ""

    @property
    def holds(self) -> bool:
        """Whether the difference lies in the window."""
        return bool(self.least - self.sampling <= self.difference <= self.most + self.sampling)

    @property
    def window(self) -> float:
        """Half the width of the range of differences that would pass."""
        return (self.most - self.least) / 2 + self.sampling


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
        why: The cause of a difference from the paper. Any other difference is unexplained.
        bias: A known shift from the exact value, which is allowed besides the tolerance.
        scale: If the row is a change or an error, the size of the quantity itself.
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
    why: Cause | None = None
    bias: Cause | None = None
    scale: float | None = None

    @property
    def sigmas(self) -> float:
        """How many standard errors are as rare as ``SIGMAS`` of a known one."""
        few = self.replicas < math.inf
        return float(stdtrit(self.replicas - 1, ndtr(SIGMAS))) if few else SIGMAS

    @property
    def comparisons(self) -> list[Comparison]:
        """All that the verdict rests on. The first decides whether the row can tell."""
        found = []
        if self.exact is not None:
            bias = self.bias or Cause("", 0, 0)
            found.append(self._compared("exact", self.exact, self.tolerance, bias))
        if self.published is not None and self.comparable:
            printed = self.published, self.published_tolerance
            chance = Cause("", 0, 0, self.published_stderr)
            found.append(self._compared("published", *printed, chance))
            if self.why is not None:
                found.append(self._compared("explanation", *printed, self.why))
        return found

    @property
    def widest(self) -> float | None:
        """The widest window in which this row can agree, if it is compared."""
        if not self.comparisons:
            return None
        size = next(x for x in (self.scale, self.exact, self.published) if x is not None)
        return WIDEST * abs(float(size))

    @property
    def verdict(self) -> Verdict:
        """The worst that the numbers show."""
        if not (math.isfinite(self.value) and math.isfinite(self.stderr)):
            return Verdict.FAILED
        if self.widest is None:
            return Verdict.NOT_COMPARED
        broken = {each.against for each in self.comparisons if not each.holds}
        if "exact" in broken:
            return Verdict.DIFFERS_FROM_EXACT
        if broken:
            explained = self.why is not None and "explanation" not in broken
            return Verdict.DIFFERS_FROM_PAPER if explained else Verdict.UNEXPLAINED
        return Verdict.AGREES if self.comparisons[0].window <= self.widest else Verdict.TOO_WIDE

    @property
    def explanation(self) -> str:
        """Why ours differs from the paper's, if it does."""
        if self.verdict == Verdict.UNEXPLAINED:
            return "No cause is known."
        return self.why.text if self.why and self.verdict == Verdict.DIFFERS_FROM_PAPER else ""

    def _compared(self, against: Any, other: float, tolerance: float, cause: Cause) -> Comparison:
        limits = float(cause.least - tolerance), float(cause.most + tolerance)
        sampling = self.sigmas * math.hypot(self.stderr, cause.stderr)
        return Comparison(against, float(self.value - other), *limits, sampling, cause.text)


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


class Experiment:
    """The random keys, the size and the devices of one part of a paper."""

    def __init__(self, key: Array, quick: bool, devices: int | None) -> None:
        self._key, self.quick, self.devices = key, quick, devices

    def key(self) -> Array:
        """A key that has not been used."""
        self._key, fresh = jax.random.split(self._key)
        return fresh

    def size(self, quick: T, full: T) -> T:
        """The setting for this experiment's size."""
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
