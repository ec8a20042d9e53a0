"""Distances between a sample and a law, each beside what exact sampling would give."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.stats.histogram import Histogram, as_samples

Cdf = Callable[[Array], Array]
_NORMAL_FROM = 64


class Distance(NamedTuple):
    """A distance from a law."""

    value: Array
    floor: Array
    """The mean distance of as many independent, exact samples. A value near it shows no bias."""


def total_variation(histogram: Histogram, cdf: Cdf) -> Distance:
    """Half the summed gaps between observed and exact probabilities, over the bins and both tails.

    >>> import kacjax as kj
    >>> h = kj.stats.histogram([0.1, 0.2, 0.3, 0.9], edges=[0, 0.5, 1])
    >>> float(kj.stats.total_variation(h, lambda x: x).value)
    0.25
    """
    if not isinstance(histogram, Histogram):
        raise ValueError("histogram must come from kacjax.stats.histogram or estimate(bins=...)")
    dtype = checks.dtype_of(histogram.edges)
    below, counts, above = (
        jnp.asarray(1.0 * x, dtype) for x in (histogram.below, histogram.counts, histogram.above)
    )
    counts = jnp.concatenate([below[..., None], counts, above[..., None]], axis=-1)
    n = counts.sum(axis=-1, keepdims=True)
    levels, valid = _levels(cdf, jnp.asarray(histogram.edges, dtype))
    p = jnp.broadcast_to(jnp.clip(jnp.diff(levels, prepend=0, append=1), 0, 1), counts.shape)
    value = jnp.where(valid, abs(counts / n - p).sum(axis=-1) / 2, jnp.nan)
    return Distance(value, (_binomial_deviation(n, p) / n).sum(axis=-1) / 2)


def kolmogorov(samples: ArrayLike, cdf: Cdf) -> Distance:
    """The largest gap between the samples' distribution function and a continuous ``cdf``.

    >>> import kacjax as kj
    >>> float(kj.stats.kolmogorov([0.25, 0.5], lambda x: x).value)
    0.5
    """
    x, finite = as_samples(samples)
    n = x.size
    levels, valid = _levels(cdf, jnp.sort(x))
    gap = levels - jnp.arange(n, dtype=levels.dtype) / n
    value = jnp.where(finite & valid, jnp.maximum(gap.max(), 1 / n - gap.min()), jnp.nan)
    # The mean of Kolmogorov's limit law, with its first correction: within 0.3% from n = 10.
    floor = math.sqrt(math.pi / 2 / n) * math.log(2) - 1 / (6 * n)
    return Distance(value, jnp.asarray(floor, value.dtype))


def _levels(cdf: Cdf, points: Array) -> tuple[Array, Array | bool]:
    """The distribution function at sorted points, and whether it looks like one."""
    levels = jnp.asarray(cdf(points), points.dtype)
    slack = 1e-5
    valid = checks.require("cdf", levels, "between 0 and 1", lambda f: abs(f - 0.5) <= 0.5 + slack)
    valid &= checks.require(
        "the steps of cdf", jnp.diff(levels), "at least 0", lambda d: d > -slack
    )
    return levels, valid


def _binomial_deviation(n: Array, p: Array) -> Array:
    """E|X - n p| for a binomial X: de Moivre's formula, or its normal limit for large means."""
    p = jnp.minimum(p, 1 - p)
    k = jnp.minimum(jnp.floor(n * p), _NORMAL_FROM - 1) + 1
    i = jnp.arange(_NORMAL_FROM, dtype=p.dtype).reshape((-1,) + (1,) * p.ndim)
    falling = jnp.where(i < k[None], jnp.log((n[None] - i) * p[None]), 0).sum(axis=0)
    exact = 2 * jnp.exp(falling - gammaln(k) + (n - k + 1) * jnp.log1p(-p))
    return jnp.where(n * p < _NORMAL_FROM, exact, jnp.sqrt(2 / math.pi * n * p * (1 - p)))
