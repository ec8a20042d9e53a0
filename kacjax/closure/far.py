"""Maximum entropy on the whole line, where the density has a light peak far from the rest.

A plain Newton step can move such a peak by only about its width, or its mass would explode. Here
every trial first sets the highest coefficient so that the highest moment is right, which holds that
mass, and is integrated on nodes of its own. The peak can then move any distance in a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import pieces
from kacjax.closure.basis import algebra_of, evaluate
from kacjax.closure.dual import Dual
from kacjax.closure.family import Family
from kacjax.closure.grid import Grid
from kacjax.closure.linear import apply, propagated
from kacjax.closure.minimum import expansion
from kacjax.closure.newton import NEWTON, NewtonState
from kacjax.closure.points import Points
from kacjax.core.loops import select

NODES = 32
"""In each piece."""
_HIGHEST = (1e-20, 1e12)
"""The range of minus the highest coefficient."""
_HALVINGS = 60
_IMBALANCE = 1e-4
_MOST_STALLS = 4


class _Trial(NamedTuple):
    coefficients: Array
    """Of x, x^2, ..."""
    value: Array
    grid: Grid


class _Following(NamedTuple):
    proposed: Array
    """The coefficients to balance and try next."""
    newton: NewtonState
    best: _Trial
    least: Array
    """The largest error in a moment of the best trial."""
    stalls: Array
    steps: Array


def fitted(coefficients: Array, count: int = NODES) -> Grid:
    """Nodes for the density with these coefficients of x, x^2, ..."""
    return pieces.fitted(jnp.append(coefficients[::-1], 0), count)


def as_multipliers(family: Family, coefficients: Array) -> Array:
    """The same exponent, in the functions that the optimiser otherwise sees."""
    conditioner = family.conditioner().T
    inverse = np.linalg.inv(conditioner)
    first = apply(inverse, coefficients)
    # A far peak feels the last digit, so the rounding of the first conversion is taken out.
    return first + apply(inverse, coefficients - apply(conditioner, first))


def follow_peak(family: Family, tolerance: float, budget: Array) -> tuple[Array, Grid, Array]:
    """The best coefficients found in ``budget`` steps, their quadrature, and the steps taken."""
    algebra, target = algebra_of(family.basis), family.target
    assert algebra is not None

    covariance, back = family.covariance, algebra.from_hermite
    if covariance is not None:
        covariance = propagated(back, covariance)

    def on(grid: Grid) -> Dual:
        # Powers, unlike Hermite functions, let the highest coefficient change alone.
        features = evaluate(family.basis, grid.nodes) - target[:, None]
        points = Points(features, grid.log_weights()[None], family.shares)
        return Dual(points, family.shares, covariance)

    def untried(coefficients: Array) -> _Trial:
        blank = jnp.ones((1, NODES * pieces.piece_count(len(target))), target.dtype)
        return _Trial(coefficients, jnp.full_like(target[0], jnp.inf), Grid(blank, blank))

    def balanced(coefficients: Array) -> _Trial:
        def halve(_: Array, carry: tuple[Array, Array, _Trial]) -> tuple[Array, Array, _Trial]:
            low, high, best = carry
            middle = jnp.sqrt(low * high)
            tried = coefficients.at[-1].set(-middle)
            value, gradient = jax.value_and_grad(on(grid := fitted(tried)).value)(tried)
            excess = gradient[-1] / family.units[-1]
            # Rounding makes the mass of too distant a peak jump. Such a trial is refused.
            value, light = jnp.where(excess > -_IMBALANCE, value, jnp.inf), excess <= 0
            best = select(light, _Trial(tried, value, grid), best)
            return jnp.where(light, low, middle), jnp.where(light, middle, high), best

        low, high = jnp.asarray(_HIGHEST, target.dtype)
        return lax.fori_loop(0, _HALVINGS, halve, (low, high, untried(coefficients)))[2]

    def turn(now: _Following) -> _Following:
        trial = balanced(now.proposed)
        _, gradient, _, hessian = expansion(on(trial.grid).value_and_sums, trial.coefficients)
        accepted, error = now.newton.accepts(trial.value), jnp.max(abs(gradient) / family.units)
        update, newton = NEWTON.update(
            gradient, now.newton, trial.coefficients, value=trial.value, hessian=hessian()
        )
        gains = (trial.value < now.newton.value - 1e-13) | (error < now.least / 2)
        stalls = jnp.where(gains, 0, now.stalls + 1)
        best, least = select(accepted & (error < now.least), (trial, error), (now.best, now.least))
        stalls = jnp.where(newton.rate == 0, _MOST_STALLS, jnp.where(accepted, stalls, now.stalls))
        proposed = trial.coefficients + update
        return _Following(proposed, newton, best, least, stalls, now.steps + accepted)

    def going(now: _Following) -> Array:
        return (now.least > tolerance) & (now.stalls < _MOST_STALLS) & (now.steps < budget)

    start = untried(apply(algebra.to_hermite.T, family.confining()))
    newton = NEWTON.init(start.coefficients)
    first = _Following(start.coefficients, newton, start, start.value, jnp.int32(0), jnp.int32(-1))
    end = lax.while_loop(going, turn, first)
    return end.best.coefficients, end.best.grid, jnp.maximum(end.steps, 0)
