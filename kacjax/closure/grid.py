"""Tensor-product quadrature, with nodes packed where a density lives.

The midpoint rule converges faster than any power for a smooth function that dies out at both ends.
It still does when the stretches where the function is dead are cut out and the rest joined up, so
a few dozen nodes serve a peak however narrow it is. Gauss-Legendre nodes take over where the
density may be alive at a bound.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

Bounded = bool | tuple[bool, ...]
"""Whether the density may be alive at the ends: of every axis, or of each."""
_WIDER = 1.25


class Grid(NamedTuple):
    """A rule for each axis, as (dim, n) arrays."""

    nodes: Array
    weights: Array

    def points(self) -> Array:
        """Every combination of nodes: (dim, n^dim)."""
        return jnp.stack([x.ravel() for x in jnp.meshgrid(*self.nodes, indexing="ij")])

    def log_weights(self) -> Array:
        """The log weight of each point."""
        logs = jnp.meshgrid(*jnp.log(self.weights), indexing="ij")
        return sum(logs[1:], logs[0]).ravel()


@cache
def _unit_rule(count: int, bounded: bool) -> tuple[np.ndarray, np.ndarray]:
    if not bounded:
        return (np.arange(count) + 0.5) / count, np.full(count, 1 / count)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _unit_rules(count: int, bounded: Bounded, dtype: np.dtype) -> np.ndarray:
    """The nodes and the weights on (0, 1), with a row for each entry of ``bounded``."""
    return np.stack([_unit_rule(count, bool(x)) for x in np.atleast_1d(bounded)], 1).astype(dtype)


def first_box(order: int, spread: Array, limits: Array) -> Array:
    """Wide enough for a Gaussian's moments of this order, within the support."""
    reach = (7 + order / 4 if spread.dtype == np.float64 else 5.5 + order / 4) * spread
    return _within(jnp.stack([-reach, reach], axis=1), limits)


def widened(box: Array, limits: Array, factor: float = _WIDER) -> Array:
    """By default, the box of the independent check. The density is 0 outside it."""
    return _within(box + (factor - 1) / 2 * (box - box[:, ::-1]), limits)


def _within(box: Array, limits: Array) -> Array:
    return jnp.clip(box, limits[:, :1], limits[:, 1:])


def spanning(box: Array, count: int, bounded: Bounded = False) -> Grid:
    """``count`` nodes along each side of a (dim, 2) box."""
    nodes, weights = _unit_rules(count, bounded, box.dtype)
    low, length = box[:, :1], box[:, 1:] - box[:, :1]
    return Grid(low + length * nodes, length * weights)


def packed(box: Array, live: Array, count: int, bounded: Bounded = False) -> Grid:
    """``count`` nodes in the live ones of the equal cells that divide each side of the box."""
    nodes, weights = _unit_rules(count, bounded, box.dtype)
    before = jnp.cumsum(live, axis=1).astype(box.dtype)
    total = before[:, -1:]
    along = total * nodes
    whole = jnp.minimum(jnp.floor(along), total - 1)
    cells = jnp.stack(
        [jnp.searchsorted(*pair, side="right") for pair in zip(before, whole, strict=True)]
    )
    width = (box[:, 1:] - box[:, :1]) / live.shape[1]
    place = cells.astype(box.dtype) + (along - whole)
    tiny = jnp.finfo(box.dtype).tiny
    inside = jnp.clip(box[:, :1] + width * place, box[:, :1], box[:, 1:])
    return Grid(inside, jnp.maximum(width * total * weights, tiny))


def padded(grid: Grid, count: int) -> Grid:
    """The same rule on at least ``count`` nodes, of which the new ones weigh nothing."""
    more = ((0, 0), (0, max(count - grid.nodes.shape[1], 0)))
    tiny = jnp.finfo(grid.weights.dtype).tiny
    return Grid(jnp.pad(grid.nodes, more), jnp.pad(grid.weights, more, constant_values=tiny))


def live_cells(height: Array, dim: int, floor: float) -> Array:
    """Along each axis, the cells in or beside which a flattened scan is above ``floor``."""
    count = round(height.size ** (1 / dim))
    cube = jnp.where(jnp.isnan(height), -jnp.inf, height).reshape((count,) * dim)
    profile = jnp.stack([cube.max(tuple(set(range(dim)) - {axis})) for axis in range(dim)])
    padded = jnp.pad(profile, ((0, 0), (1, 1)), mode="edge")
    left, right = padded[:, :-2], padded[:, 2:]
    # A peak narrower than a cell shows only as a local maximum; a parabola bounds its top.
    peak = (profile > left) & (profile >= right)
    top = jnp.where(peak, profile + (2 * profile - left - right) / 8, profile)
    live = jnp.pad(top > floor, ((0, 0), (1, 1)))
    live = live[:, :-2] | live[:, 1:-1] | live[:, 2:]
    return live | ~live.any(axis=1, keepdims=True)
