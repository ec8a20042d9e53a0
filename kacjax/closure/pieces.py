"""Quadrature for exp(polynomial) on the whole line, however narrow or distant its peaks.

The line is cut where the polynomial turns or inflects, and each piece gets a Gauss-Legendre rule
from its high end down to where nothing is left. Coefficients run from the highest power, which is
even and negative, to the constant.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import grid as grids
from kacjax.closure.grid import Grid

_DEPTH = 60
"""How far the exponent falls within a piece before the rest is dropped."""
_FARTHEST = 1e9
_HALVINGS = 56


def _height(coefficients: Array, x: Array) -> Array:
    height = jnp.zeros_like(x)
    for coefficient in coefficients:
        height = height * x + coefficient
    return height


def _crossing(before: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """Where ``before`` stops holding on the way from ``first`` to ``last``; else at ``last``."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        early = before(middle)
        return jnp.where(early, middle, ends[0]), jnp.where(early, ends[1], middle)

    return lax.fori_loop(0, _HALVINGS, halve, (first, last))[1]


def _cuts(coefficients: Array) -> Array:
    """Sorted points that include the real roots of the first two derivatives, and two far ends."""
    order = len(coefficients) - 1
    derive = np.diag(np.arange(order, 0.0, -1), -1)
    derivatives = np.stack([np.linalg.matrix_power(derive, n) for n in range(order - 1, 0, -1)])
    far = jnp.full(1, _FARTHEST, coefficients.dtype)

    def roots(turns: Array, polynomial: Array) -> tuple[Array, Array]:
        """A polynomial has at most one root between two of its derivative's."""
        low, high = jnp.concatenate([-far, turns[:-1]]), turns
        sign = _height(polynomial, low) > 0
        return (_crossing(lambda x: (_height(polynomial, x) > 0) == sign, low, high),) * 2

    table = jnp.sum(derivatives * coefficients[None, None], axis=2)
    found = lax.scan(roots, jnp.tile(far, order - 1), table)[1]
    return jnp.sort(jnp.concatenate([-far, found[-1], found[-2, :-1], far]))


def piece_count(order: int) -> int:
    """How many pieces :func:`fitted` makes. Some may be empty."""
    return 2 * order - 2


def fitted(coefficients: Array, count: int) -> Grid:
    """``count`` nodes in each piece."""
    cuts = _cuts(coefficients)
    heights = _height(coefficients, cuts)
    falls = heights[:-1] > heights[1:]
    top, foot = jnp.where(falls, cuts[:-1], cuts[1:]), jnp.where(falls, cuts[1:], cuts[:-1])
    floor = _height(coefficients, top) - _DEPTH
    foot = _crossing(lambda x: _height(coefficients, x) > floor, top, foot)
    # A piece too low to matter is shrunk to the origin, where its features stay small.
    growth = (len(coefficients) - 1) * jnp.log1p(abs(top))
    dead = floor + growth < heights.max() - 3 * _DEPTH
    ends = jnp.stack([jnp.minimum(top, foot), jnp.maximum(top, foot)], axis=1)
    nodes, weights = grids.spanning(jnp.where(dead[:, None], 0, ends), count, bounded=True)
    weights = jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)
    return Grid(nodes.reshape(1, -1), weights.reshape(1, -1))
