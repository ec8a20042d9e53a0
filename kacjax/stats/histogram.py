"""Histograms that account for every sample, inside the bins or not."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.types import AnyArray


class Histogram(NamedTuple):
    """Counts between ``edges``. As in NumPy, only the last bin includes its right edge."""

    edges: AnyArray
    counts: AnyArray
    """The bins are the last axis."""
    below: AnyArray
    above: AnyArray

    @property
    def total(self) -> AnyArray:
        """The number of samples, with those outside the bins."""
        return self.counts.sum(axis=-1) + self.below + self.above

    @property
    def density(self) -> AnyArray:
        """The probability density in each bin."""
        return self._per_width(self._fractions())

    @property
    def stderr(self) -> AnyArray:
        """The standard error of ``density``, for independent samples."""
        p = self._fractions()
        return self._per_width((p * (1 - p) / self.total[..., None]) ** 0.5)

    def _fractions(self) -> AnyArray:
        return self.counts / self.total[..., None]

    def _per_width(self, values: AnyArray) -> AnyArray:
        return values / (self.edges[1:] - self.edges[:-1]).reshape((1,) * (values.ndim - 1) + (-1,))


def as_edges(name: str, edges: Any, dtype: np.dtype) -> Any:
    """Bin edges, checked."""
    if np.ndim(edges) != 1 or len(edges) < 2:
        raise ValueError(f"{name} must be two or more bin edges, such as np.linspace(-5, 5, 51)")
    edges = checks.as_real(name, edges, ndim=1)
    checks.finite(name, edges)
    held = edges.astype(dtype)
    checks.require(name, held[1:], f"strictly increasing in {dtype}", lambda x: x > held[:-1])
    return edges


def bin_numbers(edges: Array, x: Array) -> Array:
    """0 below the first edge, then 1, 2, ... for the bins, and ``len(edges)`` above them."""
    # A binary search in plain comparisons; jnp.searchsorted's total order costs several times more.
    found = jnp.zeros(x.shape, np.int32)
    for bit in reversed(range(len(edges).bit_length())):
        trial = jnp.minimum(found + (1 << bit), len(edges))
        edge = edges.at[trial - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        found = jnp.where(x < edge, found, trial)
    return found - (x == edges[-1]).astype(np.int32)


def from_counts(edges: AnyArray, counts: AnyArray) -> Histogram:
    """The histogram of counts indexed by :func:`bin_numbers`."""
    return Histogram(edges, counts[..., 1:-1], counts[..., 0], counts[..., -1])


def as_samples(samples: Any) -> tuple[Array, Array | bool]:
    """A vector of samples in their own precision, and whether all are finite."""
    real = checks.as_real("samples", samples, ndim=1)
    if real.size == 0:
        raise ValueError("samples must not be empty")
    return jnp.asarray(real, checks.dtype_of(samples)), checks.finite("samples", real)


def histogram(samples: ArrayLike, edges: ArrayLike) -> Histogram:
    """The histogram of a vector of samples. If a traced one is not finite, the edges are NaN.

    >>> import kacjax as kj
    >>> h = kj.stats.histogram([0.5, 1.5, 1.7, 9.0], edges=[0, 1, 2])
    >>> h.counts.tolist(), int(h.above)
    ([1, 2], 1)
    """
    x, finite = as_samples(samples)
    bins = jnp.asarray(as_edges("edges", edges, x.dtype), x.dtype)
    counts = jnp.bincount(bin_numbers(bins, x), length=len(bins) + 1)
    return from_counts(jnp.where(finite, bins, jnp.nan), counts)
