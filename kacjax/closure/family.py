"""The exponential family of a closure, as a function of the standardised velocity x."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import symmetry
from kacjax.closure.basis import Basis, algebra_of, evaluate, public
from kacjax.closure.dual import Dual
from kacjax.closure.grid import Grid
from kacjax.closure.linear import apply
from kacjax.closure.moments import monomial_moments
from kacjax.closure.points import Points
from kacjax.closure.tabulated import Tabulated, method_for
from kacjax.closure.transport import Transport, costs_at


class Family(NamedTuple):
    """Densities proportional to prior x exp(lambda . H - transport cost).

    v = origin + (mean + scale x). The two parts place a narrow density that is far from 0.
    """

    basis: Basis
    origin: Array
    scale: Array
    target: Array
    units: Array
    """What the error in each moment is measured against."""
    log_prior: Callable[[Array], Array] | None = None
    transport: Transport | None = None
    mean: Any = 0.0
    covariance: Array | None = None
    """Of the target, if it has errors, in the functions that the optimiser sees."""

    @property
    def is_opaque(self) -> bool:
        """Whether a user's function is in the exponent. It may have a peak anywhere."""
        return self.log_prior is not None or algebra_of(self.basis) is None

    @property
    def shares(self) -> Array:
        """The weights of the points of g; without a g, a single 1."""
        return jnp.ones(1, self.target.dtype) if self.transport is None else self.transport.shares

    def velocities(self, x: Array) -> Array:
        """v, at the columns of x."""
        return self.origin[:, None] + (jnp.reshape(self.mean, (-1, 1)) + self.scale * x)

    def standardised(self, offsets: Array) -> Array:
        """x, at the columns of v - origin."""
        return (offsets - jnp.reshape(self.mean, (-1, 1))) / self.scale

    def functions(self, x: Array) -> Array:
        """H, whose means should be ``target``. A custom one cannot be rescaled."""
        return evaluate(self.basis, x if algebra_of(self.basis) else self.scale * x)

    def conditioner(self) -> Any:
        """Maps H to the functions that the optimiser sees: Hermite ones, for polynomials."""
        algebra = algebra_of(self.basis)
        return algebra.to_hermite.astype(self.target.dtype) if algebra else jnp.diag(1 / self.units)

    def error(self, gradient: Array) -> Array:
        """The largest relative error in a moment, from the dual's gradient."""
        algebra = algebra_of(self.basis)
        errors = apply(algebra.from_hermite, gradient) / self.units if algebra else gradient
        return jnp.max(abs(errors))

    def is_at_rounding(self, x: Array, points: Points, multipliers: Array) -> Array:
        """Whether the errors in the moments are no more than rounding in the exponent can cause."""
        masses = points.masses(multipliers)
        terms = jnp.sum(abs(multipliers[:, None] * points.features), axis=0)
        deviations = (self.functions(x) - self.target[:, None]) / self.units[:, None]
        noise = jnp.finfo(x.dtype).eps * apply(abs(deviations), masses * (1 + terms)).max()
        return abs(apply(deviations, masses)).max() <= noise

    def points(self, x: Array, log_weights: Array | float = 0.0) -> Points:
        """The family at the columns of x."""
        centred = self.functions(x) - self.target[:, None]
        features = jnp.matmul(self.conditioner(), centred, precision="highest")
        log_base = (jnp.zeros_like(x[0]) + log_weights)[None]
        if self.log_prior is not None:
            log_base += jax.vmap(self.log_prior)(public(self.velocities(x))).astype(x.dtype)[None]
        if self.transport is not None:
            log_base -= costs_at(self.basis, self.transport, x)
        return Points(features, log_base, self.shares)

    def on(self, grid: Grid) -> tuple[Array, Points]:
        """The x of every node of a quadrature rule, and the family there."""
        x = symmetry.embedded(self.basis, grid.points())
        return x, self.points(x, symmetry.with_measure(self.basis, grid).log_weights())

    def dual(self, grid: Grid, first: bool = False) -> Dual:
        """The dual under a quadrature rule, summed in the way that suits a ``first`` attempt."""
        method = method_for(self.basis, self.target.dtype, self.transport is not None, first)
        if method is None or self.log_prior is not None:
            return Dual(self.on(grid)[1], self.shares, self.covariance)
        integral = Tabulated(self.basis, self.target, self.transport, grid, method)
        return Dual(integral, self.shares, self.covariance)

    def frozen(self) -> "Family":
        """The same family without derivatives, even in what the prior closes over."""
        still, prior = lax.stop_gradient(self._replace(log_prior=None)), self.log_prior
        if prior is None:
            return still
        return still._replace(log_prior=lambda v: lax.stop_gradient(prior(v)))

    def guess(self, spread: Array) -> Array:
        """The multipliers of the prior itself, or else of a Gaussian with this spread.

        Above order 4, steps from a Gaussian raise light, far peaks that take long to remove. The
        guess is then :meth:`confining`.
        """
        if self.is_opaque or self.basis.order == 1:
            return jnp.zeros_like(self.target)
        return self.confining() if self.basis.order > 4 else self.gaussian(spread)

    def gaussian(self, spread: Array) -> Array:
        """The multipliers of a Gaussian with these standard deviations."""
        algebra = algebra_of(self.basis)
        assert algebra is not None
        squares = [algebra.place[tuple(row)] for row in 2 * np.eye(self.basis.dim, dtype=int)]
        return apply((algebra.to_monomials[squares] @ algebra.from_hermite).T, -0.5 / spread**2)

    def confining(self) -> Array:
        """The multipliers of -K / 2, where K sums the target's squared orthonormal polynomials."""
        algebra = algebra_of(self.basis)
        assert algebra is not None
        table = algebra.squares.reshape(-1, algebra.squares.shape[-1])
        target = lax.stop_gradient(self.target)
        if self.covariance is not None:
            # Moments with errors need not be realizable, and then have no such polynomials.
            target = jnp.asarray(algebra.gaussian, target.dtype)
        gram = apply(table, monomial_moments(algebra, target))
        inverse = jnp.linalg.inv(gram.reshape(len(algebra.roots), -1)).ravel()
        return apply((table @ algebra.to_monomials @ algebra.from_hermite).T, -inverse / 2)
