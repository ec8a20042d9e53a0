"""The protocol of samplers whose weights change, and what its implementations share."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.compensated import Compensated
from kacjax.core.types import PyTree
from kacjax.sampling.stream import Stream
from kacjax.sampling.sums import compensated_sum, sum_replacing

MAX_WEIGHTS = 2**26
_CANCELLATION = 2.0**-10


@runtime_checkable
class DynamicSampler(Protocol):
    """Draws an index in proportion to weights that change one at a time.

    An implementation is a hashable object with no arrays in it; its state is any pytree. A NaN
    weight must make the total NaN. ``draw`` must return whatever the total is,
    though its index matters only if the total is positive and finite.

    >>> import jax, kacjax as kj
    >>> tree = kj.sampling.SumTree()
    >>> state = tree.update(tree.build([1.0, 0.0, 0.0]), 0, 0.0)
    >>> state = tree.update(state, 2, 5.0)
    >>> index, _ = tree.draw(state, kj.sampling.Stream.from_key(jax.random.key(0)))
    >>> int(index), float(tree.total(state))
    (2, 5.0)
    """

    def build(self, weights: ArrayLike) -> PyTree:
        """The state for a vector of weights."""

    def update(self, state: PyTree, index: ArrayLike, weight: ArrayLike) -> PyTree:
        """The state with one weight replaced."""

    def draw(self, state: PyTree, stream: Stream) -> tuple[Array, Stream]:
        """An index, and the stream moved on."""

    def total(self, state: PyTree) -> Array:
        """The sum of the weights."""


def as_weights(weights: ArrayLike) -> Array:
    """A vector of weights in their own precision. A bad traced weight becomes NaN."""
    real = checks.as_real("weights", weights, ndim=1)
    checks.as_count("the number of weights", real.size, 1, MAX_WEIGHTS)
    real = real.astype(checks.dtype_of(weights))
    checks.non_negative("weights", real)
    return nan_if_negative(jnp.asarray(real))


def as_entry(weights: Array, index: ArrayLike, weight: ArrayLike, size: int) -> tuple[Array, Array]:
    """An index below ``size`` and its new weight. If traced and bad, the weight becomes NaN."""
    if jnp.asarray(index).dtype.kind not in "iu":
        raise ValueError(f"index must be an integer, got {index!r}")
    inside = checks.require(
        "index", index, f"from 0 to {size - 1}", lambda i: (i >= 0) & (i < size)
    )
    checks.non_negative("weight", weight)
    weight = jnp.where(inside, jnp.asarray(weight, weights.dtype), jnp.nan)
    return jnp.asarray(index).astype(np.int32), nan_if_negative(weight)


def nan_if_negative(weight: Array) -> Array:
    """NaN for a negative weight, and so for any total that it joins. -0.0 becomes 0."""
    return jnp.where(weight < 0, jnp.nan, abs(weight))


def can_draw(total: Array) -> Array:
    """Whether a total is positive and finite."""
    return (total > 0) & (total < jnp.inf)


def none_falls(olds: Sequence[Array], news: Sequence[Array]) -> Array:
    """Whether every term is at least what it was. A NaN is not."""
    return reduce(jnp.logical_and, map(jnp.greater_equal, news, olds))


class RunningTotal(NamedTuple):
    """A compensated sum of changing terms, which knows when cancellation has made it inaccurate."""

    sum: Compensated
    peak: Array

    @classmethod
    def of(cls, terms: Array) -> "RunningTotal":
        """The sum along the first axis."""
        total = compensated_sum(terms)
        return cls(total, abs(total[0]))

    @property
    def value(self) -> Array:
        """The sum."""
        return self.sum[0]

    @property
    def stale(self) -> Array:
        """Whether the sum has fallen so far below its peak that it should be taken afresh."""
        return abs(self.value) < _CANCELLATION * self.peak

    def replacing(self, old: Array, new: Array) -> "RunningTotal":
        """The total with one term changed."""
        return self.replacing_many([old], [new])

    def replacing_many(self, olds: Sequence[Array], news: Sequence[Array]) -> "RunningTotal":
        """The total with a few terms changed at once."""
        high, low = sum_replacing(self.sum, olds, news)
        # An overflow or a NaN cannot be subtracted out again, so its removal makes the sum stale.
        lost = ~(abs(high) < jnp.inf) & ~none_falls(olds, news)
        peak = jnp.where(abs(high) > self.peak, abs(high), self.peak)
        return RunningTotal((jnp.where(lost, 0, high), low), jnp.where(lost, jnp.inf, peak))
