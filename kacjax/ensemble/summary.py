"""The result of :func:`estimate`, and how it is read off the devices' tallies."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from kacjax.core import checks
from kacjax.core.status import Status
from kacjax.core.types import Outputs, PyTree
from kacjax.ensemble.rounds import Carry
from kacjax.ensemble.tally import Moments
from kacjax.ensemble.text import lines_of
from kacjax.stats.histogram import from_counts


class Estimate(NamedTuple, Generic[Outputs]):
    """Statistics over the replicas that succeeded.

    ``mean``, ``variance``, ``stderr`` and ``histogram`` have the structure of one replica's
    output, with None for a status. They hold float64 NumPy values. Under ``jit`` or ``grad``
    every field holds JAX arrays, the counts and the status too.
    """

    mean: Outputs
    stderr: Outputs
    """The standard error of the mean; NaN with fewer than two replicas."""
    variance: Outputs
    """The unbiased sample variance."""
    replicas: int
    """How many replicas are averaged."""
    failed: int
    """How many more were run, and failed."""
    status: Status
    """OK, or the commonest failure. STEP_LIMIT also marks a ``stderr`` that was not reached."""
    statuses: np.ndarray
    """How many replicas ended with each :class:`Status`, indexed by it."""
    histogram: PyTree
    """A :class:`kacjax.stats.Histogram` for each output given ``bins``, else None."""

    def __repr__(self) -> str:
        # A transformed estimate may hold tracers, shapes or anything else.
        if not isinstance(self.status, Status):
            return f"Estimate({', '.join(f'{k}={x!r}' for k, x in self._asdict().items())})"
        title = f"Estimate from {self.replicas:,} replicas, mean ± standard error"
        problem = [f"status {self.status.name}, {self.failed:,} failed: {self.status.message}"]
        return "\n".join(
            [title, *lines_of(self.mean, self.stderr), *(problem if self.status else [])]
        )

    def interval(self, level: float = 0.95) -> tuple[Outputs, Outputs]:
        """The lower and upper confidence limits of the mean.

        They use Student's t, or the normal quantile when traced.
        """
        checks.require("level", level, "between 0 and 1", lambda p: (p > 0) & (p < 1))
        if checks.is_traced(self.replicas, level):
            factor = ndtri((1 + level) / 2)
        else:
            from scipy.special import stdtrit

            factor = stdtrit(float(self.replicas) - 1, (1 + level) / 2)
        return (
            jax.tree.map(lambda mean, error: mean - factor * error, self.mean, self.stderr),
            jax.tree.map(lambda mean, error: mean + factor * error, self.mean, self.stderr),
        )


def by_output(name: str, setting: Any, outputs: PyTree, convert: Callable[[Any], Any]) -> list[Any]:
    """For each output: the one setting, or that under its name in a dictionary, or None."""
    paths = [path for path, _ in jax.tree.leaves_with_path(outputs)]
    if not isinstance(setting, Mapping):
        return [None if setting is None else convert(setting)] * len(paths)
    names = [jax.tree_util.keystr(path[:1], simple=True) for path in paths]
    chosen = {str(key): convert(value) for key, value in setting.items()}
    if not chosen or not set(chosen) <= set(names):
        known = ", ".join(dict.fromkeys(filter(None, names))) or "none has a name"
        raise ValueError(f"{name} must be keyed by outputs of fn ({known}), got {list(chosen)}")
    return [chosen.get(output) for output in names]


def pooled(devices: Moments, xp: Any) -> tuple[Any, Any, Any, Any]:
    """The count, the mean, and the variance in units of the last value squared."""
    samples, (high, low), squares, scales = devices
    samples = samples[:, None]
    n = samples.sum()
    origin = high[samples.argmax()]
    offsets = xp.where(samples > 0, (high - origin[None]) + low, 0)
    offset = (samples / xp.where(n > 0, n, np.nan) * offsets).sum(axis=0)
    scale = xp.maximum(scales, abs(offsets)).max(axis=0)
    scale = xp.where(scale > 0, scale, 1)
    scale = jax.lax.stop_gradient(scale) if xp is jnp else scale
    within = (squares[0] + squares[1]) * (scales / scale[None]) ** 2
    between = samples * ((offsets - offset[None]) / scale[None]) ** 2
    return (
        n,
        origin + offset,
        (within + between).sum(axis=0) / xp.where(n > 1, n - 1, np.nan),
        scale,
    )


def summarise(carry: Carry, outputs: PyTree, edges: list[Any]) -> Estimate:
    """Merge the devices, and give the statistics the structure of ``outputs``."""
    traced = checks.is_traced(carry)
    carry = carry if traced else jax.device_get(carry)
    xp: Any = jnp if traced else np
    real, whole = (checks.float_dtype(), np.uint32) if traced else (np.float64, np.int64)
    n, mean, spread, scale = pooled(jax.tree.map(lambda x: x.astype(real), carry.sink[0]), xp)
    leaves, structure = jax.tree.flatten(outputs)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1]

    def shaped(flat: Any) -> Any:
        parts = zip(xp.split(flat, ends), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(leaf.shape)[()] for part, leaf in parts])

    def histogram(leaf: Any, bins: Any, counts: Any) -> Any:
        if bins is None:
            return None
        counts = counts.sum(axis=0, dtype=whole).reshape(*leaf.shape, len(bins) + 1)
        return from_counts(xp.asarray(bins), counts)

    statuses: Any = carry.statuses.sum(axis=0, dtype=whole)
    failed = statuses[1:].sum()
    status = xp.where(failed > 0, 1 + statuses[1:].argmax(), 0)
    return Estimate(
        mean=shaped(mean),
        stderr=shaped(xp.sqrt(spread / n) * scale),
        variance=shaped(spread * scale * scale),
        replicas=statuses[0] if traced else int(statuses[0]),
        failed=failed if traced else int(failed),
        status=status if traced else Status(int(status)),
        statuses=statuses,
        histogram=jax.tree.unflatten(structure, map(histogram, leaves, edges, carry.sink[1])),
    )
