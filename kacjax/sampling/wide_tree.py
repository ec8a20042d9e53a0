"""A shallow tree of whole numbers, whose nodes are searched and changed as vectors."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import random
from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.loops import cut, exchange, read, select, when
from kacjax.sampling.dynamic import as_entry, as_weights, can_draw
from kacjax.sampling.stream import Stream, until_accepted
from kacjax.sampling.sums import compensated_sum

FAN = 128
"""The children of a node: a power of two."""
_TOTAL_BITS = 26
"""When the tree is built, the total weight in units has this many binary digits."""
_RANGE = 16
"""The factor by which the total may rise or fall before the tree is built again."""


class _Tree(NamedTuple):
    total: Compensated
    built_total: Array
    scale: Array  # units in a weight of 1: a power of two, so that products with it are exact
    units: Array  # of all the weights together
    levels: tuple[Array, ...]  # from the leaves up: in each node, the units before each child


class _State(NamedTuple):
    weights: Array
    tree: _Tree


@dataclasses.dataclass(frozen=True)
class WideTree:
    """A :class:`DynamicSampler` for a CPU, for weights whose total changes slowly.

    Each weight is rounded up to a whole number of small units. A tree holds the running sums of
    those numbers, which cannot drift, and so an update only adds a vector to one node of each
    level. A draw picks a unit, and is rejected with the small chance that undoes the rounding.

    Both cost O(log n). When the total has risen or fallen sixteenfold, the unit is chosen again,
    at a cost of O(n). If that happens often, or on a GPU, use :class:`SumTree`.
    """

    def build(self, weights: ArrayLike) -> _State:
        weights = as_weights(weights)
        return _State(weights, _tree_of(weights))

    def update(self, state: _State, index: ArrayLike, weight: ArrayLike) -> _State:
        weights, tree = state
        index, new = as_entry(weights, index, weight, weights.size)
        node = index.astype(np.uint32)
        old, weights = exchange(weights, node, new)
        change = _units_of(new, tree.scale) - _units_of(old, tree.scale)
        node, change = lax.optimization_barrier((node, change))
        levels = []
        for level in tree.levels:
            node, child = node // FAN, node % FAN
            levels.append(_add_after(level, node, child, change))
        total = compensated_add(compensated_add(tree.total, -old), new)
        in_range = (total[0] / _RANGE <= tree.built_total) & (total[0] >= tree.built_total / _RANGE)
        # A total that is not finite stays so until a weight falls.
        still_lost = ~(tree.total[0] < jnp.inf) & (new >= old)
        stale = ~in_range & ~still_lost
        tree = tree._replace(total=total, units=tree.units + change, levels=tuple(levels))

        def rebuilt(state: _State) -> _State:
            # If the weights came out as they went in, XLA would copy them for the next write.
            weights = lax.optimization_barrier(state.weights)
            return _State(weights, select(stale, _tree_of(weights), state.tree))

        return when(stale, rebuilt, _State(weights, tree))

    def draw(self, state: _State, stream: Stream) -> tuple[Array, Stream]:
        weights, tree = state

        def attempt(fraction: random.Fraction) -> tuple[Array, Array]:
            unit, spare = random.take_index(fraction, tree.units)
            index = _owner(tree.levels, unit)
            share = read(weights, index) * tree.scale
            accepted = random.to_uniform(spare, share.dtype) * jnp.ceil(share) < share
            return index.astype(np.int32), accepted

        return until_accepted(attempt, stream, can_draw(tree.total[0]), count=1, at_once=2)

    def total(self, state: _State) -> Array:
        return state.tree.total[0]


def _units_of(weight: Array, scale: Array) -> Array:
    return jnp.ceil(weight * scale).astype(np.int32)


def _tree_of(weights: Array) -> _Tree:
    total, real = compensated_sum(weights), np.finfo(weights.dtype)
    power = jnp.minimum(_TOTAL_BITS - jnp.frexp(total[0])[1], -real.minexp)
    biased = (power + real.maxexp - 1).astype(f"int{real.bits}")
    scale = lax.bitcast_convert_type(biased << real.nmant, weights.dtype)
    units, levels = _units_of(weights, scale), list[Array]()
    while units.size > 1 or not levels:
        children = min(FAN, 1 << (units.size - 1).bit_length())
        nodes = jnp.pad(units, (0, -units.size % children)).reshape(-1, children)
        units, before = lax.scan(lambda sums, x: (sums + x, sums), 0 * nodes[:, 0], nodes.T)
        levels.append(before.T)
    return _Tree(total, total[0], scale, units[0], tuple(levels))


def _add_after(level: Array, node: Array, child: Array, change: Array) -> Array:
    """The level, after one child of one node has gained ``change`` units."""
    # A window on a step of bit masks is far cheaper than comparing each child's number.
    step = jnp.asarray(np.repeat(np.int32([0, -1]), FAN))
    row = read(level, node) + (cut(step, FAN - 1 - child, level.shape[1]) & change)
    return lax.dynamic_update_index_in_dim(level, row, node, 0, allow_negative_indices=False)


def _owner(levels: tuple[Array, ...], unit: Array) -> Array:
    """The index of the weight that holds a unit."""
    node = jnp.uint32(0)
    for level in reversed(levels):
        before, node, span = level.ravel(), node * FAN, level.shape[1]
        while span > 1:
            span //= 2
            passed = read(before, node + span) <= unit
            node = lax.optimization_barrier(node + span * passed.astype(np.uint32))
        unit -= read(before, node)
    return node
