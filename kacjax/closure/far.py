"""Maximum entropy on the whole line, where the density has a light peak far from the rest.

A plain Newton step can move such a peak by only about its width, or its mass would explode. Here
every trial first sets the highest coefficient so that the highest moment is right, which holds that
mass, and is integrated on nodes of its own. The peak can then move any distance in a step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import pieces
from kacjax.closure.basis import algebra_of, evaluate
from kacjax.closure.dual import Dual
from kacjax.closure.family import Family
from kacjax.closure.grid import Grid
from kacjax.closure.linear import apply
from kacjax.closure.keeping_newton import KEEPING_NEWTON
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


def chase(family: Family, tolerance: float, budget: Array) -> tuple[Array, Grid, Array]:
    """The best coefficients found in ``budget`` steps, their quadrature, and the steps taken."""
    algebra, target = algebra_of(family.basis), family.target
    assert algebra is not None

    def on(grid: Grid) -> Dual:
        # Powers, unlike Hermite functions, let the highest coefficient change alone.
        features = evaluate(family.basis, grid.nodes) - target[:, None]
        return Dual(features, grid.log_weights()[None], jnp.ones_like(target[:1]))

    def balanced(coefficients: Array) -> _Trial:
        def halve(_: Array, carry: tuple[Array, Array, _Trial]) -> tuple[Array, Array, _Trial]:
            low, high, best = carry
            middle = jnp.sqrt(low * high)
            tried = coefficients.at[-1].set(-middle)
            dual = on(grid := fitted(tried))
            point = dual.at(tried)
            excess = dual.gradient(point)[-1] / family.units[-1]
            # Rounding makes the mass of too distant a peak jump. Such a trial is refused.
            value, light = jnp.where(excess > -_IMBALANCE, point.value, jnp.inf), excess <= 0
            best = select(light, _Trial(tried, value, grid), best)
            return jnp.where(light, low, middle), jnp.where(light, middle, high), best

        low, high = jnp.asarray(_HIGHEST, target.dtype)
        return lax.fori_loop(0, _HALVINGS, halve, (low, high, nothing))[2]

    def step(carry: tuple[_Trial, _Trial, Array, Array, Array]) -> tuple:
        now, best, least, stalls, steps = carry
        dual = on(now.grid)
        point = dual.at(now.coefficients)
        gradient = dual.gradient(point)
        error = jnp.max(abs(gradient) / family.units)
        # The first turn only balances the start.
        gradient = jnp.where(steps < 0, 0, gradient)
        extra = {"hessian": dual.hessian(point), "evaluate": balanced}
        new: Any = KEEPING_NEWTON.update(gradient, now, now.coefficients, **extra)[1]
        falls = new.value < now.value - 1e-13
        stalls = jnp.where(falls | (error < least / 2), 0, stalls + 1)
        return new, select(error < least, now, best), jnp.fmin(error, least), stalls, steps + 1

    def going(carry: tuple[_Trial, _Trial, Array, Array, Array]) -> Array:
        _, _, least, stalls, steps = carry
        return (least > tolerance) & (stalls < _MOST_STALLS) & (steps < budget)

    blank = jnp.ones((1, NODES * pieces.piece_count(len(target))), target.dtype)
    start, inf = apply(algebra.to_hermite.T, family.confining()), jnp.full_like(target[0], jnp.inf)
    nothing = _Trial(start, inf, Grid(blank, blank))
    carry = (nothing, nothing, inf, jnp.int32(0), jnp.int32(-1))
    _, best, _, _, steps = lax.while_loop(going, step, carry)
    return best.coefficients, best.grid, jnp.maximum(steps, 0)
