"""Struckmeier's measures of a point set against a law on the line."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.stats.distances import Cdf, kolmogorov
from kacjax.stats.histogram import as_samples

_LEVELS = 1024
_SEGMENTS = 4096
_TAIL = np.geomspace(1e-12, 1e12, 1024)


def discrepancy(points: ArrayLike, cdf: Cdf) -> Array:
    """D, the largest gap between the points' distribution function and ``cdf``.

    >>> import kacjax as kj
    >>> float(kj.stats.discrepancy(kj.sampling.midpoints(4), lambda x: x))
    0.125
    """
    return kolmogorov(points, cdf).value


def koksma_bound(points: ArrayLike, cdf: Cdf, variation: ArrayLike) -> Array:
    """V D: a bound on the error of the points' mean of any function of total variation V."""
    variation = checks.as_real("variation", variation)
    valid = checks.non_negative("variation", variation)
    gap = discrepancy(points, cdf)
    return jnp.where(valid, variation.astype(gap.dtype) * gap, jnp.nan)


def bounded_lipschitz(points: ArrayLike, cdf: Cdf) -> Array:
    """The largest error of the points' mean of a function with values in [0, 1] and slope <= 1.

    It is found by quadrature, to about 0.2%. ``cdf`` must be defined on the whole line.

    >>> import jax.numpy as jnp, kacjax as kj
    >>> round(float(kj.stats.bounded_lipschitz([0.5], lambda x: jnp.clip(x, 0, 1))), 3)
    0.25
    """
    x, finite = as_samples(points)
    grid, below = _grid(x)
    levels = jnp.asarray(cdf(grid), x.dtype)
    valid = checks.require(
        "cdf", levels, "between 0 and 1 on the whole line", lambda f: abs(f - 0.5) <= 0.5 + 1e-5
    )
    distance = _cheapest_transport(jnp.diff(grid), below - levels[:-1], below - levels[1:])
    return jnp.where(finite & valid, distance, jnp.nan)


@jax.jit
def _grid(x: Array) -> tuple[Array, Array]:
    """The points, with others between and beyond them; and the share of points below each gap."""
    x, parts = jnp.sort(x), max(4, _SEGMENTS // x.size)
    between = x[:-1, None] + jnp.diff(x)[:, None] * (jnp.arange(parts, dtype=x.dtype) / parts)[None]
    tail = jnp.asarray(_TAIL, x.dtype)
    grid = jnp.concatenate([x[0] - tail[::-1], between.ravel(), x[-1:], x[-1] + tail])
    shares = jnp.repeat(jnp.arange(1, x.size, dtype=x.dtype) / x.size, parts)
    return grid, jnp.concatenate([jnp.zeros_like(tail), shares, jnp.ones_like(tail)])


@jax.jit
def _cheapest_transport(widths: Array, first: Array, last: Array) -> Array:
    """The least of ∫|D - g| dx + (variation of g) / 2, where D is the gap between the two CDFs.

    By duality that is the distance: moving mass costs its path, or 1 by removing and adding it.
    It splits over the level sets of g, and each is a shortest path through two states.
    """
    low, high = last.min(), first.max()
    shares = (jnp.arange(_LEVELS, dtype=widths.dtype) + 0.5) / _LEVELS
    # Squared spacing resolves the low levels, whose sets reach far into the tails.
    levels = jnp.concatenate([low * shares**2, high * shares**2])
    weights = 2 / _LEVELS * jnp.concatenate([-low * shares, high * shares])

    def cross(costs: tuple[Array, Array], segment: tuple[Array, ...]) -> tuple[tuple, None]:
        width, start, end = segment
        share = jnp.clip((start - levels) / jnp.maximum(start - end, 1e-30), 0, 1)
        under, over = _switch(costs[0] + width * share, costs[1])
        return _switch(under, over + width * (1 - share)), None

    outside = jnp.where(levels < 0, 0.5, 0).astype(widths.dtype)
    under, over = lax.scan(cross, (outside, 0.5 - outside), (widths, first, last))[0]
    return jnp.sum(weights * jnp.where(levels < 0, over, under))


def _switch(under: Array, over: Array) -> tuple[Array, Array]:
    return jnp.minimum(under, over + 0.5), jnp.minimum(over, under + 0.5)
