"""A shallow tree of whole numbers, whose nodes are searched and changed as vectors."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import random
from kacjax.core.compensated import Compensated
from kacjax.core.loops import cut, exchange, read, select, when
from kacjax.sampling.dynamic import as_entry, as_weights, can_draw, none_falls
from kacjax.sampling.stream import Stream, until_accepted
from kacjax.sampling.sums import compensated_sum, sum_replacing

FAN = 128
"""The children of a node: a power of two."""
_WAYS = 4
"""A search splits a node this many ways at a time, since a CPU makes those reads together."""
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
        return self.update_many(state, (index, weight))

    def update_many(self, state: _State, *changes: Sequence[ArrayLike]) -> _State:
        """The state after a few updates ``(index, weight)``, in that order."""
        weights, before = state
        tree, olds, news = before, list[Array](), list[Array]()
        for index, weight in changes:
            index, new = as_entry(weights, index, weight, weights.size)
            old, weights = exchange(weights, index.astype(np.uint32), new)
            tree = _gain(tree, index, _units_of(new, tree.scale) - _units_of(old, tree.scale))
            olds, news = [*olds, old], [*news, new]
        total = sum_replacing(tree.total, olds, news)
        in_range = (total[0] / _RANGE <= tree.built_total) & (total[0] >= tree.built_total / _RANGE)
        # A total that is not finite stays so until a weight falls.
        still_lost = ~(before.total[0] < jnp.inf) & none_falls(olds, news)
        stale = ~in_range & ~still_lost
        tree = tree._replace(total=total)

        def rebuilt(state: _State) -> _State:
            # If the weights came out as they went in, XLA would copy them for the next write.
            weights = lax.optimization_barrier(state.weights)
            return _State(weights, select(stale, _tree_of(weights), state.tree))

        return when(stale, rebuilt, _State(weights, tree))

    def draw(self, state: _State, stream: Stream) -> tuple[Array, Stream]:
        (index,), stream = self.draw_many(state, stream, 1)
        return index, stream

    def draw_many(
        self, state: _State, stream: Stream, count: int
    ) -> tuple[tuple[Array, ...], Stream]:
        """A few independent indices. A CPU overlaps their searches, which wait on memory."""
        weights, tree = state

        def attempt(*fractions: random.Fraction) -> tuple[tuple[Array, ...], Array]:
            units, spares = zip(*(random.take_index(x, tree.units) for x in fractions), strict=True)
            indices, accepted = _owners(tree.levels, units), jnp.bool_(True)
            for index, spare in zip(indices, spares, strict=True):
                share = read(weights, index) * tree.scale
                accepted &= random.to_uniform(spare, share.dtype) * jnp.ceil(share) < share
            return tuple(index.astype(np.int32) for index in indices), accepted

        return until_accepted(attempt, stream, can_draw(tree.total[0]), count=count, at_once=2)

    def total(self, state: _State) -> Array:
        return state.tree.total[0]


def _units_of(weight: Array, scale: Array) -> Array:
    return jnp.ceil(weight * scale).astype(np.int32)


def _tree_of(weights: Array) -> _Tree:
    total, real = compensated_sum(weights), np.finfo(weights.dtype)
    power = jnp.minimum(_TOTAL_BITS - jnp.frexp(total[0])[1], -real.minexp)
    biased = (power + real.maxexp - 1).astype(f"int{real.bits}")
    scale = lax.bitcast_convert_type(biased << real.nmant, weights.dtype)
    # With a power of two of leaves, the compiler sees that a search needs no check of its bounds.
    padding = (1 << (weights.size - 1).bit_length()) - weights.size
    units, levels = jnp.pad(_units_of(weights, scale), (0, padding)), list[Array]()
    while units.size > 1 or not levels:
        nodes = units.reshape(-1, min(FAN, units.size))
        units, before = lax.scan(lambda sums, x: (sums + x, sums), 0 * nodes[:, 0], nodes.T)
        levels.append(before.T.ravel())
    return _Tree(total, total[0], scale, units[0], tuple(levels))


def _gain(tree: _Tree, index: Array, change: Array) -> _Tree:
    """The tree after one weight has gained ``change`` units."""
    node, change = lax.optimization_barrier((index.astype(np.uint32), change))
    # A window on a step of bit masks is far cheaper than comparing each child's number.
    step, levels = jnp.asarray(np.repeat(np.array([0, -1], np.int32), FAN)), []
    for level in tree.levels:
        node, child, children = node // FAN, node % FAN, min(FAN, level.size)
        gains = cut(step, FAN - 1 - child, children) & change
        if level.size == children:
            levels.append(level + gains)
            continue
        first = lax.optimization_barrier(node * FAN)
        row = cut(level, first, FAN) + gains
        levels.append(lax.dynamic_update_slice(level, row, (first,), allow_negative_indices=False))
    return tree._replace(units=tree.units + change, levels=tuple(levels))


def _owners(levels: tuple[Array, ...], units: Sequence[Array]) -> list[Array]:
    """The index of the weight that holds each unit, by searches that keep in step."""
    nodes = [jnp.uint32(0)] * len(units)
    for level in reversed(levels):
        nodes, span = [node * FAN for node in nodes], min(FAN, level.size)
        while span > 1:
            narrow = partial(_narrow, level, span)
            nodes = lax.optimization_barrier(list(map(narrow, nodes, units)))
            span //= _WAYS
        units = [unit - read(level, node) for node, unit in zip(nodes, units, strict=True)]
    return nodes


def _narrow(level: Array, span: int, first: Array, unit: Array) -> Array:
    """Cut the ``span`` children from ``first`` into a few runs. The start of the unit's run."""
    length = max(span // _WAYS, 1)
    passed = [read(level, first + start) <= unit for start in range(length, span, length)]
    return first + length * sum(flag.astype(np.uint32) for flag in passed)
