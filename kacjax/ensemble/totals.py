"""Statistics on the host, in a form that does not depend on the devices that gathered them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kacjax.core.status import Status
from kacjax.ensemble.rounds import Carry
from kacjax.ensemble.summary import Estimate, pooled, summarise
from kacjax.ensemble.tally import Moments


class Output(NamedTuple):
    """One of the arrays that a replica returns."""

    name: str
    shape: tuple[int, ...]
    edges: tuple[float, ...] | None = None
    """Those of its histogram, if it has one."""


Layout = tuple[Output, ...]
"""The outputs, in the order in which their numbers are stored."""


def sizes_of(layout: Layout) -> tuple[int, int]:
    """How many numbers the outputs have, and how many counts their histograms have."""
    return (
        sum(math.prod(x.shape) for x in layout),
        sum(math.prod(x.shape) * (len(x.edges) + 1) for x in layout if x.edges),
    )


class Totals(NamedTuple):
    """Of some replicas of one job, with all outputs in one vector."""

    job: str
    """A digest of what was run."""
    seconds: float
    statuses: np.ndarray
    moments: np.ndarray
    """Three rows: the mean, the summed squared deviations, and the unit of those deviations."""
    counts: np.ndarray
    """Every histogram's counts, end to end."""
    layout: Layout | None = None
    """None in a file of kacjax 0.1.0."""

    @property
    def sizes(self) -> tuple[int, int]:
        """What :func:`sizes_of` must give for its layout."""
        return self.moments.shape[1], self.counts.size

    @property
    def done(self) -> int:
        """How many replicas have run."""
        return int(self.statuses.sum())


def from_carry(job: str, seconds: float, carry: Carry) -> Totals:
    """What the devices hold."""
    statuses, (moments, histograms) = jax.device_get(carry)
    counts = [x.sum(axis=0, dtype=np.int64).ravel() for x in histograms if x is not None]
    return Totals(
        job,
        seconds,
        statuses.sum(axis=0, dtype=np.int64),
        _as_rows(jax.tree.map(lambda x: x.astype(float), moments)),
        np.concatenate([np.zeros(0, np.int64), *counts]),
    )


def merge(parts: Sequence[Totals], seconds: float) -> Totals:
    """The totals of separate replicas of one job, together."""
    return Totals(
        parts[0].job,
        seconds,
        np.sum([part.statuses for part in parts], axis=0),
        _as_rows(_as_moments(parts)),
        np.sum([part.counts for part in parts], axis=0),
    )


def to_estimate(totals: Totals, outputs: Any, edges: list[Any]) -> Estimate:
    """The statistics, in the structure of ``outputs``."""
    sizes = [
        0 if bins is None else math.prod(leaf.shape) * (len(bins) + 1)
        for leaf, bins in zip(jax.tree.leaves(outputs), edges, strict=True)
    ]
    counts = np.split(totals.counts[None], np.cumsum(sizes)[:-1], axis=1)
    return summarise(Carry(totals.statuses[None], (_as_moments([totals]), counts)), outputs, edges)  # type: ignore[arg-type]


def to_named_estimate(totals: Totals, layout: Layout) -> Estimate:
    """The statistics, as dictionaries by the outputs' names."""
    outputs = [jax.ShapeDtypeStruct(x.shape, np.float32) for x in layout]
    found = to_estimate(totals, outputs, [x.edges for x in layout])
    named: dict[str, Any] = {
        field: {x.name: value for x, value in zip(layout, getattr(found, field), strict=True)}
        for field in ("mean", "stderr", "variance", "histogram")
    }
    return found._replace(**named)


def _as_moments(parts: Sequence[Totals]) -> Moments:
    mean, squares, scale = np.stack([part.moments for part in parts], axis=1)
    samples = np.array([part.statuses[Status.OK] for part in parts], float)
    return Moments(samples, (mean, np.zeros_like(mean)), (squares, np.zeros_like(mean)), scale)


def _as_rows(moments: Moments) -> np.ndarray:
    n, mean, spread, scale = pooled(moments, np)
    squares = spread * (n - 1) if n > 1 else np.zeros_like(mean)
    return np.stack([mean if n else squares, squares, np.where(squares > 0, scale, 0)])
