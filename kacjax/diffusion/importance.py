"""A guess g(z) at the payoff still to come from a collision at z, used as a control variate.

Let K average over one flight, with g = 0 outside the gap. Each collision scores (K g - g)(z) more,
and the birth scores the mean of g at the first collision. These telescope to a mean of zero for
any g, and cancel all the variance if g is the expected payoff W of (21).

Here g is linear between knots, so K g - g is exact: a unit step at a gives ±T_0(|z - a|) / √π, and
a unit change of slope gives T_1(|z - a|) / √π.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.diffusion.abramowitz import abramowitz
from kacjax.diffusion.scoring import ROOT_PI

_LAYER = 3.0
"""The thickness, in mean free paths, of the layers at walls and planes where W is not linear."""
_GRADING = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1])
_THINNEST = 1e-3
"""Thinner cells have their slopes damped, since large ones magnify rounding."""
_SIDE = 2 * len(_GRADING)
PARAMETERS = 2 * _SIDE
"""The values of g at the knots on both sides of a plane."""


class Importance(NamedTuple):
    """A fitted g for each of the three tallies and each plane."""

    inverse_knudsen: Array
    knots: Array
    """By plane; the middle one is the plane."""
    coefficients: Array
    """By tally and plane, the multiples of :func:`responses`."""
    at_birth: Array
    rounding: Array
    """By tally and plane, an allowance for the bias that rounding leaves in a mean."""

    @property
    def planes(self) -> Array:
        return self.knots[..., _SIDE - 1]

    def at_collision(self, z: Array) -> Array:
        """(K g - g)(z), by tally and plane."""
        return jnp.sum(self.coefficients * responses(z, self.knots)[None], axis=-1)


def knots_of(inverse_knudsen: Array, plane: Array) -> Array:
    """Knots from wall to wall, closer together near the walls and the plane."""

    def between(start: Array, stop: Array) -> Array:
        offsets = jnp.minimum((stop - start) / 3, _LAYER) * _GRADING.astype(inverse_knudsen.dtype)
        return jnp.concatenate([start + offsets, stop - offsets[::-1]])

    return jnp.concatenate(
        [between(0 * inverse_knudsen, plane), between(plane, inverse_knudsen)[1:]]
    )


def coefficients_of(values: Array, knots: Array) -> Array:
    """The three steps of g, and its change of slope at each knot, from its values."""
    sides, cells = values.reshape(2, _SIDE), jnp.diff(knots).reshape(2, _SIDE - 1)
    slopes = jnp.diff(sides) / jnp.maximum(cells, _THINNEST)
    starts = sides[:, 0]
    ends = starts + jnp.sum(slopes * cells, axis=1)
    steps = jnp.pad(starts, (0, 1)) - jnp.pad(ends, (1, 0))
    return jnp.concatenate([steps, jnp.diff(jnp.pad(slopes.ravel(), 1))])


def responses(z: Array, knots: Array) -> Array:
    """(K g - g)(z) for each unit step and each unit change of slope."""
    edges = knots[..., :: _SIDE - 1]
    steps = jnp.where(z > edges, -1, 1) * abramowitz(0, abs(z - edges))
    return jnp.concatenate([steps, abramowitz(1, abs(z - knots))], axis=-1) / ROOT_PI


def birth_responses(knots: Array) -> Array:
    """The mean of the same functions at the end of the first flight."""
    edges = knots[..., :: _SIDE - 1]
    return 2 * jnp.concatenate([abramowitz(1, edges), abramowitz(2, knots)], axis=-1)
