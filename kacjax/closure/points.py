"""A closure's integrals as sums over any points: quadrature nodes, or particles."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kacjax.closure.dual import Sums


class Points(NamedTuple):
    """n points. ``log_base`` has a row for each point w of g, or one row if there is no g."""

    features: Array
    """H - mu at each point, in a well-conditioned basis: (size, n)."""
    log_base: Array
    """The log of quadrature weight x prior x exp(-alpha C0 |v - w|^p): (rows, n)."""
    shares: Array
    """The weight of each row."""

    def exponents(self, multipliers: Array) -> Array:
        """The log of each point's mass, before normalising."""
        return self.log_base + jnp.matmul(multipliers, self.features, precision="highest")[None]

    def sums(self, multipliers: Array) -> Sums:
        """With one pass of exp over the points."""
        terms, top = _scaled_exp(self.exponents(multipliers), axis=1)
        totals = terms.sum(axis=1)
        inverse_participation = lax.stop_gradient(jnp.sum(terms**2, axis=1) / totals**2)
        return Sums(jnp.log(totals) + top, inverse_participation)

    def masses(self, multipliers: Array) -> Array:
        """The probability of each point."""
        terms = _scaled_exp(self.exponents(multipliers), axis=1)[0]
        return jnp.sum(terms * (self.shares / terms.sum(axis=1))[:, None], axis=0)

    def log_masses(self, multipliers: Array, log_partitions: Array) -> Array:
        """The log probability of each point, normalised by integrals that were taken elsewhere."""
        rows = self.exponents(multipliers) + (jnp.log(self.shares) - log_partitions)[:, None]
        if len(rows) == 1:
            return rows[0]
        terms, top = _scaled_exp(rows, axis=0)
        return jnp.log(terms.sum(axis=0)) + top


def _scaled_exp(x: Array, axis: int) -> tuple[Array, Array]:
    """exp(x - top) and top. ``jax.nn.logsumexp`` handles signs too, which a Hessian pays for."""
    top = jnp.maximum(lax.stop_gradient(x).max(axis, keepdims=True), jnp.finfo(x.dtype).min)
    return jnp.exp(x - top), top.squeeze(axis)
