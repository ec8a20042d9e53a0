"""The one function of the multipliers that every closure minimises.

    D(lambda) = E_{w ~ g} [log Z(lambda, w)] - lambda . mu + lambda . Sigma lambda / 2
    Z(lambda, w) = integral of prior(v) exp(lambda . H(v) - alpha C0 |v - w|^p) dv

Maximum entropy has no prior and no w. Sigma, the covariance of mu, is 0 for exact moments.
The integrals are taken with H - mu in place of H, which supplies the term -lambda . mu.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from kacjax.closure.linear import apply


class Sums(NamedTuple):
    """What an integral gives, for each point w of g. Without a g there is one."""

    log_partitions: Array
    """log Z - lambda . mu."""
    inverse_participation: Array
    """The sum of the nodes' squared probabilities: 1 if a single node holds all the mass."""


class Integral(Protocol):
    """A way to take the integrals: point by point, or for polynomials one axis at a time."""

    def sums(self, multipliers: Array) -> Sums:
        """At these multipliers."""


class Dual(NamedTuple):
    """D(lambda). Its gradient is the error in the moments, and its Hessian their covariance."""

    integral: Integral
    shares: Array
    """The weights of the points of g."""
    covariance: Array | None = None

    def value(self, multipliers: Array) -> Array:
        """D."""
        return self.value_and_sums(multipliers)[0]

    def value_and_sums(self, multipliers: Array) -> tuple[Array, Sums]:
        """D, and the integrals that it is made of."""
        sums = self.integral.sums(multipliers)
        return jnp.sum(self.shares * sums.log_partitions) + self.penalty(multipliers), sums

    def penalty(self, multipliers: Array) -> Array:
        """lambda . Sigma lambda / 2. At the minimum it is half the misfit's chi-square."""
        if self.covariance is None:
            return jnp.zeros((), multipliers.dtype)
        return jnp.sum(multipliers * apply(self.covariance, multipliers)) / 2
