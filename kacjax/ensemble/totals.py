"""Statistics on the host, in a form that does not depend on the devices that gathered them."""

import io
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kacjax.core.status import Status
from kacjax.ensemble.rounds import Carry
from kacjax.ensemble.summary import Estimate, pooled, summarise
from kacjax.ensemble.tally import Moments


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


def _as_moments(parts: Sequence[Totals]) -> Moments:
    mean, squares, scale = np.stack([part.moments for part in parts], axis=1)
    samples = np.array([part.statuses[Status.OK] for part in parts], float)
    return Moments(samples, (mean, np.zeros_like(mean)), (squares, np.zeros_like(mean)), scale)


def _as_rows(moments: Moments) -> np.ndarray:
    n, mean, spread, scale = pooled(moments, np)
    squares = spread * (n - 1) if n > 1 else np.zeros_like(mean)
    return np.stack([mean if n else squares, squares, np.where(squares > 0, scale, 0)])


def pack(header: dict[str, Any], entries: dict[str, Totals]) -> bytes:
    """A NumPy archive of plain arrays, which docs/sweeps.md describes."""
    index = {
        name: {
            "job": x.job,
            "seconds": x.seconds,
            "statuses": x.statuses.tolist(),
            "outputs": x.moments.shape[1],
            "bins": x.counts.size,
        }
        for name, x in entries.items()
    }
    np.savez(
        archive := io.BytesIO(),
        header=np.frombuffer(json.dumps(header | {"entries": index}).encode(), np.uint8),
        moments=np.hstack([np.zeros((3, 0)), *(x.moments for x in entries.values())]),
        counts=np.hstack([np.zeros(0, np.int64), *(x.counts for x in entries.values())]),
    )
    return archive.getvalue()


def header_of(data: bytes) -> dict[str, Any]:
    """The header of what :func:`pack` made."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(json.loads(archive["header"].tobytes()))


def unpack(data: bytes) -> dict[str, Totals]:
    """The entries of what :func:`pack` made."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        moments, counts = archive["moments"], archive["counts"]
    entries = {}
    for name, x in header_of(data)["entries"].items():
        own, moments = np.split(moments, [x["outputs"]], axis=1)
        bins, counts = np.split(counts, [x["bins"]])
        # An older file knows fewer statuses.
        statuses = np.pad(np.array(x["statuses"], np.int64), (0, len(Status) - len(x["statuses"])))
        entries[name] = Totals(x["job"], x["seconds"], statuses, own, bins)
    return entries
